"""Queries on `heads.db`: each subject's settled head, a copy of its manifest, and whether it is frozen."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from subjectd.formats.rows import Head

# The Julian day on which the sweep next has something to mark in the manifest ?2. It saves the sweep a full scan.
_DUE = """(
    SELECT min(julianday(deadline)) FROM (
        SELECT ?2 ->> '$.retention.general_pii_until' AS deadline WHERE ?2 ->> '$.status' IS NOT 'retention_expired'
        UNION ALL
        SELECT ?2 ->> '$.consent.biometric.retention_until' WHERE ?2 ->> '$.consent.biometric.status' = 'given'
    ) WHERE ?2 ->> '$.status' IS NOT 'erased'
)"""


class Settled(NamedTuple):
    """How far the synced files reach: the outbox entry, the ledger's event, and that ledger file's size."""

    seq: int
    events: int
    ledger_size: int


class Frozen(msgspec.Struct, frozen=True):
    """A quarantined subject's files are left as they are. Rows after `head` are parked."""

    head: Head
    reason: str


class Heads:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def settled(self) -> Settled:
        return Settled(*self.db.execute("SELECT seq, events, ledger_size FROM settled").fetchone())

    def get(self, subject: str) -> Head | None:
        query = "SELECT rows, size, root, ts, manifest_sha FROM heads WHERE id = ?"
        found = self.db.execute(query, (subject,)).fetchone()
        return Head(*found) if found else None

    def many(self, subjects: Sequence[str]) -> dict[str, Head]:
        """The heads of those subjects that have one. It is quickest with the ids in order."""
        query = "SELECT h.id, rows, size, h.root, ts, manifest_sha FROM json_each(?) CROSS JOIN heads h ON h.id = value"
        return {subject: Head(*head) for subject, *head in self.db.execute(query, (json.dumps(subjects),))}

    def manifest(self, subject: str) -> bytes | None:
        found = self.db.execute("SELECT CAST(body AS BLOB) FROM manifests WHERE id = ?", (subject,)).fetchone()
        return found[0] if found else None

    def ids(self, after: str = "", limit: int = -1) -> list[str]:
        return [
            row[0] for row in self.db.execute("SELECT id FROM heads WHERE id > ? ORDER BY id LIMIT ?", (after, limit))
        ]

    def count(self) -> int:
        # Manifests are never deleted, so the last row id counts them without a scan.
        return int(self.db.execute("SELECT coalesce(max(rowid), 0) FROM manifests").fetchone()[0])

    def frozen(self) -> dict[str, Frozen]:
        rows = self.db.execute("SELECT id, body FROM frozen")
        return {subject: msgspec.json.decode(body, type=Frozen) for subject, body in rows}

    def parked(self) -> dict[str, int]:
        """The number of parked rows of each frozen subject."""
        return {name: (self.get(name) or Head()).rows - frozen.head.rows for name, frozen in self.frozen().items()}

    def put(self, heads: Mapping[str, Head], manifests: Mapping[str, bytes], seq: int) -> None:
        """Store heads and manifests, inside the caller's transaction."""
        self.db.executemany(
            "INSERT INTO heads VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) "
            "ON CONFLICT DO UPDATE SET rows = ?2, size = ?3, root = ?4, ts = ?5, manifest_sha = ?6, seq = ?7",
            ((name, h.rows, h.size, h.root, h.ts, h.manifest_sha, seq) for name, h in sorted(heads.items())),
        )
        self.db.executemany(
            f"INSERT INTO manifests VALUES (?1, ?2, {_DUE}) ON CONFLICT DO UPDATE SET body = ?2, due = excluded.due",
            ((name, body.decode()) for name, body in sorted(manifests.items())),
        )

    def put_progress(self, settled: Settled, frozen: Mapping[str, Frozen]) -> None:
        self.db.execute("UPDATE settled SET seq = ?, events = ?, ledger_size = ?", settled)
        self.db.execute("DELETE FROM frozen")
        rows = ((subject, msgspec.json.encode(value)) for subject, value in frozen.items())
        self.db.executemany("INSERT INTO frozen VALUES (?, ?)", rows)
