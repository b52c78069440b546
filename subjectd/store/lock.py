"""The single-writer lock."""

import fcntl
import os
import time
from pathlib import Path

from subjectd.config.paths import Paths
from subjectd.protocol.errors import Conflict, Invalid

# A killed daemon's applier shares the lock, and takes a moment to follow it.
_PATIENCE_SECONDS = 2.0


def acquire(paths: Paths) -> list[int]:
    """Lock the catalog and the state, and return the descriptors that hold them.

    The folders themselves are locked: a lock file could be deleted, and a second writer let in.
    """
    held: list[int] = []
    try:
        for folder in (paths.catalog, paths.state_dir):
            if not folder.is_dir():
                mend = "mount its disk" if folder == paths.catalog else "run `subjectd rebuild`"
                raise Invalid(f"{folder} does not exist; {mend}, or restore a backup")
            held.append(os.open(folder, os.O_RDONLY))
            _lock(held[-1], folder)
    except BaseException:
        release(held)
        raise
    return held


def is_held(paths: Paths) -> bool:
    """Whether a writer is running now."""
    fd = os.open(paths.state_dir, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(fd)
    return False


def release(held: list[int]) -> None:
    while held:
        os.close(held.pop())


def _lock(fd: int, folder: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise Conflict(f"another subjectd is already running and has locked {folder}; stop it first") from None
            time.sleep(0.02)
