"""Requests about automated decisions and free text."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from subjectd.protocol.base import (
    CandidateId,
    Code,
    FieldName,
    Name,
    Part,
    Request,
    Time,
    TraceId,
    Write,
    limit_subjects,
)
from subjectd.protocol.errors import Invalid

DecisionKind = Literal[
    "embedding_create",
    "search_inclusion",
    "search_rank",
    "fill_recommendation",
    "validation_outcome",
    "iterate_attempt",
    "observer_signal",
    "outcome",
]
Label = Annotated[str, Meta(max_length=256)]

# Binds a spooled decision's ciphertext to its use.
SPOOL_INFO = b"subjectd spooled decision v1"


class DecisionPart(Part):
    candidate_id: CandidateId
    input_features: Any
    output: Any
    rationale: str | None = None
    selected: bool | None = None
    score: float | None = None


class DecisionRecord(Write, tag="decision.record"):
    decision_kind: DecisionKind
    model: Label
    provider: Label
    subjects: Annotated[list[DecisionPart], Meta(min_length=1)]
    model_version_hash: Label | None = None
    trace_id: TraceId | None = None
    session_id: Label | None = None
    group: Code | None = None
    role: Code | None = None
    occurred_at: Time | None = None

    def __post_init__(self) -> None:
        limit_subjects(self.subjects)
        if len({part.candidate_id for part in self.subjects}) != len(self.subjects):
            raise Invalid("a decision must name each subject once")


class DecisionReplay(Request, tag="decision.replay"):
    """A spooled `decision.record`, encrypted to `spool.pub`."""

    box: bytes


class FeaturesScreen(Request, tag="features.screen"):
    features: Any
    role: Code | None = None


class TextRedact(Request, tag="text.redact"):
    text: str | list[str]
    candidate_ids: list[CandidateId] | None = None
    purpose: Code | None = None
    trace_id: TraceId | None = None
    mode: Literal["replace", "drop"] = "replace"

    def __post_init__(self) -> None:
        limit_subjects(self.candidate_ids or ())
        if self.candidate_ids and self.purpose is None:
            raise Invalid("`candidate_ids` needs a `purpose`, because matching stored values counts as reading them")


class ImpactRun(Request, tag="impact.run"):
    dataset: Name
    by: Annotated[list[FieldName], Meta(min_length=1, max_length=8)]
    group: Code | None = None
    start: Time | None = None
    end: Time | None = None
    measure: Literal["auto", "selection", "score"] = "auto"
