"""A change: the rows, manifests, events and records of one request, which happen together or not at all."""

import hashlib
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, Literal, TypeVar

from msgspec import Raw, Struct

from subjectd.formats import manifest as manifests
from subjectd.formats import times
from subjectd.formats.canon import Json, canon
from subjectd.formats.rows import Accessor, Head, Row, Signer, advance
from subjectd.protocol.base import MAX_ROW_BYTES
from subjectd.protocol.errors import TooLarge
from subjectd.protocol.ids import uuid7
from subjectd.store.outbox import Append, Entry
from subjectd.store.records import Kind

T = TypeVar("T")

# The lowest tier that may read a ledger event.
Audience = Literal["service", "admin", "legal"]

FINAL_FILES = Kind("file", str)  # The SHA-256 of each.
_NO_ROWS = Head()


class Actor(Struct, frozen=True):
    """Who a change is recorded under."""

    name: str
    tenant_id: str = "default"
    project_id: str = "default"


DAEMON = Actor("subjectd")


class Change:
    """Rows are chained as they are added, so a change must be staged before the task yields.

    That is the lock on the write path: one thread, and no `await` between reading a head and moving it.
    """

    def __init__(
        self, actor: Actor, now: datetime, signer: Signer, stored_head: Callable[[str], Head | None], version: int
    ) -> None:
        self.actor, self.now, self.version = actor, now, version
        self.stamp = times.stamp(now)
        self.entry = Entry()
        self.heads: dict[str, Head] = {}
        self.manifests: dict[str, bytes] = {}
        self.events: list[tuple[Audience, Json]] = []
        self.records: list[tuple[Kind[Any], str, Any]] = []
        self.statements: list[tuple[str, Sequence[Any]]] = []
        self._signer, self._stored_head, self._size = signer, stored_head, 0

    def head(self, subject: str) -> Head | None:
        return self.heads.get(subject) or self._stored_head(subject)

    def row(
        self,
        kind: str,
        purpose: str,
        fields: Sequence[str] = (),
        *,
        result: str = "success",
        trace_id: str | None = None,
        detail: Json | None = None,
    ) -> Row:
        """A row in the actor's name, ready for `append` or `save`."""
        accessor = Accessor(self.actor.name, kind, purpose, trace_id or "")
        return Row(
            accessor=accessor, fields_accessed=fields, result=result, detail=Raw(canon(detail)) if detail else None
        )

    def append(self, subject: str, row: Row, head: Head | None = None, *, prefix: str | None = None) -> Append:
        """Add a row to a subject's log. Pass `head` where it has just been looked up."""
        head = head or self.head(subject) or _NO_ROWS
        line, self.heads[subject] = self._signer.chain(row, subject, head, self.stamp, prefix)
        self._size += len(line)
        if self._size > MAX_ROW_BYTES:
            raise TooLarge(f"the request would write more than {MAX_ROW_BYTES >> 20} MiB of rows; send it in parts")
        append = Append(subject, head.size, line)
        self.entry.appends.append(append)
        return append

    def save(self, manifest: Json, row: Row, *, prefix: str | None = None) -> None:
        """Store a new or changed manifest, with the row that vouches for it."""
        subject, body = manifest["candidate_id"], manifests.body_of(manifest)
        row.manifest_sha256 = manifests.sha256(body)
        self.append(subject, row, prefix=prefix).manifest = self.manifests[subject] = body

    def restart(self, subject: str, lines: bytes) -> None:
        """Begin a log anew with these chained rows. A `save` must follow."""
        self.heads[subject] = advance(_NO_ROWS, lines) if lines else _NO_ROWS
        if lines:
            self.entry.appends.append(Append(subject, 0, lines))

    def event(
        self,
        event_type: str,
        resource_type: str,
        resource_id: str,
        metadata: Json | None = None,
        *,
        audience: Audience = "admin",
        subject: str | None = None,
        job_id: str | None = None,
        request_id: str | None = None,
        user_id: str | None = None,
    ) -> None:
        """Add an event to the ledger. Metadata are ids, counts, codes and hashes; None values are left out."""
        event = {
            "id": uuid7(),
            "event_type": event_type,
            "timestamp": self.stamp,
            "tenant_id": self.actor.tenant_id,
            "project_id": self.actor.project_id,
            "user_id": user_id or self.actor.name,
            "recorded_by": self.actor.name,
            "audience": audience,
            "resource_type": resource_type,
            "resource_id": resource_id,
            "subject_id": subject,
            "request_id": request_id,
            "job_id": job_id,
            "metadata": {name: value for name, value in (metadata or {}).items() if value is not None},
        }
        self.events.append((audience, event))

    def put(self, kind: Kind[T], name: str, value: T | None) -> None:
        """Store a record, or with None drop it."""
        self.records.append((kind, name, value))

    def execute(self, statement: str, *values: Any) -> None:
        self.statements.append((statement, values))

    def write_file(self, name: str, content: bytes, *, final: bool = True) -> None:
        """Write a whole file under the catalog. One that is `final` never changes, and `verify` checks that."""
        self.entry.files.append((name, content))
        if final:
            self.put(FINAL_FILES, name, hashlib.sha256(content).hexdigest())
