"""The report's values in a lawyer's words. Rows from an adopted log may lack any field, or hold any type in it."""

import json
from collections.abc import Iterable
from datetime import time
from typing import Any

from subjectd.formats.canon import Json
from subjectd.formats.times import parse

MISSING = "Not recorded"

EVENTS = {
    "subject_created": "Record created",
    "dataset_linked": "Linked to a dataset",
    "dataset_unlinked": "Unlinked from a dataset",
    "consent_changed": "Consent changed",
    "manifest_changed": "Record details changed",
    "retention_changed": "Retention changed",
    "hold_placed": "Legal hold placed",
    "hold_lifted": "Legal hold lifted",
    "identity_put": "Personal details stored",
    "identity_resolve": "Personal details requested",
    "text_redact": "Details used to redact text",
    "decision": "Automated decision",
    "erasure": "Erasure",
    "audit_response": "Report produced",
    "adopted": "Log taken over from an earlier system",
    "log_resumed": "Log resumed after damage",
}
DECISIONS = {
    "embedding_create": "Profile encoded for search",
    "search_inclusion": "Inclusion in a search",
    "search_rank": "Ranking in a search",
    "fill_recommendation": "Recommendation for a position",
    "validation_outcome": "Result of a validation check",
    "iterate_attempt": "Attempt at a match",
    "observer_signal": "Signal from a monitor",
    "outcome": "Outcome",
}


def part(holder: Json, name: str) -> Json:
    found = holder.get(name)
    return found if isinstance(found, dict) else {}


def items(holder: Json, name: str) -> list[Any]:
    found = holder.get(name)
    if found is None:
        return []
    return found if isinstance(found, list) else [found]


def text(value: Any, missing: str = MISSING) -> str:
    """Text as it is, and anything else as JSON."""
    if value is None or value == "":
        return missing
    if isinstance(value, bool):
        return "Yes" if value else "No"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def pairs(value: Any) -> str:
    """An object as `name: value; name: value`. A value that could be misread as several is quoted."""
    if not isinstance(value, dict):
        return text(value)

    def spelt(item: Any) -> str:
        bare = isinstance(item, str) and item and ";" not in item
        return item if bare else json.dumps(item, ensure_ascii=False)

    return "; ".join(f"{spelt(name)}: {spelt(item)}" for name, item in value.items()) or "None"


def listed(values: Iterable[Any], empty: str = "None") -> str:
    return ", ".join(map(text, values)) or empty


def words(code: Any) -> str:
    """One of the daemon's own codes, such as `pending_consent`, as words."""
    spaced = text(code).replace("_", " ")
    return spaced[0].upper() + spaced[1:]


def term(glossary: dict[str, str], code: Any) -> str:
    return glossary.get(text(code), text(code))


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def moment(value: Any) -> str:
    """A time for a table, in UTC to the second."""
    try:
        return parse(value).isoformat(" ", "seconds")[:19]
    except (TypeError, ValueError):
        return text(value)


def day(value: Any, implied: time | None = None) -> str:
    """A time for a sentence. The time of day is left out if it is the `implied` one."""
    try:
        when = parse(value)
    except (TypeError, ValueError):
        return text(value)
    return f"{when.day} {when:%B %Y}" + ("" if when.time() == implied else f", {when:%H:%M:%S}")


def verified(report: Json) -> bool:
    return part(report, "chain_verification").get("verified") is True


def is_decision(row: Any) -> bool:
    return isinstance(row, dict) and part(row, "accessor").get("kind") == "decision"


def unreadable_decisions(report: Json) -> int:
    """Decisions that were made and cannot be shown. The largest count wins, so that none goes unmentioned."""
    window = part(report, "audit_log_window")
    in_log = sum(map(is_decision, items(window, "rows") + items(window, "parked_rows")))
    erased = sum(row.get("kind") == "decision" for row in items(part(report, "erased"), "rows"))
    stated: int = part(report, "counts").get("decisions_unreadable") or 0
    return max(stated, erased, in_log - len(items(report, "decisions")))
