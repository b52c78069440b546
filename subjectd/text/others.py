"""Removes the other subjects of a decision from one subject's part of it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from subjectd.text.fold import Folded, fold
from subjectd.text.names import Names

PLACEHOLDER = "[OTHER-SUBJECT]"

_RUN = re.compile("[a-z0-9]+")
_RUN_END = re.compile("(?<=[a-z0-9])(?![a-z0-9])")
_CONTACT = re.compile(r"(?<![\w.+-])[\w.+-]++@[\w-]++(?:\.[\w-]++)++|(?<!\d)\+?\(?\d(?:[ ().-]{0,2}\d){6,14}")
_DECIMAL_POINT = re.compile(r"\d\.\d")


class Scrubber:
    def __init__(self, names: dict[str, list[str]], contacts: Mapping[str, list[str]] | None = None) -> None:
        """`contacts` are each subject's e-mail addresses, phone numbers and SSNs."""
        self._contacts: dict[str, set[str]] = {}
        for candidate_id, values in (contacts or {}).items():
            for key in filter(None, map(_contact_key, values)):
                self._contacts.setdefault(key, set()).add(candidate_id)
        self._names = Names(names)
        self._exact_ids = set(names)
        self._ids = {_id_key(candidate_id) for candidate_id in names}
        lengths: dict[str, set[int]] = {}
        for key in self._ids:
            if head := _RUN.match(key):
                lengths.setdefault(head[0], set()).add(len(key))
        self._id_lengths = {head: sorted(sizes, reverse=True) for head, sizes in lengths.items()}

    def scrub(self, own_id: str, value: Any) -> tuple[Any, list[tuple[str, str]]]:
        """A scrubbed copy, and the (JSON pointer into the copy, kind) of each place that was changed."""
        removed: list[tuple[str, str]] = []
        return self._copy(own_id, value, "", removed), list(dict.fromkeys(removed))

    def _copy(self, own_id: str, value: Any, path: str, removed: list[tuple[str, str]]) -> Any:
        if isinstance(value, str):
            text, kinds = self._scrub_text(own_id, value)
            removed.extend((path, kind) for kind in kinds)
            return text
        if isinstance(value, list | tuple):
            return [self._copy(own_id, item, f"{path}/{index}", removed) for index, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        copy: dict[str, Any] = {}
        uses: dict[str, int] = {}
        for key, item in value.items():
            scrubbed, kinds = self._scrub_text(own_id, key)
            key = scrubbed
            while kinds and (key in copy or key in value):
                uses[scrubbed] = uses.get(scrubbed, 1) + 1
                key = f"{scrubbed}#{uses[scrubbed]}"
            place = f"{path}/{key.replace('~', '~0').replace('/', '~1')}"
            removed.extend((place, kind) for kind in kinds)
            copy[key] = self._copy(own_id, item, place, removed)
        return copy

    def _scrub_text(self, own_id: str, text: str) -> tuple[str, list[str]]:
        folded = Folded(text)
        spans = [(start, end, "id", self._is_own(own_id, folded, start, end)) for start, end in self._find_ids(folded)]
        spans += [(m.start, m.end, "name", own_id in self._names.owners(folded, m)) for m in self._names.find(folded)]
        for match in _CONTACT.finditer(folded.text) if self._contacts else ():
            if owners := self._contacts.get(_contact_key(match[0])):
                spans.append((*match.span(), "contact", own_id in owners))
        pieces, kinds, copied, own_until = [], [], 0, 0
        for start, end, kind, own in sorted(spans, key=lambda span: (span[0], -span[1], span[2])):
            start, end = folded.locate(start, end)
            if own:
                own_until = max(own_until, end)
            elif end > max(own_until, copied):
                if start >= copied:
                    pieces += [text[copied:start], PLACEHOLDER]
                kinds.append(kind)
                copied = end
        return "".join(pieces) + text[copied:], kinds

    def _find_ids(self, folded: Folded) -> Iterator[tuple[int, int]]:
        text = folded.text
        for run in _RUN.finditer(text):
            start = run.start()
            for length in self._id_lengths.get(run[0], ()):
                end = start + length
                if end <= len(text) and text[start:end] in self._ids and _RUN_END.match(text, end):
                    if not (text[start:end].isdigit() and _in_decimal(text, start, end)):
                        yield start, end
                    break

    def _is_own(self, own_id: str, folded: Folded, start: int, end: int) -> bool:
        # Two subjects' ids may differ in case alone.
        spelt = folded.original(start, end)
        return spelt == own_id or (spelt not in self._exact_ids and folded.text[start:end] == _id_key(own_id))


def _contact_key(value: str) -> str:
    """Numbers are compared by their last nine digits, which leaves out country codes and trunk prefixes."""
    if "@" in value:
        return fold(value).strip()
    digits = re.sub(r"\D", "", value)
    return digits[-9:] if len(digits) >= 7 else ""


def _id_key(candidate_id: str) -> str:
    return fold(candidate_id).rstrip("._-")


def _in_decimal(text: str, start: int, end: int) -> bool:
    around = (text[max(0, start - 2) : start + 1], text[end - 1 : end + 2])
    return any(_DECIMAL_POINT.fullmatch(piece) for piece in around)
