"""One spelling for text that people type in many: no case, accents, invisible characters or typographic variants."""

import unicodedata
from array import array
from bisect import bisect_left, bisect_right
from itertools import accumulate

# Scripts that put no space between words, or glue particles to names: Thai, Lao, Burmese, Hangul, Khmer, kana, Han.
UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1100-\u11ff\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\U00020000-\U000323af"
LETTER = rf"[^\W\d_{UNSPACED}]"

_UNDECOMPOSED = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe", "þ": "th", "−": "-"}
    | dict.fromkeys("’‘ʼʻ`", "'")
)
_CACHED_CHARACTERS = 65_536


def _fold_character(char: str) -> str:
    category = unicodedata.category(char)
    if category == "Nd":
        return str(unicodedata.decimal(char))
    if category == "Pd":
        return "-"
    if category in ("No", "So"):
        # Left alone, so that a footnote mark or ™ does not become part of the number or word before it.
        return "*"
    parts = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", char).casefold())
    kept = (part for part in parts if unicodedata.category(part) not in ("Mn", "Mc", "Me", "Cf"))
    return "".join(kept).translate(_UNDECOMPOSED)


class _Table(dict[int, str]):
    def __missing__(self, code: int) -> str:
        if len(self) >= _CACHED_CHARACTERS:
            self.clear()
        self[code] = folded = _fold_character(chr(code))
        return folded


_TABLE = _Table()


def fold(text: str) -> str:
    return text.translate(_TABLE)


class Folded:
    """Folded text that can say where each of its spans lies in the source."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.text = fold(source)
        self._ends: array[int] | None = None

    def locate(self, start: int, end: int) -> tuple[int, int]:
        """The source span, with the accents that trail its last letter."""
        if self.source.isascii():
            return start, end
        if self._ends is None:
            self._ends = array("q", accumulate(len(_TABLE[ord(char)]) for char in self.source))
        last = self._ends[bisect_left(self._ends, end)]
        return bisect_right(self._ends, start), bisect_right(self._ends, last)

    def original(self, start: int, end: int) -> str:
        start, end = self.locate(start, end)
        return self.source[start:end]
