"""The SQLite files: their tables, and opening them.

`state.db` is the commit point and holds what no other file does. `heads.db` is an index of the settled files,
written only by the applier, so that storing heads in bulk never holds up a commit.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from subjectd.protocol.errors import Conflict, Tampered

FORMAT_VERSION = 1

STATE = """
CREATE TABLE outbox (seq INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE records (kind TEXT, name TEXT, body BLOB NOT NULL, PRIMARY KEY (kind, name)) WITHOUT ROWID;
CREATE TABLE event_ids (key TEXT PRIMARY KEY, at TEXT NOT NULL, request BLOB NOT NULL, result BLOB NOT NULL)
    WITHOUT ROWID;
CREATE TABLE ledger (
    seq INTEGER PRIMARY KEY, type TEXT NOT NULL, ts TEXT NOT NULL, subject TEXT, request TEXT, job TEXT,
    tenant TEXT NOT NULL, project TEXT NOT NULL, audience TEXT NOT NULL, line BLOB NOT NULL
);
CREATE INDEX ledger_type ON ledger (type);
CREATE INDEX ledger_subject ON ledger (subject) WHERE subject IS NOT NULL;
CREATE INDEX ledger_request ON ledger (request) WHERE request IS NOT NULL;
CREATE INDEX ledger_job ON ledger (job) WHERE job IS NOT NULL;
CREATE TABLE identity (subject TEXT, scope TEXT, box BLOB NOT NULL, PRIMARY KEY (subject, scope)) WITHOUT ROWID;
CREATE TABLE members (subject TEXT, name TEXT, last TEXT NOT NULL, PRIMARY KEY (subject, name)) WITHOUT ROWID;
CREATE INDEX members_name ON members (name);
CREATE TABLE erasures (job TEXT PRIMARY KEY, subject TEXT NOT NULL, intent BLOB NOT NULL, receipt BLOB);
CREATE INDEX erasures_subject ON erasures (subject);
CREATE INDEX erasures_open ON erasures (job) WHERE receipt IS NULL;
CREATE TABLE tombstones (dataset TEXT, key TEXT, subject TEXT, PRIMARY KEY (dataset, key, subject)) WITHOUT ROWID;
"""

HEADS = """
CREATE TABLE settled (seq INTEGER NOT NULL, events INTEGER NOT NULL, ledger_size INTEGER NOT NULL);
INSERT INTO settled VALUES (0, 0, 0);
CREATE TABLE heads (
    id TEXT PRIMARY KEY, rows INTEGER NOT NULL, size INTEGER NOT NULL, root TEXT NOT NULL, ts TEXT NOT NULL,
    manifest_sha TEXT NOT NULL, seq INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX heads_seq ON heads (seq);
CREATE TABLE manifests (id TEXT NOT NULL UNIQUE, body TEXT NOT NULL, due REAL);
CREATE INDEX manifests_due ON manifests (due);
CREATE TABLE frozen (id TEXT PRIMARY KEY, body BLOB NOT NULL) WITHOUT ROWID;
"""


def connect(path: Path, schema: str | None = None) -> sqlite3.Connection:
    """Open for writing, with every commit synced. With `schema`, create the file if it is missing."""
    if schema is not None and not path.exists():
        path.touch(0o600)
    with _naming(path):
        db = sqlite3.connect(f"file:{quote(str(path))}?mode=rw", uri=True, isolation_level=None, timeout=10)
        db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA secure_delete=OFF")
        if schema is not None and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            db.executescript(f"BEGIN; {schema} PRAGMA user_version={FORMAT_VERSION}; COMMIT")
        return _versioned(db, path)


def connect_readonly(path: Path, *, live: bool = True) -> sqlite3.Connection:
    """Open for reading. Unless a writer is `live`, this creates and changes no file, even after a crash.

    A connection made while none is live does not see one that starts later, so keep it for a short time only.
    """
    mode = "mode=ro"
    if not live and not Path(f"{path}-wal").exists():
        mode += "&immutable=1"
    elif not live and Path(f"{path}-shm").exists():
        mode += "&readonly_shm=1"
    with _naming(path):
        db = sqlite3.connect(f"file:{quote(str(path))}?{mode}", uri=True, isolation_level=None, timeout=10)
        return _versioned(db, path)


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN")
    try:
        yield
        db.execute("COMMIT")
    except BaseException:
        db.rollback()
        raise


def _versioned(db: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version == FORMAT_VERSION:
        return db
    db.close()
    if version > FORMAT_VERSION:
        raise Conflict(
            f"{path} was written by a newer subjectd (format {version}; this one reads {FORMAT_VERSION}). "
            "Upgrade subjectd"
        )
    raise Tampered(f"{path} is empty or not subjectd's; {_mend(path)}")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    path.parent.stat()
    try:
        yield
    except sqlite3.DatabaseError as error:
        if not path.exists():
            raise Tampered(f"{path} is missing; {_mend(path)}") from None
        if is_corruption(error):
            raise Tampered(f"{path} is damaged ({error}); {_mend(path)}") from None
        raise


def _mend(path: Path) -> str:
    # Signed checkpoints cannot be made again from the logs.
    return "restore a backup" + ("" if path.name == "seals.db" else ", or stop the daemon and run `subjectd rebuild`")


def is_corruption(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
