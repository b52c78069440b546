"""Verified audit rows for an export, a page at a time. It runs in a worker process."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec

from subjectd.config.paths import Paths
from subjectd.evidence.subject import SubjectVerifier
from subjectd.evidence.window import Window
from subjectd.formats.chain import Authentic, Problem
from subjectd.formats.rows import MacKey
from subjectd.store.reader import kept_reader

PAGE_BYTES = 4 * 1024 * 1024
_PAGE_SUBJECTS = 2000


class _Times(msgspec.Struct):
    occurred_at: object = None


@dataclass
class Page:
    rows: list[tuple[int, str]] = field(default_factory=list)  # Each row's number in its log, and its line.
    left_out: dict[str, Problem] = field(default_factory=dict)
    next: tuple[str, int] | None = None


def page(
    paths: Paths, macs: Sequence[MacKey], named: Sequence[str] | None, window: Window, after: tuple[str, int] | None
) -> Page:
    """A subject with any problem gives no further row."""
    reader, result, size = kept_reader(paths), Page(), 0
    first, done = after or ("", 0)
    if named is None:
        with reader.snapshot() as (_, heads):
            named = [*heads.ids(first, _PAGE_SUBJECTS + 1), *heads.frozen(), *([first] if first else [])]
    subjects = sorted({subject for subject in named if subject >= first})
    for checked in SubjectVerifier(reader, macs).many(subjects[:_PAGE_SUBJECTS]):
        if checked.problems:
            result.left_out[checked.subject] = checked.problems[0]
            continue
        start = done if checked.subject == first else 0
        # A log is verified whole for each page that it is on, so a long one gets longer pages.
        limit = max(PAGE_BYTES, checked.head.size // 32 if start and checked.head else 0)
        for row in checked.rows[start:]:
            if size > limit:
                result.next = checked.subject, row.number - 1
                return result
            if _is_inside(window, row):
                result.rows.append((row.number, row.line.decode()))
                size += len(row.line)
    if len(subjects) > _PAGE_SUBJECTS:
        result.next = subjects[_PAGE_SUBJECTS], 0
    return result


def _is_inside(window: Window, row: Authentic) -> bool:
    late = b'"occurred_at"' in row.line
    return window.holds(row.link.ts, msgspec.json.decode(row.line, type=_Times).occurred_at if late else None)
