"""Removes protected attributes from a model's input, and flags their proxies."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from subjectd.config.text import PROTECTED, PROXIES, Screening
from subjectd.text.fold import fold

_VETERAN = "veteran_status"
_CACHED_KEYS = 16_384
_CACHED_KEY_LENGTH = 256

# A key without separators is cut only at these words, so "candidateage" is found and "mileage" is not.
_BEFORE = (
    "is|has|was|self|reported|declared|identified|candidate|cand|applicant|worker|employee|emp|user|person|subject|"
    "customer|client|member|patient|current|legal|biological|estimated|predicted|inferred|preferred|protected|"
    "eeo|home|profile|min|max|primary|raw|date|year|day|month|of|college|school|race|sex|gender|age"
)
_AFTER = (
    "status|code|group|band|bracket|range|bucket|category|class|type|flag|id|identity|info|information|data|value|"
    "name|years?|yrs?|months?|date|in|at|hire|url|affiliation|beliefs?|preference|history|tests?|results?|"
    "markers?|origin|background|score|leave"
)
_LABEL_KEYS = frozenset(
    {"name", "key", "field", "fieldname", "attribute", "attr", "feature", "featurename", "label", "question"}
    | {"type", "id", "column", "property", "k"}
)
_VALUE_KEYS = frozenset({"value", "values", "val", "v", "answer", "answers", "response", "featurevalue", "fieldvalue"})


@dataclass(frozen=True)
class Screened:
    features: Any
    removed: list[str]
    proxies: list[str]
    attributes: list[str]


class _Verdict(NamedTuple):
    attributes: frozenset[str]
    proxy: bool
    joined: str


@dataclass
class _Seen:
    allowed: frozenset[str]
    removed: set[str] = field(default_factory=set)
    proxies: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)


def key_words(key: str) -> list[str]:
    """The folded words of a key in any case convention."""
    pieces = []
    key = unicodedata.normalize("NFKC", key)
    for before, char, after in zip(" " + key, key, key[1:] + " ", strict=False):
        if char.isupper() and (before.islower() or (before.isupper() and after.islower())):
            pieces.append(" ")
        pieces.append(char)
    return re.findall(r"[^\W\d_]+|\d+", fold("".join(pieces)))


def _spellings(term: str) -> tuple[str, ...]:
    word = "".join(key_words(term))
    return word, word[:-1] + "ies" if word.endswith("y") else word + "es" if word.endswith(("s", "x")) else word + "s"


class Screen:
    def __init__(self, settings: Screening) -> None:
        self._veteran_roles = {role.casefold() for role in settings.veteran_roles}
        proxies = [term for terms in (PROXIES | settings.proxies).values() for term in terms]
        # Each spelling maps to its protected attributes, and to whether it is a proxy.
        self._terms: dict[str, tuple[frozenset[str], bool]] = {}
        for terms, is_proxy in ((settings.harmless, False), (proxies, True)):
            self._terms |= {word: (frozenset(), is_proxy) for term in terms for word in _spellings(term)}
        for attribute, protected in (PROTECTED | settings.protected).items():
            self._terms |= {word: (frozenset([attribute]), False) for term in protected for word in _spellings(term)}
        self._longest = max(map(len, self._terms), default=0)
        known = "|".join(sorted(self._terms, key=len, reverse=True))
        self._glued = re.compile(rf"((?:{_BEFORE}){{0,3}}?)({known})((?:{_AFTER}){{0,3}})")
        self._cached = lru_cache(_CACHED_KEYS)(self._judge)

    def screen(self, features: Any, *, role: str | None = None) -> Screened:
        allowed = role is not None and role.casefold() in self._veteran_roles
        seen = _Seen(frozenset([_VETERAN] if allowed else []))
        kept = {} if self._is_protected_pair(features, seen) else self._copy(features, seen)
        return Screened(kept, sorted(seen.removed), sorted(seen.proxies), sorted(seen.attributes))

    def _copy(self, value: Any, seen: _Seen) -> Any:
        if isinstance(value, list | tuple):
            return [
                self._copy(item, seen)
                for item in value
                if not (self._is_protected_pair(item, seen) or self._is_protected_tuple(item, seen))
            ]
        if not isinstance(value, dict):
            return value
        kept = {}
        for key, item in value.items():
            protected = self._note(str(key), seen)
            if isinstance(item, dict | list | tuple):
                # A removed branch is searched too, since every attribute that was in it has to be named.
                protected |= self._is_protected_pair(item, seen)
                item = self._copy(item, seen)
            if not protected:
                kept[key] = item
        return kept

    def _is_protected_pair(self, value: Any, seen: _Seen) -> bool:
        """Whether this is an attribute in the form {"name": "gender", "value": "F"}."""
        if not isinstance(value, dict):
            return False
        keys = [self._verdict(str(key)).joined for key in value]
        if _VALUE_KEYS.isdisjoint(keys):
            return False
        labels = [item for key, item in zip(keys, value.values(), strict=True) if key in _LABEL_KEYS]
        if not [label for label in labels if isinstance(label, str) and self._note(label, seen)]:
            return False
        self._copy(value, seen)
        return True

    def _is_protected_tuple(self, item: Any, seen: _Seen) -> bool:
        """Whether this item of a list is an attribute in the form ["gender", "F"]."""
        is_pair = isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], str)
        return is_pair and " " not in item[0] and self._note(item[0], seen)

    def _note(self, key: str, seen: _Seen) -> bool:
        """Record what the key is, and say whether it has to go."""
        attributes, proxy, _ = self._verdict(key)
        if attributes and (attributes := attributes - seen.allowed):
            seen.removed.add(key)
            seen.attributes |= attributes
        elif proxy:
            seen.proxies.add(key)
        return bool(attributes)

    def _verdict(self, key: str) -> _Verdict:
        return self._cached(key) if len(key) <= _CACHED_KEY_LENGTH else self._judge(key)

    def _judge(self, key: str) -> _Verdict:
        words = key_words(key)
        found = list(self._find([part for word in words for part in self._unglue(word)]))
        attributes = frozenset(attribute for attributes, _ in found for attribute in attributes)
        return _Verdict(attributes, any(proxy for _, proxy in found), "".join(words))

    def _unglue(self, word: str) -> list[str]:
        match = self._glued.fullmatch(word)
        return [part for part in match.groups() if part] if match else [word]

    def _find(self, words: list[str]) -> Iterator[tuple[frozenset[str], bool]]:
        """The terms that whole neighbouring words spell. One inside a longer term does not count."""
        covered = 0
        for start in range(len(words)):
            joined, longest = "", None
            for end in range(start, len(words)):
                joined += words[end]
                if len(joined) > self._longest:
                    break
                if end >= covered and joined in self._terms:
                    longest, covered = self._terms[joined], end + 1
            if longest:
                yield longest
