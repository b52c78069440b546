"""The ledger as clients see it: allow-listed events, queries, and the feed of erasures and withdrawals."""

import re
import time
from collections.abc import Callable

import anyio
import msgspec

from subjectd.config.core import EventType, ValueType
from subjectd.evidence.window import Window
from subjectd.formats import times
from subjectd.formats.canon import MAX_SAFE_INTEGER, Json
from subjectd.protocol.base import REFERENCE_PATTERN
from subjectd.protocol.errors import Conflict, Forbidden, Invalid
from subjectd.protocol.lifecycle import ChangesPoll, LedgerAppend, LedgerQuery
from subjectd.services import consent, privacy_events
from subjectd.services.app import ANY_TIER, Call, operation

BUILT_IN = {
    "PHI_DETECTED": EventType({"count": "count", "transcript_id": "code"}),
    "PHI_ACCESSED": EventType({"artifact_ref": "code"}),
    "TRANSCRIPT_UPLOADED": EventType({"job_id": "code", "byte_size": "count"}),
    "COMPLIANCE_REPORT_GENERATED": EventType({"report_id": "code", "transcript_id": "code", "risk_level": "code"}),
    "DOCUMENT_INGESTED": EventType({"job_id": "code", "doc_type": "code", "points_indexed": "count"}),
}
# The first words of the daemon's own event types. No client may write one, even if it is declared.
OWN_FAMILIES = frozenset(
    {"privacy", "token", "key", "purpose", "policy", "template", "dataset", "view", "backfill", "hold", "retention"}
    | {"audit", "consent", "identity", "subject", "vertical", "impact", "recovery", "ledger", "installation"}
    | {"backup", "export", "config", "seal", "anchor", "legal"}
)

_AUDIENCES = {"service": "'service'", "admin": "'service', 'admin'", "legal": "'service', 'admin', 'legal'"}
_SCAN = 20_000
_FEED = {
    consent.WITHDRAWN: "withdrawal",
    privacy_events.RESTRICTED: "restriction",
    **dict.fromkeys(privacy_events.ERASED.values(), "erasure"),
}


def _matches(pattern: str) -> Callable[[object], bool]:
    return lambda value: isinstance(value, str) and re.fullmatch(pattern, value, re.ASCII) is not None


def _is_count(value: object) -> bool:
    return type(value) is int and 0 <= value <= MAX_SAFE_INTEGER


_is_code = _matches(REFERENCE_PATTERN)
_TYPES: dict[ValueType, tuple[Callable[[object], bool], str]] = {
    "code": (lambda value: _is_code(value) or _is_count(value), "an id or a code, without spaces"),
    "count": (_is_count, "a whole number"),
    "hash": (_matches(r"([a-z0-9-]+:)?[0-9a-f]{32,128}"), "a hash in hex"),
    "bool": (lambda value: isinstance(value, bool), "true or false"),
    "time": (_matches(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?Z"), "a time in UTC, ending in Z"),
}


@operation(LedgerAppend, ["service"])
def append(call: Call, request: LedgerAppend) -> Json:
    name = request.event_type
    if name.partition(".")[0].lower() in OWN_FAMILIES:
        raise Forbidden(f"{name} is of a family of events that only the daemon writes")
    declared = BUILT_IN.get(name) or call.app.settings.ledger.event_types.get(name)
    if declared is None:
        raise Invalid(f"the event type {name} is not declared; add it under [ledger.event_types]")
    allowed = declared.optional | declared.required
    if not request.metadata.keys() <= allowed.keys():
        raise Invalid(f"the metadata of {name} may hold only {', '.join(allowed) or 'nothing'}")
    if missing := declared.required.keys() - request.metadata.keys():
        raise Invalid(f"the metadata of {name} must hold {', '.join(sorted(missing))}")
    for key, value in request.metadata.items():
        fits, description = _TYPES[allowed[key]]
        if not fits(value):
            raise Invalid(f"metadata.{key} must be {description}")
    call.change.event(
        name,
        request.resource_type,
        request.resource_id,
        request.metadata,
        audience="service",
        subject=request.subject_id,
        user_id=request.user_id,
        request_id=request.request_id,
        job_id=request.job_id,
    )
    return {"sequence_number": call.store.ledger_head.sequence + 1}


@operation(LedgerQuery, ANY_TIER, writes=False)
async def query(call: Call, request: LedgerQuery) -> Json:
    window = Window.parse(request.start, request.end).as_json()
    tests = {
        "tenant = ?": call.token.tenant_id,
        "project = ?": call.token.project_id,
        "type = ?": request.event_type,
        "subject = ?": request.subject_id,
        "request = ?": request.request_id,
        "job = ?": request.job_id,
        "ts >= ?": window["from"],
        "ts <= ?": window["to"],
    }
    used = {test: value for test, value in tests.items() if value is not None}
    where = f"{' AND '.join(used)} AND audience IN ({_AUDIENCES[call.token.tier]})"
    found = await _select(call, where, list(used.values()), request.after, request.limit + 1)
    page = found[: request.limit]
    return {
        "events": [msgspec.Raw(line[:-1]) for _, line in page],
        "next": page[-1][0] if len(found) > len(page) else None,
    }


async def _select(call: Call, where: str, values: list[str], after: int, limit: int) -> list[tuple[int, bytes]]:
    """Committed events only, a stretch at a time so that a long ledger does not hold up the loop."""
    end, found = call.store.ledger_head.sequence, list[tuple[int, bytes]]()
    await call.commit()
    statement = f"SELECT seq, line FROM ledger WHERE {where} AND seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
    for start in range(after, end, _SCAN):
        found += call.store.db.execute(statement, (*values, start, min(end, start + _SCAN), limit - len(found)))
        if len(found) == limit:
            break
        await anyio.sleep(0)
    return found


@operation(ChangesPoll, ["service"], writes=False)
async def poll(call: Call, request: ChangesPoll) -> Json:
    """Erasures, withdrawals and restrictions after a cursor. With `wait`, an empty answer is held back that long."""
    if request.cursor > call.store.ledger_head.sequence:
        raise Conflict("the cursor is ahead of the ledger, as after a restore; start again from 0")
    where, seen = f"type IN ({', '.join('?' * len(_FEED))})", request.cursor
    deadline = time.monotonic() + request.wait
    while True:
        if (end := call.store.ledger_head.sequence) > seen:
            if found := await _select(call, where, list(_FEED), seen, request.limit):
                return {"changes": [_change(*event) for event in found], "cursor": found[-1][0]}
            seen = end
        if time.monotonic() >= deadline or call.app.stopping:
            return {"changes": [], "cursor": request.cursor}
        await anyio.sleep(0.1)


def _change(cursor: int, line: bytes) -> Json:
    event = msgspec.json.decode(line)
    scope = event["metadata"].get("scope") or event["metadata"].get("action")
    at = times.stamp_seconds(times.parse(event["timestamp"]))
    return {
        "cursor": cursor,
        "kind": _FEED[event["event_type"]],
        "candidate_id": event["subject_id"],
        "scope": scope,
        "at": at,
    }
