"""Copies of the databases that fit together, taken while the daemon writes.

Seals come first, so that they cover nothing that the copy lacks. Then the heads and the state as of one moment.
The keyring comes last, so that it has a key for everything in the state.
"""

import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

from subjectd.config.paths import Paths
from subjectd.protocol.errors import Tampered, Unavailable
from subjectd.store import db, lock
from subjectd.store.heads import Heads

_TRIES = 100


def take(paths: Paths, target: Paths) -> None:
    for _ in range(_TRIES):
        live = lock.is_held(paths)
        # What is read without a writer is read without locks, and holds only if none has started since.
        if _take(paths, target, live) and (live or not lock.is_held(paths)):
            return
        time.sleep(0.05)
    raise Unavailable("the store did not hold still for a moment; run the backup again")


def _take(paths: Paths, target: Paths, live: bool) -> bool:
    with ExitStack() as stack:

        def reading(path: Path) -> sqlite3.Connection:
            connection = stack.enter_context(closing(db.connect_readonly(path, live=live)))
            connection.execute("BEGIN")
            connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
            return connection

        others = sorted(set(paths.state_dir.glob("*.db")) - {paths.state_db, paths.heads_db})
        sources = {path: reading(path) for path in (*others, paths.heads_db, paths.state_db)}
        # An entry leaves the outbox only after it is settled, so with unmoved heads none is in neither copy.
        if Heads(sources[paths.heads_db]).settled() != Heads(reading(paths.heads_db)).settled():
            return False
        for path, source in sources.items():
            _copy(source, target.state_dir / path.name)
    copy(paths.keyring_db, target.keyring_db, live=live)
    return True


def copy(source: Path, path: Path, *, live: bool = False) -> None:
    with closing(db.connect_readonly(source, live=live)) as connection:
        _copy(connection, path)


def _copy(source: sqlite3.Connection, path: Path) -> None:
    path.unlink(missing_ok=True)
    path.touch(0o600)
    with closing(sqlite3.connect(path)) as target:
        source.backup(target)


def damage(path: Path, *, live: bool = False) -> str | None:
    """What SQLite's own check finds wrong with a database."""
    try:
        with closing(db.connect_readonly(path, live=live)) as connection:
            (found,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    except (Tampered, FileNotFoundError):
        return "it is damaged or empty" if path.exists() else "it is missing"
    except sqlite3.DatabaseError as error:
        if not db.is_corruption(error):
            raise
        return str(error)
    return None if found == "ok" else " ".join(found.split())
