"""Requests about identity, consent, routing, retention, holds and erasure."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from subjectd.protocol.base import (
    CandidateId,
    Code,
    Count,
    FieldName,
    FieldNames,
    Name,
    PageSize,
    Reference,
    Request,
    Time,
    TraceId,
    Vertical,
    Write,
    limit_subjects,
)
from subjectd.protocol.errors import Invalid

ConsentScope = Literal["general_pii", "biometric"]
ErasureScope = Literal["identity", "biometric", "all"]
Limit = Annotated[int, Meta(ge=1, le=2**53 - 1)]


class IdentityPut(Write, tag="identity.put"):
    candidate_id: CandidateId
    purpose: Code
    fields: Annotated[dict[FieldName, Any], Meta(min_length=1, max_length=4096)]
    trace_id: TraceId | None = None


class IdentityResolve(Write, tag="identity.resolve"):
    candidate_id: CandidateId
    purpose: Code
    fields: Annotated[FieldNames, Meta(min_length=1)]
    trace_id: TraceId | None = None

    def __post_init__(self) -> None:
        # Every release gets its own row, and an answer that holds personal data is never kept for a retry.
        self.event_id = None


class PurposeSet(Write, tag="purpose.set"):
    name: Code
    tier: Literal["service", "legal"] = "service"
    read: FieldNames = []
    write: FieldNames = []
    per_second: Limit = 100
    daily_cap: Limit = 100_000


class PurposeRevoke(Write, tag="purpose.revoke"):
    name: Code


class PurposeList(Request, tag="purpose.list"):
    pass


class ConsentSet(Write, tag="consent.set"):
    candidate_id: CandidateId
    scope: ConsentScope
    status: Code
    version: Code | None = None


class TemplateRegister(Write, tag="template.register"):
    version: Name
    text: Annotated[str, Meta(min_length=1, max_length=1_000_000)]


class TemplateList(Request, tag="template.list"):
    pass


class SubjectUpdate(Write, tag="subject.update"):
    candidate_id: CandidateId
    eu_resident: bool | None = None
    lawful_basis: Code | None = None
    transfer_mechanism: Code | None = None
    groups: Annotated[list[Code], Meta(max_length=256)] = []


class SubjectInteraction(Write, tag="subject.interaction"):
    candidate_id: CandidateId
    at: Time | None = None


class SubjectRestrict(Write, tag="subject.restrict"):
    candidate_id: CandidateId
    reason: Code
    restricted: bool = True


class SubjectUnlink(Write, tag="subject.unlink"):
    candidate_id: CandidateId
    dataset: Name
    reason: Code


class SubjectRoute(Request, tag="subject.route"):
    candidate_id: CandidateId


class SubjectClassify(Write, tag="subject.classify"):
    candidate_id: CandidateId
    text: str


class VerticalSet(Write, tag="vertical.set"):
    candidate_ids: Annotated[list[CandidateId], Meta(min_length=1)]
    vertical: Vertical
    reason: Code

    def __post_init__(self) -> None:
        limit_subjects(self.candidate_ids)


class VerticalQueue(Request, tag="vertical.queue"):
    after: CandidateId | None = None
    limit: PageSize = 100


class RetentionSweep(Write, tag="retention.sweep"):
    pass


class ReviewList(Request, tag="review.list"):
    after: CandidateId | None = None
    limit: PageSize = 1000


class ReviewApprove(Write, tag="review.approve"):
    candidate_id: CandidateId
    reason: Code
    scope: ErasureScope | None = None


class RetentionExtend(Write, tag="retention.extend"):
    candidate_id: CandidateId
    reason: Code
    until: Time | None = None
    policy: Code | None = None

    def __post_init__(self) -> None:
        if (self.until is None) == (self.policy is None):
            raise Invalid("give either `until` or `policy`")


class HoldRequest(Write):
    reason: Code
    candidate_id: CandidateId | None = None
    group: Code | None = None

    def __post_init__(self) -> None:
        if (self.candidate_id is None) == (self.group is None):
            raise Invalid("name either a subject or a group")


class HoldPlace(HoldRequest, tag="hold.place"):
    pass


class HoldLift(HoldRequest, tag="hold.lift"):
    hold_id: Code | None = None


class HoldList(Request, tag="hold.list"):
    pass


class ErasurePreview(Request, tag="erasure.preview"):
    candidate_id: CandidateId


class SubjectErase(Write, tag="subject.erase"):
    candidate_id: CandidateId
    reason: Code
    scope: ErasureScope = "all"


class ChangesPoll(Request, tag="changes.poll"):
    cursor: Count = 0
    wait: Annotated[float, Meta(ge=0, le=60)] = 0
    limit: PageSize = 1000


class LedgerAppend(Write, tag="ledger.append"):
    event_type: Code
    resource_type: Code
    resource_id: Reference
    metadata: dict[str, Any]
    subject_id: CandidateId | None = None
    user_id: Code | None = None
    request_id: Code | None = None
    job_id: Code | None = None


class LedgerQuery(Request, tag="ledger.query"):
    event_type: Code | None = None
    subject_id: CandidateId | None = None
    request_id: Code | None = None
    job_id: Code | None = None
    start: Time | None = None
    end: Time | None = None
    after: Count = 0
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
