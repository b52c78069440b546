"""Whether a run of digits is a phone number. The less it looks like one, the more its context has to say so."""

import re
from itertools import pairwise

import phonenumbers

from subjectd.text.cues import Cue, phone_word_follows, phone_word_near

MOST_DIGITS = 15

_NORTH_AMERICAN = re.compile(r"(?:(?:00)?1[ .-]?)?\d{3}[ ./-]{1,3}\d{3}[ .-]{1,3}\d{4}")
_BRACKETED = re.compile(r"(?:\d{1,4}[ .-]?)?\((?!(?:19|20)\d\d\))\d[\d -]{0,5}\)")
_CHINESE_MOBILE = re.compile(r"1[3-9]\d{9}")
_DECIMAL = re.compile(r"\+?(?!0\d)\d+\.\d+")
_DOTTED_INTERNATIONAL = re.compile(r"\+\d{1,3}\.\d{9,12}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:\.\d{3})+|\+[\d.]+\.000|\+?[1-9]\d{0,2}(?: \d{3})* 000|\+?[1-9](?: \d{3})+")
_YEAR = re.compile(r"(?:19|20)\d\d")
_ZIP_PLUS_FOUR = re.compile(r"\d{5}-\d{4}")
_HOURS = re.compile(r"(?:[01]\d|2[0-4])(\.?)[0-5][05][ -]{1,3}(?:[01]\d|2[0-4])\1[0-5][05]")
_VERSION = re.compile(r"[1-9]\d?\.\d(?:\.\d+)+")
_UNIX_TIME = re.compile(r"1\d{9}")
_AMOUNTS = re.compile(r"(?:\d+ )*[1-9]\d*\.\d\d?(?:[ /-]{1,3}\d+(?:\.\d\d?)?)+")
_SSN_NEVER_ISSUED = re.compile(r"\d{3}-\d\d-\d{4}")
_SPACED_DATE = re.compile(r"[0-3]\d [0-3]\d (?:19|20)\d\d|(?:19|20)\d\d (?:0\d|1[0-2]) [0-3]\d")
_OTHER_SHAPES = (_SPACED_DATE, _ZIP_PLUS_FOUR, _HOURS, _VERSION, _AMOUNTS, _SSN_NEVER_ISSUED)
_STREET = re.compile(
    r" (?:[\w.'-]{1,20} ){0,3}(?:street|st|road|rd|avenue|ave|lane|drive|way|boulevard|blvd|rue|suite|apt)\b"
)


def is_phone(text: str, start: int, end: int, cue: Cue, *, extension: bool) -> bool:
    number = text[start:end]
    groups = re.findall(r"\d+", number)
    digits = "".join(groups)
    dialled = len(digits.removeprefix("00")) - number.count("(0)")
    if not 6 <= dialled <= MOST_DIGITS:
        return False
    if cue == ("phone", True):
        return True
    if _DECIMAL.fullmatch(number) and not (extension or _DOTTED_INTERNATIONAL.fullmatch(number)):
        return False
    if dialled < 7:
        return cue.topic == "phone" and len(groups) == 3
    if "+" in number:
        return (dialled >= 8 or len(groups) > 1) and not _THOUSANDS.fullmatch(number)
    if _BRACKETED.match(number):
        return True
    if cue.is_label:
        return False
    if extension or _NORTH_AMERICAN.fullmatch(number) or phone_word_follows(text, end):
        return True
    if _is_quantity(number, groups) or any(shape.fullmatch(number) for shape in _OTHER_SHAPES):
        return False
    if len(groups) > 1 and digits[0] == "0" and dialled >= 8 + any(map(_YEAR.fullmatch, groups)):
        return True
    if _STREET.match(text, end) and len(groups) <= 2:
        return False
    if cue.topic == "phone":
        return True
    if _has_phone_shape(number, groups):
        return cue.topic != "other" or len(groups) > 1
    if cue.topic or _UNIX_TIME.fullmatch(number) or len(groups[-1]) == 1:
        return False
    return (8 if len(groups) > 1 else 10) <= dialled <= 12 and phone_word_near(text, start, end)


def _is_quantity(number: str, groups: list[str]) -> bool:
    """A large amount, a list of years, a range between round numbers, or numbers that count up."""
    if len(groups) > 3 and all(int(after) - int(before) == 1 for before, after in pairwise(groups)):
        return True
    if _THOUSANDS.fullmatch(number) or all(_YEAR.fullmatch(group) for group in groups):
        return True
    is_range = len(groups) == 2 and groups[0].endswith("0") and groups[1].endswith(("00", "50"))
    return number[0] != "0" and (is_range or number.endswith("00000"))


def _has_phone_shape(number: str, groups: list[str]) -> bool:
    sizes = [len(group) for group in groups]
    if len(groups) == 1:
        if number[0] == "0":
            return 10 <= len(number) <= 14 and not number.startswith("000")
        if _CHINESE_MOBILE.fullmatch(number):
            return True
        return len(number) in (10, 11) and phonenumbers.is_valid_number(phonenumbers.parse(number, "US"))
    if len(groups) == 2:
        return number[0] != "1" and (
            sizes in ([5, 5], [3, 7]) or (sizes == [3, 4] and "-" in number and not _YEAR.fullmatch(groups[1]))
        )
    if _YEAR.fullmatch(groups[0]) or sizes == [4, 4, 4] or min(sizes[1:]) < 2 or max(sizes) > 7:
        return False
    return 8 <= sum(sizes) <= 12
