"""Reading what can still be read of a damaged database, and putting a new one in its place."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from subjectd.formats.rows import Head
from subjectd.protocol.errors import Tampered
from subjectd.store import db, files, snapshot
from subjectd.store.heads import Frozen, Settled

_SIDE_FILES = ("-wal", "-shm", "-journal")


@dataclass
class OldIndex:
    settled: Settled = field(default_factory=lambda: Settled(0, 0, 0))
    heads: dict[str, Head] = field(default_factory=dict)
    bodies: dict[str, bytes] = field(default_factory=dict)
    frozen: dict[str, Frozen] = field(default_factory=dict)


def rows(path: Path, query: str) -> Iterator[tuple[Any, ...]]:
    """A query's rows, up to the first that cannot be read."""
    with suppress(Tampered, FileNotFoundError, sqlite3.DatabaseError):  # noqa: SIM117
        with closing(db.connect_readonly(path, live=False)) as connection:
            connection.execute("PRAGMA writable_schema=ON")  # Lets SQLite read a file that was cut short.
            yield from connection.execute(query)


def _from_both_ends(path: Path, query: str, key: str) -> list[tuple[Any, ...]]:
    """So that one bad page costs only the rows on it. A row may come twice."""
    return [*rows(path, f"{query} ORDER BY {key}"), *rows(path, f"{query} ORDER BY {key} DESC")]


def index(path: Path) -> OldIndex:
    old = OldIndex()
    for found in rows(path, "SELECT seq, events, ledger_size FROM settled"):
        with suppress(ValueError):
            old.settled = msgspec.convert(found, Settled)
    # A head with the number 0 belongs to an adoption that was cut off.
    query = "SELECT id, rows, size, root, ts, manifest_sha FROM heads WHERE +seq > 0"
    for subject, *head in _from_both_ends(path, query, "id"):
        with suppress(ValueError):
            old.heads[str(subject)] = msgspec.convert(head, Head)
    old.bodies = dict(_from_both_ends(path, "SELECT id, CAST(body AS BLOB) FROM manifests", "rowid"))
    for subject, body in rows(path, "SELECT id, body FROM frozen"):
        with suppress(ValueError, TypeError):
            old.frozen[subject] = msgspec.json.decode(body, type=Frozen)
    return old


def draft_of(path: Path) -> Path:
    draft = path.with_name(f".{path.name}.draft")
    discard(draft)
    return draft


def state(path: Path, draft: Path, is_sound: bool) -> sqlite3.Connection:
    """A new state with all that the old one still gives."""
    if is_sound:
        snapshot.copy(path, draft)
    new = db.connect(draft, db.STATE)
    tables = [] if is_sound else new.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    with db.transaction(new):
        for (table,) in tables:
            columns = [column[1] for column in new.execute(f"PRAGMA table_info({table})")]
            found = _from_both_ends(path, f"SELECT {', '.join(columns)} FROM {table}", columns[0])
            new.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(columns))})", found)
        if not is_sound:
            new.execute("DELETE FROM records WHERE NOT json_valid(CAST(body AS TEXT))")
    return new


def keep(path: Path, folder: Path) -> None:
    """Copy a database aside as it is, with its side files."""
    for source in (path, *(Path(f"{path}{suffix}") for suffix in _SIDE_FILES)):
        if source.is_file():
            files.make_folder(folder)
            with files.replacing(folder / source.name) as copy:
                shutil.copyfile(source, copy)


def discard(path: Path) -> None:
    for suffix in (*_SIDE_FILES, ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def put_in_place(draft: Path, path: Path) -> None:
    """The old file's log must not outlive it, or SQLite would replay it into the new one."""
    files.sync_path(draft)
    with suppress(sqlite3.Error), closing(sqlite3.connect(path if path.exists() else ":memory:")) as old:
        old.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # So that a crash in the next step loses nothing.
    for suffix in _SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    files.sync_path(path.parent)
    os.replace(draft, path)
    files.sync_path(path.parent)
