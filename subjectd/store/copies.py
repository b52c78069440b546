"""The three destinations of backups, and the copies in them.

A copy is a folder named after its time. It is made under a hidden name and renamed once it is whole and synced, and
its label says which installation it is of, so that several can share a destination.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import combinations
from pathlib import Path
from typing import Literal

import msgspec

from subjectd.config.paths import Paths
from subjectd.formats import erasure, times
from subjectd.protocol.errors import Invalid
from subjectd.store import files

Part = Literal["data", "keys", "keyring"]

_LABEL = "label.json"
_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z")


class Label(msgspec.Struct, frozen=True):
    part: Part
    installation: str  # The fingerprint of `index.key`, which never changes.
    made_at: datetime
    number: int  # Orders an installation's copies, also when the clock was set back.


@dataclass(frozen=True)
class Copy:
    path: Path
    label: Label


@dataclass(frozen=True)
class Destinations:
    data: Path
    keys: Path
    keyring: Path

    def check(self, paths: Paths | None = None) -> None:
        """Refuse destinations that overlap each other, or the folders of the installation at `paths`."""
        named = {"the data backup": self.data, "the key backup": self.keys, "the keyring backup": self.keyring}
        for (one, first), (other, second) in combinations(named.items(), 2):
            if _holds(first, second) or _holds(second, first):
                raise Invalid(
                    f"{one} and {other} are the same folder, or one lies in the other ({first}, {second}). "
                    "Each needs a place of its own: two together would allow a forgery or undo an erasure"
                )
        own = (paths.data_dir, paths.state_dir, paths.keyring_dir, paths.key_dir) if paths else ()
        for name, folder in named.items():
            for live in own:
                if _holds(live, folder) or _holds(folder, live):
                    raise Invalid(f"{name} ({folder}) overlaps {live}, a folder of the installation; choose another")


def _holds(outer: Path, inner: Path) -> bool:
    """Through symbolic links, and through bind mounts too."""
    outer, inner = Path(os.path.realpath(outer)), Path(os.path.realpath(inner))
    existing = (folder for folder in (inner, *inner.parents) if folder.exists())
    return inner.is_relative_to(outer) or (outer.exists() and any(folder.samefile(outer) for folder in existing))


def listed(destination: Path, part: Part, installation: str | None = None) -> list[Copy]:
    """Oldest first."""
    found = []
    for path in destination.iterdir() if destination.is_dir() else ():
        with suppress(ValueError, FileNotFoundError, NotADirectoryError):
            label = msgspec.json.decode((path / _LABEL).read_bytes(), type=Label)
            if _NAME.fullmatch(path.name) and label.part == part and installation in (None, label.installation):
                found.append(Copy(path, label))
    return sorted(found, key=lambda copy: (copy.label.number, copy.path.name))


def name_for(moment: datetime) -> str:
    return re.sub("[-:]", "", times.stamp(moment))


@contextmanager
def drafting(destination: Path, label: Label) -> Iterator[Path]:
    """Yield a folder to fill, which becomes a copy unless that fails."""
    files.make_folder(destination)
    draft = _hidden(destination, label)
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(0o700)
    fd = os.open(draft, os.O_RDONLY)
    try:
        yield draft
        (draft / _LABEL).write_bytes(msgspec.json.encode(label) + b"\n")
        files.sync_filesystem(fd)
        draft.rename(destination / name_for(label.made_at))
        files.sync_path(destination)
    finally:
        os.close(fd)
        shutil.rmtree(draft, ignore_errors=True)


def remove(copy: Copy) -> None:
    """What a crash leaves of it goes with the next backup."""
    shutil.rmtree(copy.path.rename(_hidden(copy.path.parent, copy.label)))
    files.sync_path(copy.path.parent)


def _hidden(destination: Path, label: Label) -> Path:
    return destination / f".{label.installation}.draft"


def as_installation(data: Path, keyring: Path, keys: Path) -> Paths:
    """Copies laid out so that they can be verified where they are."""
    return Paths(data / "subjectd.sock", data / "data", data / "state", keyring, keys)


def merged_erasures(lists: list[Path]) -> bytes:
    """Every erasure in any of these lists. A missing one is empty."""
    intents = erasure.parse_list(b"\n".join(files.read_file(path) or b"" for path in lists))
    return b"".join(map(erasure.line, intents.values()))


def key_files(folder: Path) -> dict[str, bytes]:
    """The keys and tokens in a key folder, which installed holds other things too."""
    chosen = (path for path in sorted(folder.iterdir()) if path.suffix in (".key", ".keys", ".pub", ".token"))
    return {path.name: path.read_bytes() for path in chosen if path.is_file()}


def key_mode(name: str) -> int:
    return 0o444 if name.endswith(".pub") else 0o400
