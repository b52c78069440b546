"""`retired.keys`: every key that has been rotated out, one JSON line each, oldest first.

A line also announces the rotation, by naming the fingerprint of the key that follows. That is what tells a rotated
key from a wrong one.
"""

import os
import stat
from collections.abc import Iterable
from pathlib import Path

import msgspec

from subjectd.protocol.errors import Invalid
from subjectd.store import files

FILE = "retired.keys"


class Retired(msgspec.Struct, frozen=True):
    name: str  # Of the key's file.
    number: int
    fingerprint: str
    successor: str
    material: bytes  # The secret; of a signing key, only its public half.
    retired_at: str | None = None  # Known once the store has taken up the successor.

    def __repr__(self) -> str:
        return f"Retired({self.name}, {self.number})"


def read(folder: Path) -> list[Retired]:
    path = folder / FILE
    try:
        mode, data = path.stat().st_mode, path.read_bytes()
    except FileNotFoundError:
        return []
    except OSError as error:
        raise Invalid(f"cannot read {path}: {error.strerror}. Run this as its owner, or with sudo") from None
    if data.strip() in (b"", b"-"):  # The unit passes a dash for a file that is not there.
        return []
    if mode & stat.S_IRWXO:
        raise Invalid(f"the key file {path} is world-readable or open to all users. Run: chmod 0400 {path}")
    try:
        return msgspec.json.Decoder(Retired).decode_lines(data)
    except ValueError:
        raise Invalid(f"{path} is damaged. Put it back from the key backup") from None


def write(folder: Path, entries: Iterable[Retired]) -> None:
    replace_secret(folder / FILE, msgspec.json.Encoder().encode_lines(entries))


def replace_secret(path: Path, data: bytes, mode: int = 0o400) -> None:
    """Write a file of the key folder in one step. It keeps its owner, or a new one gets the folder's."""
    with files.replacing(path, mode) as draft:
        draft.write_bytes(data)
        files.hand_over(draft, like=path if os.path.exists(path) else path.parent)


def before(entries: Iterable[Retired], name: str, current: str) -> list[Retired]:
    """The forerunners of the key `name`, whose file now has the fingerprint `current`."""
    found = [entry for entry in entries if entry.name == name]
    if found and found[-1].fingerprint == current and not found[-1].retired_at:
        found.pop()  # A rotation that was cut off before it wrote the new key.
    if any(entry.fingerprint == current for entry in found):
        raise Invalid(f"wrong key: this {name} has been retired. Put the newest one back from the key backup")
    if [entry.number for entry in found] != list(range(1, len(found) + 1)):
        raise Invalid(f"{FILE} lacks an earlier {name}. Put it back from the key backup")
    return found
