"""The store in a command's own process, while the daemon is stopped."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from subjectd.config.paths import Paths
from subjectd.formats import times
from subjectd.store import files, keys
from subjectd.store.store import Store


@contextmanager
def opened(paths: Paths, clock: times.Clock = times.system_clock) -> Iterator[Store]:
    """What is staged at the end is committed and settled. Files are handed over before the lock is let go."""
    if not structlog.is_configured():  # What the store would log, a command prints in its result.
        structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    with Store(paths, keys.load(paths.key_dir), clock) as store:
        try:
            yield store
            store.flush_here()
        finally:
            hand_over(paths)


def hand_over(paths: Paths) -> None:
    """Give the daemon's files to the owner of the state folder, who is the daemon's user."""
    owner = paths.state_dir.stat()
    if os.geteuid() == 0 and owner.st_uid != 0:
        os.chown(paths.data_dir, owner.st_uid, owner.st_gid)  # Not what else it holds, which may be other services'.
    for folder in (paths.catalog, paths.datasets, paths.state_dir, paths.keyring_dir):
        if folder.is_dir():
            files.hand_over(folder, like=paths.state_dir)
