"""Per-subject keys, wrapped by the master key.

Rows are only ever appended, and a key is destroyed by writing zeros of the same length over it. SQLite then never
moves a wrapped key between pages, which could leave a copy in unused space that even `secure_delete` misses.
"""

import secrets
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from subjectd.formats import sealed
from subjectd.protocol.errors import Tampered, Unavailable
from subjectd.store import db

SCHEMA = """
CREATE TABLE keys (subject TEXT NOT NULL, scope TEXT NOT NULL, generation INTEGER NOT NULL, wrapped BLOB NOT NULL);
CREATE INDEX keys_subject ON keys (subject, scope);
CREATE TABLE erasures (job TEXT PRIMARY KEY) WITHOUT ROWID;
"""
_LIVE = "wrapped != zeroblob(length(wrapped))"
_SELECT = f"SELECT generation, wrapped FROM keys WHERE subject = ? AND scope = ? AND {_LIVE} ORDER BY rowid DESC"


class SubjectKey(NamedTuple):
    generation: int
    secret: bytes


def wrapping_key(master: bytes) -> bytes:
    return HKDF(hashes.SHA256(), length=32, salt=None, info=b"subjectd keyring").derive(master)


def wrap_context(subject: str, scope: str, generation: int) -> bytes:
    return f"{subject} {scope} {generation}".encode()


def readable(ring: sqlite3.Connection, wrapping: bytes, subject: str, scope: str) -> Iterator[SubjectKey]:
    """Every key of a subject's scope that is not destroyed and that opens."""
    for generation, wrapped in ring.execute(_SELECT, (subject, scope)).fetchall():
        with suppress(ValueError):
            yield SubjectKey(generation, sealed.decrypt(wrapping, wrapped, wrap_context(subject, scope, generation)))


def live(ring: sqlite3.Connection, limit: int = -1) -> list[tuple[int, bytes, bytes]]:
    """Each key that is not destroyed: its row id, what it is bound to, and its wrapping."""
    query = f"SELECT rowid, subject, scope, generation, wrapped FROM keys WHERE {_LIVE} LIMIT ?"
    return [(rowid, wrap_context(*place), wrapped) for rowid, *place, wrapped in ring.execute(query, (limit,))]


def unwrap(wrappings: Sequence[bytes], context: bytes, wrapped: bytes) -> bytes | None:
    for wrapping in wrappings:
        with suppress(ValueError):
            return sealed.decrypt(wrapping, wrapped, context)
    return None


class Keyring:
    def __init__(self, path: Path, master: bytes) -> None:
        self.db = db.connect(path)
        self.db.executescript("PRAGMA secure_delete=ON; PRAGMA busy_timeout=50; PRAGMA cache_size=-16000")
        self._wrapping = wrapping_key(master)

    def get(self, subject: str, scope: str) -> SubjectKey | None:
        found = self.db.execute(_SELECT, (subject, scope)).fetchone()
        if found is None:
            return None
        generation, wrapped = found
        try:
            return SubjectKey(
                generation, sealed.decrypt(self._wrapping, wrapped, wrap_context(subject, scope, generation))
            )
        except ValueError:
            raise Tampered(f"the {scope} key of {subject} does not open under the master key") from None

    def ensure(self, subject: str, scope: str, generation: int, *, oldest: int = 0) -> SubjectKey:
        """The subject's key, made now unless one of generation `oldest` or later exists.

        A new key is durable after `commit`, which must come before the commit that first uses it.
        """
        key = self.get(subject, scope)
        if key is None or key.generation < oldest:
            key = SubjectKey(generation, secrets.token_bytes(32))
            wrapped = sealed.encrypt(self._wrapping, key.secret, wrap_context(subject, scope, generation))
            if not self.db.in_transaction:
                self.db.execute("BEGIN")
            self.db.execute("INSERT INTO keys VALUES (?, ?, ?, ?)", (subject, scope, generation, wrapped))
        return key

    def commit(self) -> None:
        self.db.commit()

    def destroy(self, job: str, subject: str, scopes: Collection[str], before: int) -> None:
        """Overwrite the keys older than generation `before`, durably. The old pages go with `purge`."""
        query = "UPDATE keys SET wrapped = zeroblob(length(wrapped)) WHERE subject = ? AND scope = ? AND generation < ?"
        with db.transaction(self.db):
            self.db.executemany(query, [(subject, scope, before) for scope in scopes])
            self.db.execute("INSERT OR IGNORE INTO erasures VALUES (?)", (job,))

    def rewrap(self, master: bytes, earlier: Sequence[bytes]) -> None:
        """Use `master` from now on, and bring under it, in place and in one step, what an earlier one wrapped."""
        wrapping, old = wrapping_key(master), [wrapping_key(secret) for secret in reversed(earlier)]
        # All keys move together, so the first stands for all.
        if any(unwrap([wrapping], context, wrapped) is None for _, context, wrapped in live(self.db, 1)):
            with db.transaction(self.db):
                for rowid, context, wrapped in live(self.db):
                    if secret := unwrap(old, context, wrapped):
                        rewrapped = sealed.encrypt(wrapping, secret, context)
                        self.db.execute("UPDATE keys SET wrapped = ? WHERE rowid = ?", (rewrapped, rowid))
        self._wrapping = wrapping
        with suppress(Unavailable):  # A reader is in the way. Every later start and rotation tries again.
            self.purge()

    def erasures(self) -> set[str]:
        """The erasures that this copy of the keyring has been through."""
        return {job for (job,) in self.db.execute("SELECT job FROM erasures")}

    def purge(self) -> None:
        """Empty the WAL, which still holds the pages as they were before."""
        try:
            busy = self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        except sqlite3.Error as error:
            raise Unavailable(f"the keyring cannot be written: {error}") from None
        if busy:
            raise Unavailable("the keyring is being read, perhaps by a backup; the erasure will finish by itself")
