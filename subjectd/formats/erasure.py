"""The intent of an erasure, as it stands in the store and in the list of erasures."""

from contextlib import suppress

import msgspec

RECEIPT_SCHEMA = "subject_erasure_receipt.v1"

# The keys that each scope destroys.
KEY_SCOPES = {
    "biometric": ("biometric",),
    "identity": ("biometric", "identity"),
    "all": ("biometric", "identity", "decisions"),
}


class Intent(msgspec.Struct, frozen=True):
    """Enough to do the erasure again on a restored copy that never saw it."""

    job_id: str
    candidate_id: str
    scope: str
    reason: str
    generation: int
    at: str
    actor: str
    links: list[tuple[str, str, str]]  # Dataset, key column and key.
    by_review: bool = False


def line(intent: Intent) -> bytes:
    return msgspec.json.encode(intent) + b"\n"


def parse_list(data: bytes) -> dict[str, Intent]:
    """The intents by job. A line that a crash cut off is skipped; the daemon has written it again after."""
    intents = {}
    for text in data.split(b"\n"):
        with suppress(ValueError):
            intent = msgspec.json.decode(text, type=Intent)
            intents[intent.job_id] = intent
    return intents
