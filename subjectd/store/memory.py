"""Giving memory back after a burst of work."""

import ctypes


def give_back() -> None:
    """The C library keeps freed memory for itself unless it is asked. Only glibc can be."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
