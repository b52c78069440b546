"""`seals.db`: the two trees and the checkpoints. It is a file of its own, so that sealing never holds up a commit."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from subjectd.config.paths import Paths
from subjectd.formats import checkpoint, merkle, seal
from subjectd.formats.checkpoint import Checkpoint
from subjectd.formats.seal import Closing, Leaf
from subjectd.protocol.errors import Tampered
from subjectd.store import db, files, lock

T = TypeVar("T")

SCHEMA = """
CREATE TABLE leaves (position INTEGER PRIMARY KEY, slot INTEGER, data BLOB NOT NULL);
CREATE INDEX leaves_slot ON leaves (slot, position);
CREATE TABLE slots (slot INTEGER PRIMARY KEY, subject TEXT NOT NULL UNIQUE, position INTEGER NOT NULL);
CREATE TABLE leaf_nodes (id INTEGER PRIMARY KEY, hash BLOB NOT NULL);
CREATE TABLE slot_nodes (id INTEGER PRIMARY KEY, hash BLOB NOT NULL);
CREATE TABLE checkpoints (size INTEGER PRIMARY KEY, note TEXT NOT NULL);
CREATE TABLE changed (subject TEXT PRIMARY KEY, bytes INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE watermark (seq INTEGER NOT NULL, subject TEXT NOT NULL);
INSERT INTO watermark VALUES (0, '');
"""


def path(paths: Paths) -> Path:
    return paths.state_dir / "seals.db"


def damaged(why: str) -> Tampered:
    return Tampered(
        f"seals.db is damaged: {why}. Put it back from a backup; or move it away, which begins a new tree that no "
        "earlier anchor fits"
    )


def decoded(decode: Callable[[Any], T], data: object) -> T:
    try:
        return decode(data)
    except (ValueError, TypeError):
        raise damaged("a leaf or a checkpoint is malformed") from None


class Latest(NamedTuple):
    """A subject's latest leaf, and its places in the two trees."""

    slot: int
    position: int
    leaf: Leaf


class Seals:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.db = connection

    def size(self) -> int:
        return int(self.db.execute("SELECT coalesce(max(size), 0) FROM checkpoints").fetchone()[0])

    def note(self, size: int) -> str | None:
        found = self.db.execute("SELECT note FROM checkpoints WHERE size = ?", (size,)).fetchone()
        return found[0] if found else None

    def notes(self, after: int, limit: int) -> list[tuple[int, str]]:
        query = "SELECT size, note FROM checkpoints WHERE size > ? ORDER BY size LIMIT ?"
        return self.db.execute(query, (after, limit)).fetchall()

    def checkpoint(self, size: int) -> Checkpoint | None:
        note = self.note(size)
        return decoded(checkpoint.parse, note) if note else None

    def closing(self, size: int) -> Closing:
        found = self.db.execute("SELECT data FROM leaves WHERE position = ?", (size - 1,)).fetchone()
        if found is None:
            raise damaged("a leaf is missing")
        return decoded(seal.decode_closing, found[0])

    def closings(self) -> list[Closing]:
        return [
            decoded(seal.decode_closing, data)
            for (data,) in self.db.execute("SELECT data FROM leaves WHERE slot IS NULL")
        ]

    def subjects(self) -> list[str]:
        return [subject for (subject,) in self.db.execute("SELECT subject FROM slots")]

    def latest(self, subject: str) -> Latest | None:
        query = "SELECT slots.slot, position, data FROM slots JOIN leaves USING (position) WHERE subject = ?"
        found = self.db.execute(query, (subject,)).fetchone()
        return Latest(found[0], found[1], decoded(seal.decode_leaf, found[2])) if found else None

    def slot_data(self, slot: int, size: int) -> bytes:
        """What a slot held when the main tree had `size` leaves."""
        query = "SELECT data FROM leaves WHERE slot = ? AND position < ? ORDER BY position DESC LIMIT 1"
        found = self.db.execute(query, (slot, size)).fetchone()
        if found is None:
            raise damaged("a leaf is missing")
        return bytes(found[0])

    def _tree(self, table: str, size: int) -> merkle.Tree:
        query = f"SELECT hash FROM {table} WHERE id = ?"

        def stored(node: int) -> bytes:
            found = self.db.execute(query, (node,)).fetchone()
            if found is None:
                raise damaged("a node is missing")
            return bytes(found[0])

        return merkle.Tree(size, stored)

    def leaf_tree(self, size: int) -> merkle.Tree:
        return self._tree("leaf_nodes", size)

    def slot_tree(self, size: int) -> merkle.Tree:
        """The slots under the checkpoint of this size. Only today's are stored, so those changed since are set back."""
        tree = self._tree("slot_nodes", self.closing(size).slots if size else 0)
        if size < self.size():
            moved = self.db.execute("SELECT slot FROM slots WHERE position >= ? AND slot < ?", (size, tree.size))
            tree.put({slot: merkle.leaf_hash(self.slot_data(slot, size)) for (slot,) in moved})
        return tree

    def add(self, leaves: Sequence[tuple[int | None, bytes]], tree: merkle.Tree, slots: merkle.Tree, note: str) -> None:
        """Store a seal, inside the caller's transaction: the last leaves of `tree`, each with its slot."""
        rows = [(position, *leaf) for position, leaf in enumerate(leaves, tree.size - len(leaves))]
        self.db.executemany("INSERT INTO leaves VALUES (?, ?, ?)", rows)
        self.db.executemany(
            "INSERT INTO slots VALUES (?2, CAST(?3 AS TEXT) ->> 'candidate_id', ?1) "
            "ON CONFLICT (slot) DO UPDATE SET position = ?1",
            rows[:-1],
        )
        self.db.executemany("INSERT INTO leaf_nodes VALUES (?, ?)", sorted(tree.changed.items()))
        self.db.executemany("INSERT OR REPLACE INTO slot_nodes VALUES (?, ?)", sorted(slots.changed.items()))
        self.db.execute("INSERT INTO checkpoints VALUES (?, ?)", (tree.size, note))

    def collect(self, heads: sqlite3.Connection, limit: int) -> int:
        """List up to `limit` more subjects as changed, from the index of heads. Returns how many there were."""
        seq, subject = self.db.execute("SELECT seq, subject FROM watermark").fetchone()
        if subject and not heads.execute("SELECT 1 FROM heads WHERE id = ? AND seq >= ?", (subject, seq)).fetchone():
            seq, subject = 0, ""  # The index was rebuilt, and counts from a low number again.
            self.db.execute("UPDATE watermark SET seq = 0, subject = ''")
        query = "SELECT id, size, seq FROM heads WHERE seq = ? AND id > ? ORDER BY id LIMIT ?"
        found = heads.execute(query, (seq, subject, limit)).fetchall()
        query = "SELECT id, size, seq FROM heads WHERE seq > ? ORDER BY seq, id LIMIT ?"
        found += heads.execute(query, (seq, limit - len(found)))
        if found:
            self.db.executemany("INSERT OR REPLACE INTO changed VALUES (?, ?)", (row[:2] for row in found))
            self.db.execute("UPDATE watermark SET seq = ?, subject = ?", (found[-1][2], found[-1][0]))
        return len(found)

    def changed(self, limit: int, most_bytes: int) -> list[str]:
        """The next changed subjects whose logs fit into `most_bytes` together, or one that is larger by itself."""
        chosen: list[str] = []
        for subject, size in self.db.execute("SELECT subject, bytes FROM changed LIMIT ?", (limit,)).fetchall():
            most_bytes -= size
            if most_bytes < 0 and chosen:
                break
            chosen.append(subject)
        return chosen

    def strike(self, subjects: Sequence[str]) -> None:
        self.db.executemany("DELETE FROM changed WHERE subject = ?", ((subject,) for subject in subjects))


def connect(paths: Paths) -> sqlite3.Connection:
    """Open for writing. A missing file is made in one step, so that no reader or crash finds it without its tables."""
    file = path(paths)
    if not file.exists():
        for left_over in ("-wal", "-shm"):
            Path(f"{file}{left_over}").unlink(missing_ok=True)
        with files.replacing(file) as draft:
            db.connect(draft, SCHEMA).close()
    return db.connect(file)


@contextmanager
def writing(paths: Paths) -> Iterator[Seals]:
    """One transaction. The caller holds the daemon's lock on sealing."""
    with closing(connect(paths)) as connection, db.transaction(connection):
        # Writing first takes the lock, and waits for it. After a read, SQLite would fail at once.
        connection.execute("DELETE FROM watermark WHERE 0")
        yield Seals(connection)


@contextmanager
def reading(paths: Paths) -> Iterator[Seals]:
    """The seals as of one moment, without writing anything. A missing file holds none."""
    if path(paths).exists():
        connection = db.connect_readonly(path(paths), live=lock.is_held(paths))
    else:
        connection = sqlite3.connect(":memory:", isolation_level=None)
        connection.executescript(SCHEMA)
    with closing(connection):
        connection.execute("BEGIN")
        yield Seals(connection)
