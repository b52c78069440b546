"""Event ids: a write that is sent again is stored once, and gets its first answer."""

import hashlib
from datetime import timedelta
from typing import Any

import msgspec

from subjectd.formats import times
from subjectd.protocol.base import Request
from subjectd.protocol.decisions import DecisionRecord
from subjectd.protocol.errors import Conflict
from subjectd.store.change import Change
from subjectd.store.store import Store

KEPT_FOR = timedelta(days=7)

# What tells one write from another. No personal value is among these, so their hash outlives an erasure harmlessly.
_TELLING = (
    *("candidate_id", "candidate_ids", "kind", "purpose", "trace_id", "result", "scope", "status"),
    *("decision_kind", "group", "event_type", "resource_id", "name", "model", "metadata"),
)
_telling: dict[type, list[str]] = {}


def _key(token: str, request: Any) -> str:
    """Ids are each token's own, so that one service's cannot swallow another's write."""
    return f"{token} {request.event_id}"


def _digest(request: Request) -> bytes:
    kind = type(request)
    if kind not in _telling:
        _telling[kind] = [name for name in _TELLING if name in kind.__struct_fields__]
    values = [kind.__struct_config__.tag, *(getattr(request, name) or None for name in _telling[kind])]
    values += sorted(getattr(request, "fields", ()))  # The names only.
    if isinstance(request, DecisionRecord):
        values += (part.candidate_id for part in request.subjects)
    return hashlib.blake2b(msgspec.json.encode(values, order="sorted"), digest_size=8).digest()


def recall(store: Store, token: str, request: Request) -> msgspec.Raw | None:
    query = "SELECT at, request, result FROM event_ids WHERE key = ?"
    found = store.db.execute(query, (_key(token, request),)).fetchone()
    if found is None or times.parse(found[0]) + KEPT_FOR < store.clock():
        return None
    if found[1] != _digest(request):
        raise Conflict("this event_id was already used for a different request")
    return msgspec.Raw(found[2])


def remember(change: Change, token: str, request: Request, result: Any) -> None:
    values = _key(token, request), change.stamp, _digest(request), msgspec.json.encode(result)
    change.execute("INSERT OR REPLACE INTO event_ids VALUES (?, ?, ?, ?)", *values)


def forget_some(store: Store, after: str) -> str | None:
    """Stage the removal of expired ids among the next few after `after`. Returns where to go on, if anywhere."""
    query = "SELECT max(key), min(at) FROM (SELECT key, at FROM event_ids WHERE key > ? ORDER BY key LIMIT 1000)"
    last, oldest = store.db.execute(query, (after,)).fetchone()
    expired = times.stamp(store.clock() - KEPT_FOR)
    if last is not None and oldest < expired:
        change = store.change()
        change.execute("DELETE FROM event_ids WHERE key > ? AND key <= ? AND at < ?", after, last, expired)
        store.stage(change)
    return None if last is None else str(last)
