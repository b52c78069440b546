"""Measuring, wrapping and drawing any text. Nothing is read as markup, and no character is dropped."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from typing import NamedTuple

from fpdf import FPDF

from subjectd.evidence.pdf.fonts import Face, Fonts

Colour = tuple[int, int, int]

# What the first font of every face has, and needs no shaping.
PLAIN = re.compile("[ -~¡-¬®-ÿ“”•—]*")
# Controls, direction overrides, surrogates, private and unassigned characters, and line separators.
UNSEEN_CATEGORIES = {"Cc", "Cf", "Cs", "Co", "Cn", "Zl", "Zp"}
# Fillers and variation selectors count as letters or marks, and print as nothing.
UNSEEN = re.compile("[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]")
# Combining marks, and the scripts whose letters join or change places.
SHAPED = re.compile("[\u0300-\u036f\u0483-\u0489\u0590-\u1cff\u1dc0-\u1dff\u3099\u309a\ua800-\uabff\ufb1d-\ufefc]")
# Over one letter for each character (see _direction): a right-to-left stretch, with the numbers that follow it.
RIGHT_TO_LEFT = re.compile(r"R(?:[^L]*[RD])?")
NUMBER = re.compile(r"D+(?:SD+)*")


class Style(NamedTuple):
    size: float
    face: Face = "regular"
    colour: Colour = (26, 26, 26)

    @property
    def leading(self) -> float:
        return self.size * 1.38


class Run(NamedTuple):
    """Text in one font and one direction."""

    text: str
    family: str
    backwards: bool = False

    @property
    def shaped(self) -> bool:
        return self.backwards or bool(SHAPED.search(self.text))


def code_point(character: str) -> str:
    return f"U+{ord(character):04X}"


def _clusters(text: str) -> Iterator[str]:
    """Each character with the marks that sit on it."""
    start = 0
    for at in range(1, len(text) + 1):
        if at == len(text) or not unicodedata.category(text[at]).startswith("M"):
            yield text[start:at]
            start = at


@cache
def _direction(character: str) -> str:
    """L or R for a letter, D for a digit, S for what may stand within a number, ( or ) for a bracket, else N."""
    if bracket := {"Ps": "(", "Pe": ")"}.get(unicodedata.category(character)):
        return bracket
    kinds = {"L": "L", "R": "R", "AL": "R", "EN": "D", "AN": "D", "CS": "S", "ES": "S"}
    return kinds.get(unicodedata.bidirectional(character), "N")


def _stretches(line: str) -> Iterator[tuple[list[str], bool]]:
    """The line's clusters in stretches of one direction, from left to right, each with whether it runs backwards.

    fpdf2's own reordering misplaces a number after right-to-left text, so it is given one direction at a time.
    """
    clusters = list(_clusters(line))
    kinds = "".join(_direction(cluster[0]) for cluster in clusters)
    done = 0
    for stretch in RIGHT_TO_LEFT.finditer(kinds):
        yield clusters[done : stretch.start()], False
        # A bracket that opens within the stretch closes within it.
        closes = stretch[0].count("(") > stretch[0].count(")") and kinds.startswith(")", stretch.end())
        done = end = stretch.end() + closes
        for number in reversed(list(NUMBER.finditer(kinds, *stretch.span()))):
            yield clusters[number.end() : end], True
            yield clusters[number.start() : number.end()], False
            end = number.start()
        yield clusters[stretch.start() : end], True
    yield clusters[done:], False


class Typesetter:
    def __init__(self, pdf: FPDF, fonts: Fonts) -> None:
        self._pdf = pdf
        self._fonts = fonts
        self._font = ("", 0.0)
        self._main = cache(fonts.main)
        self._marked_word = cache(self._marked)
        self._word_width = cache(self._measure)
        self._run_width = cache(self._measure_run)

    def wrap(self, text: str, style: Style, width: float) -> list[str]:
        """Lines that fit `width`, ready to draw. What cannot be shown is spelt as its code point, as in [U+202E]."""
        room = width / style.size
        if PLAIN.fullmatch(text):
            return [text] if self._word_width(text, style.face) <= room else self._fill(text, style.face, room)
        parts = re.split("(?<=\n)(?=.)", text, flags=re.DOTALL)
        marked = (" ".join(self._marked_word(word, style.face) for word in part.split(" ")) for part in parts)
        return [line for part in marked for line in self._fill(part, style.face, room)]

    def width(self, line: str, style: Style) -> float:
        return self._measure(line, style.face) * style.size

    def draw(self, x: float, baseline: float, line: str, style: Style) -> None:
        """Draw one of the lines that `wrap` gave."""
        if PLAIN.fullmatch(line):
            self._use(self._main(style.face), style.size)
            self._pdf.text(x, baseline, line)
            return
        for run in self._runs(line, style.face):
            width = self._run_width(run) * style.size
            self._use(run.family, style.size)
            if run.shaped:
                self._draw_shaped(x, baseline, run, style.size)
            else:
                self._pdf.text(x, baseline, run.text)
            x += width

    def _marked(self, text: str, face: Face) -> str:
        def drawable(part: str) -> bool:
            unseen = unicodedata.category(part[0]) in UNSEEN_CATEGORIES or UNSEEN.search(part)
            return not unseen and self._fonts.covering(part, face) is not None

        def spelt(cluster: str) -> str:
            base = cluster[0] if drawable(cluster[0]) else f"[{code_point(cluster[0])}]"
            return base + "".join(f"[{code_point(mark)}]" for mark in cluster[1:])

        # Marks piled higher than any language needs would print over the lines above.
        return "".join(part if len(part) <= 5 and drawable(part) else spelt(part) for part in _clusters(text))

    def _fill(self, text: str, face: Face, room: float) -> list[str]:
        space = self._word_width(" ", face)
        lines: list[str] = []
        words: list[str] = []
        used = -space
        for word in text.split(" "):
            width = self._word_width(word, face)
            if words and used + space + width > room:
                lines.append(" ".join(words))
                words, used = [], -space
            if width > room:
                *full, word = self._pieces(word, face, room)
                lines += full
                width = self._word_width(word, face)
            words.append(word)
            used += space + width
        return [*lines, " ".join(words)]

    def _pieces(self, word: str, face: Face, room: float) -> list[str]:
        """Break a word that is wider than a line. No hyphen is added, for it would read as part of the value."""
        pieces, used = [""], 0.0
        for cluster in word if PLAIN.fullmatch(word) else _clusters(word):
            width = self._word_width(cluster, face)
            if pieces[-1] and used + width > room:
                pieces.append("")
                used = 0.0
            pieces[-1] += cluster
            used += width
        return pieces

    def _runs(self, line: str, face: Face) -> list[Run]:
        runs = []
        for clusters, backwards in _stretches(line):
            families = [self._fonts.covering(cluster, face) or self._main(face) for cluster in clusters]
            # A space stays in the font before it, so that a sentence is shaped at once and not word by word.
            for at in range(1, len(clusters)):
                if clusters[at] == " " and ord(" ") in self._fonts.advances(families[at - 1]):
                    families[at] = families[at - 1]
            stretch = [
                Run("".join(cluster for _, cluster in pairs), family, backwards)
                for family, pairs in groupby(zip(families, clusters, strict=True), key=lambda pair: pair[0])
            ]
            runs += stretch[::-1] if backwards else stretch
        return runs

    def _measure(self, text: str, face: Face) -> float:
        """The width at size 1."""
        if PLAIN.fullmatch(text):
            return self._measure_run(Run(text, self._main(face)))
        return sum(map(self._run_width, self._runs(text, face)))

    def _measure_run(self, run: Run) -> float:
        if not run.shaped:
            return sum(map(self._fonts.advances(run.family).__getitem__, map(ord, run.text))) / 1000
        self._use(run.family, 10)
        with self._shaping(run):
            return self._pdf.get_string_width(run.text) / 10

    def _draw_shaped(self, x: float, baseline: float, run: Run, size: float) -> None:
        # A cell puts its baseline four fifths of the way down.
        self._pdf.set_xy(x, baseline - 0.8 * size)
        # Shaping reorders and merges letters, so the original goes along for searching and copying. Viewers reverse
        # right-to-left text by themselves. fpdf2 has no public call for this.
        actual = "" if run.backwards else f"/ActualText <FEFF{run.text.encode('utf-16be').hex()}>"
        self._pdf._out(f"/Span <<{actual}>> BDC")
        with self._shaping(run):
            self._pdf.cell(w=self._pdf.w, h=size, text=run.text)
        self._pdf._out("EMC")

    @contextmanager
    def _shaping(self, run: Run) -> Iterator[None]:
        self._pdf.set_text_shaping(True, direction="rtl" if run.backwards else "ltr")
        yield
        self._pdf.set_text_shaping(False)

    def _use(self, family: str, size: float) -> None:
        if self._font != (family, size):
            self._font = (family, size)
            self._pdf.set_font(family, size=size)
