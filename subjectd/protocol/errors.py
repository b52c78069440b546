"""One exception for each error code. A message never holds personal data."""

from typing import ClassVar


class SubjectdError(Exception):
    """Base of every error that subjectd raises on purpose."""

    code: ClassVar[str] = "internal"


class Invalid(SubjectdError):
    """The input is malformed."""

    code = "invalid"


class Unauthenticated(SubjectdError):
    """The token is missing, unknown, expired or revoked."""

    code = "unauthenticated"


class Forbidden(SubjectdError):
    """The caller's tier or purpose does not allow this."""

    code = "forbidden"


class NotFound(SubjectdError):
    """The named thing does not exist."""

    code = "not_found"


class Conflict(SubjectdError):
    """The request contradicts the stored state."""

    code = "conflict"


class Held(SubjectdError):
    """A legal hold stops this."""

    code = "held"


class Erased(SubjectdError):
    """The subject was erased."""

    code = "erased"


class ConsentError(SubjectdError):
    """The subject's consent does not cover this."""

    code = "consent"


class TooLarge(SubjectdError):
    """The request is past a stated limit."""

    code = "too_large"


class RateLimited(SubjectdError):
    """A rate or a daily cap is used up."""

    code = "rate_limited"


class Tampered(SubjectdError):
    """Stored evidence failed a check."""

    code = "tampered"


class Unavailable(SubjectdError):
    """The request cannot be served now. A retry with the same event id is safe."""

    code = "unavailable"


class Unreachable(Unavailable):
    """The daemon did not answer. Raised by the client, never sent in a frame."""


class Internal(SubjectdError):
    """The daemon hit a fault of its own."""


_BY_CODE = {error.code: error for error in SubjectdError.__subclasses__()}


def from_code(code: str, message: str) -> SubjectdError:
    return _BY_CODE.get(code, Internal)(message)
