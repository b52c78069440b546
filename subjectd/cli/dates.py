"""Dates as people type them. Whatever could mean two moments is refused."""

import re
import warnings
from datetime import UTC, date, datetime, time

from subjectd.protocol.errors import Invalid

_ADVICE = "write it as 2026-03-04, 4 March 2026 or 2026-03-04T09:30:00Z"
_NUMERIC = re.compile(r"(\d{1,4})[-/. ] ?(\d{1,2})[-/. ] ?(\d{1,4})(?![\d:])\.?(.*)")
_TIME_OF_DAY = re.compile(r"\d:\d|\dT\d|\d ?[ap]\.?m\b", re.IGNORECASE)
_FOUR_DIGITS = re.compile(r"(?<![\d:+])\d{4}")


def parse_moment(text: str, *, end: bool = False) -> datetime:
    """Read a date or a time as UTC. A bare date is the day's start, or with `end` its last microsecond."""
    typed = " ".join(text.split())
    try:
        spelt = _year_first(typed)
        moment = _parse(spelt, typed)
        if not _TIME_OF_DAY.search(spelt):
            if moment.time() != time.min or moment.tzinfo:
                raise ValueError("digits that are neither a date nor a time of day")
            return datetime.combine(moment.date(), time.max if end else time.min, UTC)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise Invalid(f"{typed!r} is not a date that exists: {_ADVICE}") from None


def _year_first(typed: str) -> str:
    """Respell an all-numeric date by ISO 8601, so that no parser guesses its order."""
    match = _NUMERIC.fullmatch(typed)
    if not match:
        return typed
    first, second, third = map(int, match.group(1, 2, 3))
    if len(match[1]) == 4:
        day = date(first, second, third)
    elif len(match[3]) != 4:
        raise Invalid(f"{typed!r} is ambiguous without a four-digit year: {_ADVICE}")
    elif first > 12 or first == second:
        day = date(third, second, first)
    elif second > 12:
        day = date(third, first, second)
    else:
        one, other = date(third, first, second), date(third, second, first)
        raise Invalid(
            f"{typed!r} is ambiguous: it could be {one.day} {one:%B} or {other.day} {other:%B}; write {one} or {other}"
        )
    return day.isoformat() + match[4]


def _parse(spelt: str, typed: str) -> datetime:
    if re.match(r"\d{4}-?\d\d-?\d\d", spelt):
        try:
            return datetime.fromisoformat(spelt)
        except ValueError:
            pass

    from dateutil import parser

    def zone(name: str | None, offset: int | None) -> int | None:
        if offset is None and name:
            raise Invalid(f"the time zone in {typed!r} is ambiguous: write UTC or an offset such as -05:00")
        return offset

    # dateutil reads UTC+2 the POSIX way, as two hours behind.
    spelt = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", spelt, flags=re.IGNORECASE)
    with warnings.catch_warnings(action="ignore"):
        # A part that was not typed comes from the default, so two defaults give two answers.
        one, other = (
            parser.parse(spelt, default=default, tzinfos=zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        )
    if one != other or not _FOUR_DIGITS.search(spelt):
        raise Invalid(f"{typed!r} is incomplete: it needs a day, a month and a four-digit year; {_ADVICE}")
    if not re.match(r"\d{4}-?\d\d-?\d\d", spelt) and one.strftime("%b").lower() not in spelt.lower():
        raise Invalid(f"{typed!r} is ambiguous: {_ADVICE}")
    return one
