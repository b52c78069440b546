"""Recording accesses, and the gaps in which they had to wait in a client's spool."""

import structlog
from msgspec import Struct, structs

from subjectd.formats import kinds, times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Invalid, NotFound
from subjectd.protocol.subjects import AccessRecord, GapReview
from subjectd.services import manifests, subjects
from subjectd.services.app import App, Call, in_status, operation
from subjectd.store.records import Kind

log = structlog.get_logger()


class Gap(Struct, frozen=True):
    """What one service spooled within one hour."""

    daemon: str
    first: str
    last: str
    records: int
    reviewed_at: str | None = None


GAPS = Kind("gap", Gap)


@operation(AccessRecord, ["service"])
def record(call: Call, request: AccessRecord) -> Json:
    if request.kind in kinds.RESERVED:
        raise Invalid(f"the kind {request.kind} is written only by the daemon itself")
    change = call.change
    row = change.row(request.kind, request.purpose, request.fields, result=request.result, trace_id=request.trace_id)
    if request.occurred_at is not None:
        row.occurred_at = note_late(call, request.occurred_at)
    distinct = dict.fromkeys(request.candidate_ids)
    for subject in distinct:
        head = call.store.head(subject)
        if head is None:
            subjects.register(call, subject, "first_access")
        change.append(subject, row, head)
    return {"recorded": len(distinct)}


def note_late(call: Call, occurred_at: str) -> str:
    """Flag the gap in which a record was spooled. Returns its time as it is stored."""
    when, daemon = times.stamp(manifests.moment(occurred_at, "occurred_at")), call.token.name
    gap_id = f"{daemon}:{when[:13]}"
    known = call.store.records.get(GAPS, gap_id)
    if known is None or known.reviewed_at:
        log.warning("audit gap: a service is replaying its spool", service=daemon, since=when)
        call.change.event("audit.gap", "gap", gap_id, {"daemon": daemon, "occurred_at": when})
    known = known or Gap(daemon, when, when, 0)
    call.change.put(GAPS, gap_id, Gap(daemon, min(known.first, when), max(known.last, when), known.records + 1))
    call.app.counts["spooled_records", ""] += 1
    return when


def open_gaps(app: App) -> dict[str, Gap]:
    return {gap_id: gap for gap_id, gap in app.store.records.all(GAPS).items() if not gap.reviewed_at}


@operation(GapReview, ["admin", "legal"])
def review(call: Call, request: GapReview) -> Json:
    gap = call.store.records.get(GAPS, request.gap_id)
    if gap is None:
        raise NotFound("there is no such gap; `subjectd review list` shows them")
    call.change.put(GAPS, request.gap_id, structs.replace(gap, reviewed_at=call.change.stamp))
    call.change.event("audit.gap_reviewed", "gap", request.gap_id, {"records": gap.records, "reason": request.reason})
    return {"gap_id": request.gap_id}


@in_status
def _status(app: App) -> Json:
    return {"open_gaps": len(open_gaps(app))}
