"""The folders that hold imported copies. One that an import is still filling is locked."""

import fcntl
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = "import-"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(fd)


@contextmanager
def new_copy(home: Path) -> Iterator[Path]:
    """An empty folder under a dataset's own, which `remove` spares until the block ends."""
    folder = home / (_PREFIX + secrets.token_hex(8))
    folder.mkdir(0o700)
    with _locked(folder):
        yield folder


def unused(home: Path, in_use: Iterable[Path]) -> list[Path]:
    """The copies that were replaced or are not finished. No erasure would reach them."""
    needed = {path.resolve().parent for path in in_use}
    return [folder for folder in home.glob(_PREFIX + "[0-9a-f]" * 16) if folder.resolve() not in needed]


def remove(copies: list[Path]) -> int:
    """Delete those that no import is filling, and return their number."""
    removed = 0
    for folder in copies:
        with suppress(BlockingIOError, FileNotFoundError), _locked(folder):
            shutil.rmtree(folder)
            removed += 1
    return removed
