"""What all requests share: the envelope and the shapes of names."""

from collections.abc import Sized
from typing import Annotated, Literal

from msgspec import Meta, Struct

from subjectd.protocol.errors import TooLarge

MAX_SUBJECTS = 10_000
MAX_ROW_BYTES = 64 * 1024 * 1024  # Of all the rows that one request writes.

ID_PATTERN = r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,127}\Z"
CODE_PATTERN = r"\A[A-Za-z0-9._:-]{1,128}\Z"
REFERENCE_PATTERN = r"\A[A-Za-z0-9._:/-]{1,256}\Z"

CandidateId = Annotated[str, Meta(pattern=ID_PATTERN)]
Name = CandidateId  # Of a token, dataset or view. It becomes part of a file name.
Code = Annotated[str, Meta(pattern=CODE_PATTERN)]
Reference = Annotated[str, Meta(pattern=REFERENCE_PATTERN)]
TraceId = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._:-]{0,128}\Z")]
FieldName = Annotated[str, Meta(min_length=1, max_length=128)]
FieldNames = Annotated[list[FieldName], Meta(max_length=4096)]
Sha256 = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Time = Annotated[str, Meta(max_length=64)]
PageSize = Annotated[int, Meta(ge=1, le=MAX_SUBJECTS)]
Count = Annotated[int, Meta(ge=0, le=2**53 - 1)]

Tier = Literal["service", "admin", "legal"]
Vertical = Literal["unknown", "general", "healthcare", "finance", "other"]


class Part(Struct, forbid_unknown_fields=True):
    """An object inside a request."""


class Request(Struct, tag_field="op", forbid_unknown_fields=True, kw_only=True):
    id: int | Annotated[str, Meta(max_length=128)] | None = None


class Write(Request, kw_only=True):
    """A request that is stored once for each `event_id`."""

    event_id: Annotated[str, Meta(min_length=1, max_length=128)] | None = None


_IN_WORDS = {
    ID_PATTERN: "an id: up to 128 letters, digits, dots, dashes and underscores, the first a letter or digit",
    CODE_PATTERN: "a code: up to 128 letters, digits, dots, colons, dashes and underscores, with no spaces",
    REFERENCE_PATTERN: "a reference: up to 256 letters, digits, dots, colons, slashes, dashes and underscores",
}


def in_plain_words(message: str) -> str:
    """msgspec's account of a value that does not fit, for someone who does not read regular expressions."""
    for pattern, words in _IN_WORDS.items():
        message = message.replace(f"`str` matching regex {pattern!r}", words)
    return message.replace("`$.", "`").replace("\\\\A", "").replace("\\\\Z", "")


def limit_subjects(subjects: Sized) -> None:
    if len(subjects) > MAX_SUBJECTS:
        raise TooLarge(f"{len(subjects)} subjects are past the limit of {MAX_SUBJECTS} in one request")
