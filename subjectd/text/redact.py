"""Redaction in three passes: stored values, structured kinds, and other names."""

from collections.abc import Iterator
from typing import NamedTuple

from subjectd.config.text import Redacting
from subjectd.formats.canon import Json
from subjectd.text.entities import find_entities
from subjectd.text.fold import Folded
from subjectd.text.patterns import find_patterns
from subjectd.text.stored import Stored, find_names, find_values

# Where spans overlap, all of them go, under the label of the lowest rank. A stored name comes after the structured
# kinds, because an address that contains it need not be that subject's.
_VALUE, _EMAIL, _NUMBER, _STORED_NAME, _NAME = range(5)


class _Span(NamedTuple):
    start: int
    end: int
    rank: int
    kind: str
    label: str


def redact(text: str, stored: Stored, settings: Redacting, *, drop: bool = False) -> Json:
    """`stored` is candidate id -> field -> value. Spans are sorted, disjoint, and count code points of `text`."""
    spans = _merge(sorted(_find(text, stored, settings)))
    pieces, copied = [], 0
    for span in spans:
        pieces += [text[copied : span.start], "" if drop else f"[REDACTED-{span.label}]"]
        copied = span.end
    return {
        "text": "".join(pieces) + text[copied:],
        "spans": [{"start": span.start, "end": span.end, "kind": span.kind} for span in spans],
        "names_searched": bool(settings.names_model),
    }


def _find(text: str, stored: Stored, settings: Redacting) -> Iterator[_Span]:
    folded = Folded(text)
    if stored:
        for rank, found in ((_VALUE, find_values(folded.text, stored)), (_STORED_NAME, find_names(folded, stored))):
            for start, end, owner in found:
                yield _Span(*folded.locate(start, end), rank, "stored", owner)
    for start, end, kind in find_patterns(folded.text):
        yield _Span(*folded.locate(start, end), _EMAIL if kind == "email" else _NUMBER, kind, kind.upper())
    if settings.names_model:
        for start, end in find_entities(text, settings.names_model, settings.name_labels):
            yield _Span(start, end, _NAME, "name", "NAME")


def _merge(spans: list[_Span]) -> list[_Span]:
    merged: list[_Span] = []
    for span in spans:
        if merged and span.start < merged[-1].end:
            last = merged.pop()
            best = span if span.rank < last.rank else last
            span = best._replace(start=last.start, end=max(last.end, span.end))
        merged.append(span)
    return merged
