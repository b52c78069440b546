"""Checkpoints: a tree's head as a C2SP `tlog-checkpoint` in a C2SP `signed-note`."""

import base64
import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

MAX_NOTE_BYTES = 16 * 1024

_NOTE = re.compile(
    r"(?P<text>(?P<origin>[^\s+]+)\n(?P<size>[1-9][0-9]{0,14})\n(?P<root>[A-Za-z0-9+/]{43}=)\n)"
    r"\n(?P<signatures>(?:— [^\s+]+ [A-Za-z0-9+/]+={0,2}\n)+)"
)


class Checkpoint(NamedTuple):
    origin: str
    size: int
    root: bytes

    @property
    def text(self) -> str:
        """What is signed."""
        return f"{self.origin}\n{self.size}\n{base64.b64encode(self.root).decode()}\n"


def _key_id(name: str, key: Ed25519PublicKey) -> bytes:
    return hashlib.sha256(name.encode() + b"\n\x01" + key.public_bytes_raw()).digest()[:4]


def sign(checkpoint: Checkpoint, key: Ed25519PrivateKey) -> str:
    signature = _key_id(checkpoint.origin, key.public_key()) + key.sign(checkpoint.text.encode())
    return f"{checkpoint.text}\n— {checkpoint.origin} {base64.b64encode(signature).decode()}\n"


def parse(note: str) -> Checkpoint:
    """What a note claims, whoever signed it. Raises ValueError."""
    found = _NOTE.fullmatch(note) if len(note) <= MAX_NOTE_BYTES else None
    if found and note.replace("\n", "").isprintable():
        checkpoint = Checkpoint(found["origin"], int(found["size"]), base64.b64decode(found["root"]))
        if checkpoint.text == found["text"]:
            return checkpoint
    raise ValueError("not a checkpoint in the form of a signed note")


def verify(note: str, keys: Iterable[Ed25519PublicKey]) -> Checkpoint:
    """The checkpoint, if one of the keys signed it. Other signatures, such as a witness's, are passed over."""
    checkpoint = parse(note)
    lines = (line.split(" ") for line in note.removeprefix(checkpoint.text).strip("\n").split("\n"))
    signatures = [signature for _, name, signature in lines if name == checkpoint.origin]
    for key in keys:
        for signature in signatures:
            with suppress(ValueError, InvalidSignature):
                raw = base64.b64decode(signature, validate=True)
                if raw[:4] == _key_id(checkpoint.origin, key):
                    key.verify(raw[4:], checkpoint.text.encode())
                    return checkpoint
    raise ValueError("not signed by any of the public keys: it was changed, or signed with another or an earlier key")
