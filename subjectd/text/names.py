"""Finds known people's names in text, whatever the order of their parts and whichever are left out."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from subjectd.text.fold import LETTER, UNSPACED, Folded, fold
from subjectd.text.words import ORDINARY, PARTICLES

Parts = tuple[str, ...]

_TOKEN = re.compile(rf"{LETTER}+|\d+|[{UNSPACED}]+")
_UNSPACED = re.compile(f"[{UNSPACED}]")
_HAN_OR_HANGUL = re.compile("[\u3400-\u9fff\uac00-\ud7a3]{2,4}")
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"})
_GAP = re.compile(r"\s{0,40}|[-_.'+·・]|\. |%20")
_COMMA = re.compile(r" ?,\s{0,3}")
_MIDDLE = re.compile(r"\.? [\"'(]?(\w{1,20})[\"').]{0,2} ?(?:\w\.? )?")
_INITIAL_BEFORE = re.compile(rf"(?<![\w.'])({LETTER})(?:\. ?| )(?:{LETTER}\. ?)?$")
_INITIAL_AFTER = re.compile(rf",? ({LETTER})(?![\w'])")
_MID_SENTENCE = re.compile(r"(?:[\w,;(/&-]|\b(?:mr|mrs|ms|dr|vs)\.) {0,3}$")
_AS_SUBJECT = re.compile(
    r"'s\b|\W{0,2}$|[,:]| \(| (?:is|was|has|had|and|or|did|does|can|will|won|got|came|beat|said|\w{2,20}[^e]ed|"
    r"scores|ranks|holds|lacks|leads)\b"
)
_MONTHS = frozenset({"march", "april", "may", "june", "august"})
_DAY_OR_YEAR = re.compile(r",? \d")


class Mention(NamedTuple):
    """A span of the folded text, and the sorted parts of a name that it holds. An initial is a part with a dot."""

    start: int
    end: int
    parts: Parts


def _split(name: str) -> list[str]:
    name = unicodedata.normalize("NFC", name.strip())
    if _HAN_OR_HANGUL.fullmatch(name):
        name = f"{name[: len(name) // 2]} {name[len(name) // 2 :]}"
    return _TOKEN.findall(fold(name))


def _forms(name: str) -> Iterator[Parts]:
    """Each selection of the name's parts that a text might use."""
    for spelling in {name, unicodedata.normalize("NFC", name).lower().translate(_UMLAUTS)}:
        parts = _split(spelling)
        # The number of selections is bounded, so that a long name cannot make the index explode.
        largest = len(parts) if len(parts) <= 6 else 2 if len(parts) <= 16 else 1
        for size in range(1, largest + 1):
            yield from combinations(sorted(parts), size)
        words = [part for part in parts if part.isalpha() and not _UNSPACED.match(part)]
        if len(words) < 2:
            continue
        first, last = words[0], words[-1]
        for one, other in (*pairwise(words), (first, last), (last, first)):
            yield _sorted(one[0] + ".", other)
            if len(one + other) >= 6:
                yield (one + other,)
        yield ("".join(words),)
        if len(last) >= 5 and last not in ORDINARY:
            yield (first[0] + last,)


def _in_order(name: str) -> Parts:
    family, _, given = name.partition(",")
    return (*_split(given), *_split(family))


def _sorted(*parts: str) -> Parts:
    return tuple(sorted(parts))


class Names:
    def __init__(self, names: Mapping[str, Sequence[str]]) -> None:
        self._owners: dict[Parts, set[str]] = {}
        self._bearers: dict[Parts, set[str]] = {}
        for owner, known in names.items():
            for name in known:
                self._bearers.setdefault(_in_order(name), set()).add(owner)
                for form in _forms(name):
                    self._owners.setdefault(form, set()).add(owner)
        self._parts = {form[0] for form in self._owners if len(form) == 1}
        lengths: dict[str, set[int]] = {}
        for part in filter(_UNSPACED.match, self._parts):
            lengths.setdefault(part[0], set()).add(len(part))
        self._unspaced = {first: sorted(sizes, reverse=True) for first, sizes in lengths.items()}

    def owners(self, folded: Folded, mention: Mention) -> set[str]:
        """Whom the mention could mean. Those who bear exactly this name come before those whose name contains it."""
        spelt = _in_order(folded.text[mention.start : mention.end]) if len(mention.parts) > 1 else None
        return self._bearers[spelt] if spelt in self._bearers else self._owners[mention.parts]

    def find(self, folded: Folded) -> list[Mention]:
        if not self._unspaced and self._parts.isdisjoint(_TOKEN.findall(folded.text)):
            return []
        # Spaces bind before commas: "Garcia, Maria Lopez" is two people even if there is a Maria Garcia.
        mentions = self._join(folded, self._join(folded, self._tokens(folded.text), commas=False), commas=True)
        mentions = (self._with_initial(folded, mention) for mention in mentions)
        return [mention for mention in mentions if _identifies(folded, mention)]

    def _tokens(self, text: str) -> Iterator[Mention]:
        for token in _TOKEN.finditer(text):
            if token[0] in self._parts:
                yield Mention(*token.span(), (token[0],))
            elif self._unspaced and _UNSPACED.match(token[0]):
                yield from self._within(text, *token.span())

    def _within(self, text: str, at: int, end: int) -> Iterator[Mention]:
        while at < end:
            pieces = (text[at : at + size] for size in self._unspaced.get(text[at], ()))
            part = next((piece for piece in pieces if piece in self._parts), "")
            if part:
                yield Mention(at, at + len(part), (part,))
            at += len(part) or 1

    def _join(self, folded: Folded, mentions: Iterator[Mention], *, commas: bool) -> Iterator[Mention]:
        last = next(mentions, None)
        if last is None:
            return
        for mention in mentions:
            parts = _sorted(*last.parts, *mention.parts)
            if parts in self._owners and _adjoin(folded, last, mention, commas):
                last = Mention(last.start, mention.end, parts)
            else:
                yield last
                last = mention
        yield last

    def _with_initial(self, folded: Folded, mention: Mention) -> Mention:
        start, end, parts = mention
        if len(parts) > 1:
            return mention
        before = _INITIAL_BEFORE.search(folded.text, max(0, start - 6), start)
        for initial in (before, _INITIAL_AFTER.match(folded.text, end)):
            if initial and (form := _sorted(initial[1] + ".", *parts)) in self._owners:
                dotted = folded.text.startswith(".", initial.end(1))
                if dotted or (initial[1] not in "ai" and folded.original(*initial.span(1)).isupper()):
                    return Mention(min(start, initial.start()), max(end, initial.end()), form)
        return mention


def _adjoin(folded: Folded, left: Mention, right: Mention, commas: bool) -> bool:
    if commas and _COMMA.fullmatch(folded.text, left.end, right.start):
        return True
    if _GAP.fullmatch(folded.text, left.end, right.start):
        # A full stop between two parts ends a sentence, unless it follows an abbreviation.
        return folded.text[left.end : right.start] != ". " or min(map(len, left.parts)) <= 2
    middle = _MIDDLE.fullmatch(folded.text, left.end, right.start) if commas else None
    if middle is None or middle[1] in ("and", "or", "vs"):
        return False
    return len(middle[1]) == 1 or middle[1] in PARTICLES or folded.original(*middle.span(1)).istitle()


def _is_weak(part: str) -> bool:
    return part in PARTICLES or part.isdigit() or len(unicodedata.normalize("NFC", part)) == 1


def _identifies(folded: Folded, mention: Mention) -> bool:
    """Whether the span is used as a name, and not as an ordinary word."""
    start, end, parts = mention
    if len(parts) > 1:
        return not all(part in PARTICLES or part.isdigit() for part in parts)
    if _is_weak(parts[0]):
        return False
    if parts[0] not in ORDINARY:
        return True
    text = folded.text
    if not folded.original(start, end)[0].isupper() or (parts[0] in _MONTHS and _DAY_OR_YEAR.match(text, end)):
        return False
    return bool(_MID_SENTENCE.search(text, max(0, start - 8), start) or _AS_SUBJECT.match(text, end))
