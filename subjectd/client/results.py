"""What the client's methods return."""

from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from subjectd.protocol.errors import SubjectdError


@dataclass(frozen=True)
class Recorded:
    """What became of an access or a decision. It is true where the record is safe: stored, or in the spool."""

    status: Literal["recorded", "spooled", "refused", "lost"]
    recorded: int = 0
    error: SubjectdError | None = None

    @property
    def ok(self) -> bool:
        return self.status in ("recorded", "spooled")

    @property
    def spooled(self) -> bool:
        return self.status == "spooled"

    def __bool__(self) -> bool:
        return self.ok


class Route(TypedDict):
    vertical: str
    consent_status: str
    local_only: bool


class Resolved(TypedDict):
    fields: dict[str, Any]
    erasure_generation: int


class Screened(TypedDict):
    features: Any
    removed: list[str]
    proxies: list[str]


class Span(TypedDict):
    start: int
    end: int
    kind: str


class Redacted(TypedDict):
    text: str
    spans: list[Span]
    names_searched: bool


class Change(TypedDict):
    cursor: int
    kind: Literal["erasure", "withdrawal", "restriction"]
    candidate_id: str
    scope: str | None
    at: str
