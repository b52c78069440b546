"""The anchor folder: one signed note a file, each written once."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from subjectd.formats import checkpoint
from subjectd.formats.checkpoint import Checkpoint
from subjectd.protocol.errors import Invalid
from subjectd.protocol.text import read_text
from subjectd.store import files

SUFFIX = ".checkpoint"


def file_name(head: Checkpoint) -> str:
    """Names sort by age. The root is part of the name, so a fork never takes the place of what it contradicts."""
    return f"{head.size:015d}-{head.root.hex()[:16]}{SUFFIX}"


def stamp_path(anchor: Path) -> Path:
    return anchor.parent / "stamps" / f"{anchor.name}.tsr"


def listed(folder: Path) -> list[Path]:
    """Every file counts as an anchor whatever its name, except hidden ones such as drafts."""
    with os.scandir(folder) as entries:
        return sorted(folder / entry.name for entry in entries if not entry.is_dir() and entry.name[0] != ".")


def read_note(path: Path) -> str:
    """A checkpoint's text, also after e-mail or an editor has changed its line ends."""
    return read_text(path, "checkpoint").rstrip() + "\n"


@dataclass
class Written:
    added: int = 0
    foreign: list[str] = field(default_factory=list)  # Anchors that are not, or no longer, checkpoints of this tree.


def write(folder: Path, anchors: Iterable[Path], notes: Iterable[str]) -> Written:
    """Add each note that is not among the folder's `anchors`. `notes` are all of the installation's."""
    present = {path.name for path in anchors}
    written, wanted = Written(), {file_name(checkpoint.parse(note)): note.encode() for note in notes}
    for name, note in wanted.items():
        if name not in present:
            files.write_file(folder / name, note, 0o644)
            # Some write-once shares freeze a file when it becomes read-only, so that comes last. Others have no modes.
            with suppress(OSError):
                (folder / name).chmod(0o444)
            written.added += 1
    written.foreign = sorted(name for name in present - wanted.keys() if name.endswith(SUFFIX))
    if (latest := max(wanted, default=None)) and files.read_file(folder / latest) != wanted[latest]:
        written.foreign.append(latest)
    return written


def load(folder: Path, keys: Sequence[Ed25519PublicKey]) -> tuple[dict[Path, Checkpoint], list[str]]:
    """The anchors that one of the keys signed, and a problem for each other file."""
    found, problems = {}, []
    try:
        paths = listed(folder)
    except OSError as error:
        return {}, [f"the anchor folder cannot be read: {error.strerror}"]
    for path in paths:
        try:
            if not path.is_file() or path.stat().st_size > checkpoint.MAX_NOTE_BYTES:
                raise ValueError("not a checkpoint")
            found[path] = checkpoint.verify(read_note(path), keys)
        except ValueError as error:
            problems.append(f"{path.name} is {error}")
        except Invalid as error:
            problems.append(str(error))
    return found, problems if paths else ["the anchor folder is empty: nothing was checked against it"]
