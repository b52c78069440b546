"""The client library. What `__all__` names is public, and keeps working in every later release."""

from subjectd.client.asynchronous import AsyncClient
from subjectd.client.blocking import Client
from subjectd.client.results import Change, Recorded, Redacted, Resolved, Route, Screened
from subjectd.protocol.errors import (
    Conflict,
    ConsentError,
    Erased,
    Forbidden,
    Held,
    Internal,
    Invalid,
    NotFound,
    RateLimited,
    SubjectdError,
    Tampered,
    TooLarge,
    Unauthenticated,
    Unavailable,
    Unreachable,
)

__all__ = [
    "AsyncClient",
    "Change",
    "Client",
    "Conflict",
    "ConsentError",
    "Erased",
    "Forbidden",
    "Held",
    "Internal",
    "Invalid",
    "NotFound",
    "RateLimited",
    "Recorded",
    "Redacted",
    "Resolved",
    "Route",
    "Screened",
    "SubjectdError",
    "Tampered",
    "TooLarge",
    "Unauthenticated",
    "Unavailable",
    "Unreachable",
]
