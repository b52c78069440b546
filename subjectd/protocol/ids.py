"""Ids that sort by time."""

import os
import time
import uuid


def uuid7() -> str:
    """An RFC 9562 version 7 UUID. The standard library has one only from Python 3.14 on."""
    bits = time.time_ns() // 1_000_000 << 80 | int.from_bytes(os.urandom(10))
    return str(uuid.UUID(int=bits & ~(0xF << 76 | 0x3 << 62) | 0x7 << 76 | 0x2 << 62))
