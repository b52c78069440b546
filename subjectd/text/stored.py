"""Finds subjects' stored values in text, however they are punctuated."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from datetime import date, datetime
from itertools import accumulate

import phonenumbers
from dateutil import parser

from subjectd.text.fold import LETTER, UNSPACED, Folded, fold
from subjectd.text.names import Names
from subjectd.text.screen import key_words

Stored = dict[str, dict[str, str]]
Owned = tuple[int, int, str]

_TOKEN = re.compile(rf"{LETTER}+|\d+|[{UNSPACED}]")
_SHORTEST = 3
_HEAD = 8
_WIDEST_GAP = 40
_NAME_FIELD = re.compile(
    r"(?:full|legal|first|given|middle|last|family|sur|maiden|nick|preferred|display|candidate|contact|[fl])name|"
    r"^names?$|^alias"
)
_PHONE_FIELD = re.compile("phone|mobile|cell|fax|^tel$")
_DATE_FIELD = re.compile("dob|birth|date")
_MONTHS = "january february march april may june july august september october november december"
_ABBREVIATIONS = {
    **{"street": "st", "avenue": "ave", "road": "rd", "drive": "dr", "lane": "ln", "boulevard": "blvd"},
    **{"court": "ct", "place": "pl", "apartment": "apt", "suite": "ste", "highway": "hwy"},
    **{"north": "n", "south": "s", "east": "e", "west": "w"},
}
_EXPANSIONS = {short: word for word, short in _ABBREVIATIONS.items()}


def find_names(folded: Folded, stored: Stored) -> Iterator[Owned]:
    known = {}
    for owner, fields in stored.items():
        parts = [value for field, value in fields.items() if _NAME_FIELD.search(_plain(field))]
        known[owner] = [*parts, " ".join(parts)] if len(parts) > 1 else parts
    names = Names(known)
    first_owners: dict[str, str] = {}
    for mention in names.find(folded):
        spelt = folded.text[mention.start : mention.end]
        if spelt not in first_owners:
            first_owners[spelt] = min(names.owners(folded, mention))
        yield mention.start, mention.end, first_owners[spelt]


def find_values(text: str, stored: Stored) -> Iterator[Owned]:
    """Compares letters and digits alone. A match starts and ends where a word or a number does."""
    values = _index(stored)
    if not values:
        return
    lengths: dict[str, set[int]] = {}
    for value in values:
        lengths.setdefault(value[:_HEAD], set()).add(len(value))
    head_sizes = {len(head) for head in lengths}
    openings = {head[:_SHORTEST] for head in lengths}
    spans = [token.span() for token in _TOKEN.finditer(text)]
    squashed = "".join(text[start:end] for start, end in spans)
    offsets = [0, *accumulate(end - start for start, end in spans)]
    resume = 0
    for first, at in enumerate(offsets):
        if first < resume or squashed[at : at + _SHORTEST] not in openings:
            continue
        sizes = {size for head in head_sizes for size in lengths.get(squashed[at : at + head], ())}
        for size in sorted(sizes, reverse=True):
            after = bisect_left(offsets, at + size)
            if after == len(offsets) or offsets[after] != at + size:
                continue
            owners = values.get(squashed[at : at + size])
            if not owners:
                continue
            owner = owners.get(()) or owners.get(tuple(end - start for start, end in spans[first:after]))
            start, end = spans[first][0], spans[after - 1][1]
            if owner and end - start <= _WIDEST_GAP * size:
                yield _with_opening(text, start, end), end, owner
                resume = after
                break


def _with_opening(text: str, start: int, end: int) -> int:
    """Take in the "+" or "(" with which a phone number begins."""
    if text[start].isdigit():
        start -= text.endswith("+", 0, start)
        start -= text.endswith("(", 0, start) and ")" in text[start:end]
    return start


def _plain(field: str) -> str:
    return "".join(key_words(field))


def _index(stored: Stored) -> dict[str, dict[tuple[int, ...], str]]:
    """Squashed spelling -> the lengths that its tokens must have, or () for any -> owner."""
    values: dict[str, dict[tuple[int, ...], str]] = {}
    for owner, fields in stored.items():
        for field, value in fields.items():
            is_date = bool(_DATE_FIELD.search(_plain(field).replace("candidate", "")))
            for spelling in _spellings(_plain(field), value, is_date):
                tokens = _TOKEN.findall(fold(spelling))
                squashed = "".join(tokens)
                if len(squashed) >= _SHORTEST:
                    # 1/2/90 is a date, and 12.90 is not.
                    shape = tuple(map(len, tokens)) if is_date and len(squashed) < 8 and squashed.isdigit() else ()
                    values.setdefault(squashed, {}).setdefault(shape, owner)
    return values


def _spellings(field: str, value: str, is_date: bool) -> Iterator[str]:
    if _NAME_FIELD.search(field):
        return
    yield value
    if _PHONE_FIELD.search(field):
        yield from _phone_spellings(value)
    elif "address" in field or "street" in field:
        yield from _address_spellings(value)
    elif is_date and (day := _read_date(value)):
        yield from _date_spellings(day)


def _phone_spellings(value: str) -> Iterator[str]:
    try:
        number = phonenumbers.parse(value, "US")
    except phonenumbers.NumberParseException:
        return
    # A number stored without its country still matches after any country code, once its trunk zero is off.
    national, country = str(number.national_number), number.country_code
    if len(national) >= 7:
        for prefix in ("", "0", f"{country}", f"{country}0", f"00{country}", f"00{country}0", f"011{country}"):
            yield prefix + national
        yield phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.NATIONAL)


def _address_spellings(value: str) -> Iterator[str]:
    lines = re.split("[,\n]", value, maxsplit=4)
    for count in range(1, len(lines) + 1):
        words = _TOKEN.findall(fold(" ".join(lines[:count])))
        # Without its last word, a whole address is one without the postal code.
        for kept in (words, words[:-1]) if count == len(lines) > 1 else (words,):
            if len(kept) >= 3 or (len(kept) == 2 and len("".join(kept)) >= 10):
                for table in ({}, _ABBREVIATIONS, _EXPANSIONS):
                    yield " ".join(table.get(word, word) for word in kept)


def _read_date(value: str) -> date | None:
    """None unless the value names a day, a month and a year: only then do two different defaults agree."""
    try:
        one, other = (
            parser.parse(value[:40], default=datetime(year, n, n), ignoretz=True) for year, n in ((4, 1), (8, 3))
        )
    except (ValueError, OverflowError):
        return None
    return one.date() if one == other else None


def _date_spellings(day: date) -> Iterator[str]:
    name = _MONTHS.split()[day.month - 1]
    ordinal = "th" if 11 <= day.day <= 13 else {1: "st", 2: "nd", 3: "rd"}.get(day.day % 10, "th")
    pairs = [(f"{day.day}", f"{day.month}"), (f"{day.day:02}", f"{day.month:02}")]
    for month in {name, name[:3], "sept" if day.month == 9 else name}:
        pairs += [(number, month) for number in (f"{day.day}", f"{day.day:02}", f"{day.day}{ordinal}")]
        yield f"{day.day}{ordinal} of {month} {day.year}"
    for number, month in pairs:
        yield f"{day.year} {month} {number}"
        for year in (f"{day.year}", f"{day.year % 100:02}"):
            yield f"{month} {number} {year}"
            yield f"{number} {month} {year}"
    yield f"{day.year}年{day.month}月{day.day}日"
