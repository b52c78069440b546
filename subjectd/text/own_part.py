"""Cutting a decision into each subject's own part, with no protected value and nothing of anyone else."""

from typing import Any, NamedTuple

from subjectd.config.text import Screening
from subjectd.formats.canon import MAX_SAFE_INTEGER, Json, canon
from subjectd.protocol.decisions import DecisionRecord
from subjectd.text.others import PLACEHOLDER, Scrubber
from subjectd.text.screen import Screen, key_words

_NAME_PARTS = ("firstname", "givenname", "middlename", "lastname", "familyname", "surname")
_WHOLE_NAMES = ("name", "fullname", "candidatename", "legalname", "preferredname", "nickname", "maidenname")
_CONTACT_WORDS = ("mail", "phone", "mobile", "ssn")


class Known(NamedTuple):
    names: list[str]
    contacts: list[str]


class OwnPart(NamedTuple):
    subject: str
    trace_id: str
    body: bytes  # The decision as canonical JSON, without its `ts`.


def known(*sources: Any) -> Known:
    """What would identify a subject, from their stored fields or their features."""
    names, contacts = [], []
    for fields in (source for source in sources if isinstance(source, dict)):
        texts = {"".join(key_words(key)): value for key, value in fields.items() if isinstance(value, str)}
        names += [texts[key] for key in _WHOLE_NAMES if key in texts]
        names.append(" ".join(texts[key] for key in _NAME_PARTS if key in texts))
        contacts += [value for key, value in texts.items() if any(word in key for word in _CONTACT_WORDS)]
    return Known([name for name in names if name.strip()], contacts)


def cut_apart(settings: Screening, request: DecisionRecord, people: dict[str, Known], daemon: str) -> list[OwnPart]:
    """`cut`, for a worker process."""
    return cut(Screen(settings), request, people, daemon)


def cut(screen: Screen, request: DecisionRecord, people: dict[str, Known], daemon: str) -> list[OwnPart]:
    scrubber = Scrubber({it: one.names for it, one in people.items()}, {it: one.contacts for it, one in people.items()})
    # A number in a trace or session id is a counter far more often than a subject.
    in_ids = Scrubber({subject: [] for subject in people if not subject.isdigit()})
    common = {
        name: getattr(request, name) for name in ("decision_kind", "model", "provider", "model_version_hash", "group")
    }
    common |= {"daemon": daemon, "comparator_pool_size": len(request.subjects)}
    if request.occurred_at:
        common["occurred_at"] = request.occurred_at
    parts = []
    for part in request.subjects:
        screened = screen.screen(part.input_features, role=request.role)
        own: Json = {
            "input_features": screened.features,
            "output": part.output,
            "rationale": part.rationale,
            "proxies_seen": screened.proxies,
            "session_id": request.session_id,
            "trace_id": request.trace_id or "",
        }
        redactions = [{"where": "input_features", "kind": "protected"}] if screened.removed else []
        for name, value in own.items():
            own[name], removed = (in_ids if name.endswith("_id") else scrubber).scrub(part.candidate_id, value)
            redactions += ({"where": name + path, "kind": kind} for path, kind in removed)
            if name == "output" and removed and (safe := _screen_others(screen, own[name])) != own[name]:
                own[name] = safe
                redactions.append({"where": name, "kind": "protected"})
        own["trace_id"] = own["trace_id"].replace(PLACEHOLDER, "OTHER")[:128]  # It must stay a code.
        # The attribute's name, not the caller's key: `gender_female` would give the value away.
        own |= {"protected_seen": screened.attributes, "selected": part.selected, "score": part.score}
        body = canon(common | _portable(own) | {"redactions": redactions})
        parts.append(OwnPart(part.candidate_id, own["trace_id"], body))
    return parts


def _screen_others(screen: Screen, value: Any) -> Any:
    """Remove protected attributes from each object that describes someone else."""
    if isinstance(value, list):
        return [_screen_others(screen, item) for item in value]
    if not isinstance(value, dict):
        return value
    if PLACEHOLDER in value.values():
        return screen.screen(value).features
    return {
        key: screen.screen(item).features if PLACEHOLDER in key else _screen_others(screen, item)
        for key, item in value.items()
    }


def _portable(value: Any) -> Any:
    """Integers that a double cannot hold become text, since canonical JSON has no other spelling for them."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    return str(value) if isinstance(value, int) and abs(value) > MAX_SAFE_INTEGER else value
