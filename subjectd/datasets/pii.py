"""Which columns look like PII. A hint for the operator only: a column counts as PII until it is declared safe."""

import re
from collections.abc import Sequence

_BY_NAME = {
    "e-mail address": r"e ?mail",
    "national id": r"ssn|social security|national (id|insurance)|tax id|passport|licen[cs]e (no|number)",
    "phone number": r"(tele)?phone|mobile|cell|fax|tel",
    "name": r"^name$|(first|last|middle|full|given|family|maiden|nick|user|legal|worker|employee|candidate|contact) "
    r"?name|surname|[fl]name",
    "address": r"address|addr|street|zip( ?code)?|post(al)? ?code|latitude|longitude",
    "birth date or age": r"dob|birth(day|date)?|born|age",
    "protected trait": r"gender|sex|race|ethnic(ity)?|religion|marital|disab(ility|led)|veteran|citizenship|pregnan\w+",
    "pay or account": r"salary|income|wage|iban|(account|routing|card) (no|number)",
    "health or biometric data": r"diagnosis|medical|health|biometric|fingerprint|photo",
    "free text": r"notes?|comments?|resume|cv",
}
_BY_VALUE = {
    "e-mail address": re.compile(r"[^\s@]@[^\s@]+\.\w\w"),
    "national id": re.compile(r"(?<![\w-])\d{3}-\d\d-\d{4}(?![\w-])"),
    "phone number": re.compile(r"(?<![\w-])(\(\d{3}\) ?|\d{3}[-. ])\d{3}[-. ]\d{4}(?![\w-])|^\+\d[\d ()-]{8,}$"),
    "address": re.compile(r"^\d+ .+ (st|street|ave|avenue|rd|road|blvd|dr|drive|ln|lane|way)\b", re.IGNORECASE),
}


def by_name(name: str) -> str | None:
    words = " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return next((kind for kind, pattern in _BY_NAME.items() if re.search(rf"\b({pattern})\b", words)), None)


def by_values(values: Sequence[str | None], share: float = 0) -> str | None:
    """The kind of PII that more than `share` of the values hold."""
    sample = [value[:2000] for value in values if value]
    for kind, pattern in _BY_VALUE.items():
        if sum(1 for value in sample if pattern.search(value)) > share * len(sample):
            return kind
    return None
