"""Requests about subjects, accesses and reports."""

from typing import Annotated, Literal

from msgspec import Meta

from subjectd.protocol.base import (
    CandidateId,
    Code,
    FieldName,
    FieldNames,
    Name,
    PageSize,
    Part,
    Request,
    Time,
    TraceId,
    Vertical,
    Write,
    limit_subjects,
)
from subjectd.protocol.seals import Note

AccessResult = Literal["success", "denied", "not_found", "error"]
KeyValue = Annotated[str, Meta(min_length=1, max_length=256)]


class DatasetLink(Part):
    name: Name
    key_column: FieldName
    key_value: KeyValue | int


class SubjectCreate(Write, tag="subject.create"):
    candidate_id: CandidateId | None = None
    vertical: Vertical = "unknown"
    retention_until: Time | None = None
    retention_policy: Code | None = None
    datasets: Annotated[list[DatasetLink], Meta(max_length=256)] = []
    eu_resident: bool | None = None
    lawful_basis: Code | None = None
    transfer_mechanism: Code | None = None


class SubjectGet(Request, tag="subject.get"):
    candidate_id: CandidateId


class SubjectList(Request, tag="subject.list"):
    status: Literal["pending_consent", "active", "withdrawn", "retention_expired", "erased"] | None = None
    vertical: Vertical | None = None
    after: CandidateId | None = None
    limit: PageSize = 100


class AccessRecord(Write, tag="access.record"):
    candidate_ids: Annotated[list[CandidateId], Meta(min_length=1)]
    kind: Code
    purpose: Code
    fields: FieldNames
    trace_id: TraceId | None = None
    result: AccessResult = "success"
    occurred_at: Time | None = None

    def __post_init__(self) -> None:
        limit_subjects(self.candidate_ids)


class GapReview(Write, tag="gap.review"):
    gap_id: Annotated[str, Meta(max_length=256)]
    reason: Code


class ReportCreate(Request, tag="report.create"):
    candidate_id: CandidateId
    start: Time | None = None
    end: Time | None = None
    pdf: bool = False
    since: Note | None = None
