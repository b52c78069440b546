"""Finds e-mail addresses, SSNs, payment cards and phone numbers in folded text.

Time is linear: an unbounded repetition is possessive and starts only at the beginning of its run, and every look at
the context has a fixed width.
"""

import re
from collections.abc import Iterator

from subjectd.text.cues import Cue, cue_before, phone_word_follows
from subjectd.text.fold import LETTER, UNSPACED
from subjectd.text.phones import MOST_DIGITS, is_phone

Found = tuple[int, int, str]

_ALNUM = rf"[^\W_{UNSPACED}]"
_LOCAL = rf"(?:{_ALNUM}|[_.+'-]|%(?!40))"
_AT = r"(?:@|%40| ?[\[({]at[\])}] ?)"
_DOT = r"(?:\.| ?[\[({]dot[\])}] ?)"
_EMAIL = re.compile(
    rf"(?:(?<!{_LOCAL})[_.+'-]*+(?P<local>{_LOCAL}++)|(?<![{UNSPACED}])[{UNSPACED}]++){_AT}"
    rf"(?:(?:{_ALNUM}|-){{1,63}}+{_DOT}|[{UNSPACED}]{{1,63}}+\.){{1,8}}"
    rf"(?!(?:png|jpe?g|gif|svg|webp)\b)(?:xn--[a-z0-9]++|{LETTER}{{2,24}}+|[{UNSPACED}]{{2,3}})"
)
_ESCAPE = re.compile(r"\\[nrt]|%20")

_DAY, _MONTH, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])", r"(?:19|20)\d\d"
_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_UNIT = r"(?:[€£%]|(?:usd|eur|euros?|gbp|chf|dollars|bytes|kb|mb|ms|km|kg|miles|units)\b)"
# Blanked before the search, so that they are neither taken for a number nor joined to their neighbour.
_SOMETHING_ELSE = re.compile(
    rf"""
    \b[0-9a-f]{{8}}(?:-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}\b                            # UUID
    | \b(?!cc|no|nr)[a-z]{{2}}\d\d(?:\ [a-z0-9]{{4}})(?:\ \d{{4}}){{2,6}}(?:\ \d{{1,3}}\b)?    # IBAN in groups
    | \b[a-z]{{2}}\d\d[a-z]{{4}}\d{{10,24}}\b                                           # IBAN with a bank's letters
    | [$€£¥₹]\ ?\d{{1,9}}(?:[,.]\d{{2,3}}){{0,4}}(?![\d])                              # money
    | (?<![\d+])(?<!\d[./-])(?<!\+\d\ )(?<!\+\d\d\ )(?=\d)(?:
        {_YEAR}(?P<a>[./-]){_MONTH}(?P=a){_DAY}
        | {_DAY}(?P<b>[./-]){_DAY}(?P=b){_YEAR}
        | {_DAY}/{_DAY}/\d\d
        | {_OCTET}(?:\.{_OCTET}){{3}}(?::\d{{1,5}}|/\d\d?)?
      )(?:-{_DAY}[./]{_DAY}[./]{_YEAR}|-{_YEAR}[./]{_MONTH}[./]{_DAY})?(?!\d|[./-]\d{{1,3}}(?![\d./-]))
    | (?<!\d)\d\d?:[0-5]\d(?::[0-5]\d(?:[.,]\d{{1,9}})?)?(?:\ ?[+-]\d\d:?[03]0(?![\d\ -]\d))?(?!\d)  # time
    """,
    re.VERBOSE,
)
_UNIT_AFTER = re.compile(rf"(?:,\d\d)? ?{_UNIT}")

_BRACKETS = r"\( ?\+?\d{1,5}(?:[ -]\d{1,4})? ?\)"
_CHAIN = re.compile(
    rf"(?:\+ ?)?(?:{_BRACKETS}[ .-]{{0,3}}){{0,2}}\d++(?:(?:[ .-]?{_BRACKETS}[ .-]{{0,3}}| ?[/-] ?|\.| {{1,2}})\d++)*+"
)
_BREAK = re.compile(r" ?/ ?| - | ++")
_EXTENSION = re.compile(r",? ?\(?(?:x|ext|extn|extension|poste|ramal|доб|#)[.:=]? ?\d{1,6}(?!\d)")
_GLUED_BEFORE = re.compile(rf"{LETTER}[/-]?$")
_GLUED_AFTER = re.compile(rf"{LETTER}|-{LETTER}{{0,3}}\d")
_SSN = re.compile(r"\d{3}( ?[ .-] ?)\d\d\1\d{4}")
_SWISS_SSN = re.compile(r"756\.\d{4}\.\d{4}\.\d\d")
_NEVER_ISSUED = re.compile(r"000|666|\d{3}\D+00|.*0000$")
_UNMISTAKABLE = re.compile(
    r"(?<![\d+.-])(?:\d{3}-\d\d-\d{4}|(?:\(\d{3}\) ?|\d{3}[ .-])\d{3}[.-]\d{4}|\+\d(?:[ ().-]{0,3}\d){7,13}|"
    r"0[1-9](?:\d \d{4} \d{4}|\d{1,2} \d{3} \d{4}|\d{3} \d{6}|(?: \d\d){4}))(?![.-]?\d)"
)
_ONE_SEPARATOR = re.compile(r"\d++(?:([ .-]{1,3})\d++(?:\1\d++)*+)?")
_PRINTED_CARD = re.compile(r"(?<![\d+])(?=([2-6]\d{3}(?:[\s-]{1,2}\d{4}){3}|3\d{3}[\s-]\d{6}[\s-]\d{4,5})(?!\d))")
_ISSUED_CARD = re.compile(r"3\d{13,15}|[2456]\d{15}")
_DOTTED_CARD = re.compile(r"\d{4}(?:\.\d{4,6}){2,3}(?:\.\d{1,3})?")
_IMEI = re.compile(r"\d\d-\d{6}-\d{6}-\d")
_THREE_THREE_FOUR = re.compile(r"(?:\+?1 )?\(?\d{3}\)? \d{3} \d{4}")
_LIST_GAP = re.compile(r"[\"']?(?: ?[,;/|]\s{0,12}|,? (?:or|and|ou|oder|o) )[\"']?")
_PERSONAL_ID = re.compile(r"(?:\b|(?<=_))(?:id|identifi[a-z]+|tax)(?![a-z])")
_NOT_SSN = (Cue("phone", True), Cue("other", True))
_DOUBLED = str.maketrans("0123456789", "0246813579")


def find_patterns(text: str) -> Iterator[Found]:
    """Spans with their kinds, in no order. They may overlap."""
    if any(sign in text for sign in ("@", "%40", "at]", "at)", "at}")):
        for email in _EMAIL.finditer(text):
            yield max(email.start(), email.start("local")), email.end(), "email"
    text = _ESCAPE.sub(lambda escape: "\n" * len(escape[0]), text)
    text = _SOMETHING_ELSE.sub(_blank, text)
    for card in _PRINTED_CARD.finditer(text):
        if passes_luhn(_digits(card[1])):
            yield *card.span(1), "card"
    last: Found | None = None
    for chain in _CHAIN.finditer(text):
        if len(chain[0]) >= 6:
            for found in _read_chain(text, *chain.span(), last):
                yield (last := found)


def passes_luhn(digits: str) -> bool:
    return sum(map(int, digits[-1::-2] + digits[-2::-2].translate(_DOUBLED))) % 10 == 0


def _blank(match: re.Match[str]) -> str:
    return "\0" * len(match[0])


def _digits(number: str) -> str:
    return "".join(filter(str.isdigit, number))


def _read_chain(text: str, start: int, end: int, last: Found | None) -> Iterator[Found]:
    """A chain is digits joined by separators. It may hold one number or several."""
    pieces = list(_pieces(text, start, end))
    if len(pieces) > 1 and _is_card(text[start:end], cue_before(text, start)):
        yield start, end, "card"
        return
    for piece in pieces:
        found = _classify(text, *piece, last)
        if found:
            yield (last := found)
        elif " " in text[slice(*piece)]:
            yield from _unmistakable(text, *piece)


def _unmistakable(text: str, start: int, end: int) -> Iterator[Found]:
    """What can still be told in a piece that is nothing as a whole, because other numbers stand beside it."""
    for match in _UNMISTAKABLE.finditer(text, start, end):
        if match.span() != (start, end) and (found := _classify(text, *match.span(), None)):
            yield found


def _pieces(text: str, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Cut a chain at the spaces and slashes where one number seems to end and another to begin."""
    breaks = [gap.span() for gap in _BREAK.finditer(text, start, end)]
    starts, ends = [start, *(after for _, after in breaks)], [*(before for before, _ in breaks), end]
    words = [text[begin:stop] for begin, stop in zip(starts, ends, strict=True)]
    counts = [len(_digits(word)) for word in words]
    had, left = 0, sum(counts)
    for index, word in enumerate(words[:-1]):
        had, left = had + counts[index], left - counts[index]
        following, gap = words[index + 1], text[slice(*breaks[index])]
        international = text.startswith(("+", "(+", "00"), start)
        prefix = international or text[start] in "(0" or word.endswith(")") or (had == 1 and word in "178")
        if (
            (had >= 10 + international and len(word) >= 7 and word[-4:].isdigit())
            or (had >= 7 and left >= 7 and gap.strip())
            or (had == counts[index] >= 7 and not prefix)
            or (counts[index + 1] >= 9 and (had >= 7 or not prefix))
            or (had >= 9 + 2 * international and left >= 9 and following[0] in ("0(" if prefix else "("))
            or (had in (10, 11) and _THREE_THREE_FOUR.fullmatch(text, start, ends[index]))
        ):
            yield start, ends[index]
            start, had = starts[index + 1], 0
    yield start, end


def _classify(text: str, start: int, end: int, last: Found | None) -> Found | None:
    number = text[start:end]
    digits = _digits(number)
    if not 6 <= len(digits) <= 19:
        return None
    cue = cue_before(text, start)
    if last and last[2] != "card" and _LIST_GAP.fullmatch(text, last[1], start) and cue.topic is None:
        cue = Cue("phone" if last[2] == "phone" else "ssn")
    extension = _EXTENSION.match(text, end)
    labelled = cue.is_label and cue.topic != "other"
    glued_before = number[0].isdigit() and _GLUED_BEFORE.search(text, max(0, start - 2), start)
    glued_after = not extension and _GLUED_AFTER.match(text, end) and not phone_word_follows(text, end)
    if (glued_before or glued_after) and not labelled:
        return (start, end, "card") if _ISSUED_CARD.fullmatch(number) and passes_luhn(number) else None
    # An SSN often serves as a person's id or tax number, so those labels do not spare one.
    personal = cue.topic == "other" and _PERSONAL_ID.search(text, max(0, start - 30), start)
    if _is_ssn(number, Cue(None) if personal else cue):
        return start, end, "ssn"
    if _is_card(number, cue):
        return start, end, "card"
    if (labelled or not _UNIT_AFTER.match(text, end)) and is_phone(text, start, end, cue, extension=bool(extension)):
        if extension:
            end = extension.end() + ("(" in extension[0] and text.startswith(")", extension.end()))
        return start, end, "phone"
    return None


def _is_card(number: str, cue: Cue) -> bool:
    digits = _digits(number)
    if not (12 <= len(digits) <= 19 and _ONE_SEPARATOR.fullmatch(number) and passes_luhn(digits)):
        return False
    if "." in number and not _DOTTED_CARD.fullmatch(number):
        return False
    if cue.topic == "card" or (_ISSUED_CARD.fullmatch(digits) and len(digits) == 16):
        return True
    if _IMEI.fullmatch(number) or (cue == ("phone", True) and len(digits) <= MOST_DIGITS):
        return False
    if digits[0] == "0":
        return digits[1] != "0" and len(re.split("[ .-]", number)[0]) in (4, len(number)) and cue.topic is None
    # One in ten of all long numbers passes Luhn, so a label such as "order" counts unless a card issuer has the prefix.
    return cue != ("other", True) or (digits[0] in "3456" and number[:4].isdigit())


def _is_ssn(number: str, cue: Cue) -> bool:
    size = len(_digits(number))
    if _SWISS_SSN.fullmatch(number):
        return True
    if cue.topic == "ssn" and number[0].isdigit() and (size == 9 or (cue.is_label and 8 <= size <= 15)):
        return True
    return bool(_SSN.fullmatch(number)) and not _NEVER_ISSUED.match(number) and cue not in _NOT_SSN
