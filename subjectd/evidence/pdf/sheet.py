"""Flowing headings, paragraphs and tables down US Letter pages.

fpdf2's own tables are too slow for ten thousand rows, and refuse a row that is taller than a page.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, groupby
from typing import NamedTuple

from fpdf import FPDF
from fpdf.drawing_primitives import DeviceRGB

from subjectd.evidence.pdf.text import Colour, Style, Typesetter

LEFT, WIDTH, TOP, BOTTOM = 60.0, 492.0, 66.0, 728.0
PAD, GUTTER = 2.5, 8.0

NAVY: Colour = (27, 47, 78)
GREY: Colour = (88, 94, 102)
RULE: Colour = (205, 209, 214)
TINT: Colour = (238, 240, 243)
RED: Colour = (158, 22, 22)
WHITE: Colour = (255, 255, 255)

BODY = Style(9.5)
STRONG = Style(9.5, "bold")
ALERT = Style(9.5, "bold", RED)
NOTE = Style(8, colour=GREY)
CELL = Style(8)
CELL_ALERT = Style(8, "bold", RED)
LABEL = Style(8, "bold", GREY)
CODE = Style(8, "mono")
HEADING = Style(13, "bold", NAVY)
SUBHEADING = Style(10, "bold", NAVY)


class Text(NamedTuple):
    text: str
    style: Style


Cell = str | Text
Wrapped = list[tuple[list[str], Style]]


class Line(NamedTuple):
    x: float
    baseline: float
    text: str
    style: Style


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    colour: Colour


@dataclass
class Page:
    boxes: list[Box]
    lines: list[Line]
    bookmarks: list[str]
    end: float = BOTTOM


class Sheet:
    """Lays out every page first and paints afterwards, when the number of pages is known."""

    def __init__(self, typesetter: Typesetter) -> None:
        self._type = typesetter
        self._pages = [Page([], [], [])]
        self.y = TOP

    def new_page(self) -> None:
        self._pages[-1].end = self.y
        self._pages.append(Page([], [], []))
        self.y = TOP

    def need(self, height: float) -> bool:
        """Turn the page unless `height` fits on this one. Says whether it did."""
        full = self.y + height > BOTTOM and self.y > TOP
        if full:
            self.new_page()
        return full

    def box(self, x: float, y: float, width: float, height: float, colour: Colour) -> None:
        self._pages[-1].boxes.append(Box(x, y, width, height, colour))

    def place(self, x: float, y: float, line: str, style: Style) -> None:
        """Put one wrapped line, or words of our own, with its top at `y`."""
        if line:
            self._pages[-1].lines.append(Line(x, y + style.size * 1.05, line, style))

    def bookmark(self, title: str) -> None:
        self._pages[-1].bookmarks.append(title)

    def contents(self) -> None:
        """List the sections on page one, if there is room. Call it once all are laid out."""
        entries = [(title, number) for number, page in enumerate(self._pages, 1) for title in page.bookmarks][1:]
        first = self._pages[0]
        y = first.end + 18
        if y + (len(entries) + 1) * 15 > BOTTOM:
            return
        first.lines.append(Line(LEFT, y, "Contents", SUBHEADING))
        for title, number in entries:
            y += 15
            folio = f"page {number:,}"
            first.lines.append(Line(LEFT, y, title, BODY))
            first.lines.append(Line(LEFT + WIDTH - self._type.width(folio, BODY), y, folio, BODY))
            first.boxes.append(Box(LEFT, y + 4, WIDTH, 0.4, RULE))

    def heading(self, title: str) -> None:
        self.need(130)
        self.y += 18 if self.y > TOP else 0
        self.bookmark(title)
        self.paragraph(title, HEADING, after=2)
        self.box(LEFT, self.y, WIDTH, 0.8, NAVY)
        self.y += 7

    def subheading(self, title: str, keep: float = 50) -> None:
        self.need(keep + 24)
        self.y += 7
        self.paragraph(title, SUBHEADING, after=3)

    def paragraph(self, text: str, style: Style = BODY, *, after: float = 6, bullet: str = "") -> None:
        indent = 16 if bullet else 0
        for at, line in enumerate(self._type.wrap(text, style, WIDTH - indent)):
            self.need(style.leading)
            self.place(LEFT, self.y, "" if at else bullet, style)
            self.place(LEFT + indent, self.y, line, style)
            self.y += style.leading
        self.y += after

    def banner(self, texts: Sequence[Text], fill: Colour, edge: Colour) -> None:
        """A few short lines in a coloured box."""
        lines = [(line, style) for text, style in texts for line in self._type.wrap(text, style, WIDTH - 28)]
        height = sum(style.leading for _, style in lines) + 18
        self.need(height)
        self.box(LEFT, self.y, WIDTH, height, fill)
        self.box(LEFT, self.y, 4, height, edge)
        y = self.y + 9
        for line, style in lines:
            self.place(LEFT + 15, y, line, style)
            y += style.leading
        self.y += height + 8

    def table(self, columns: dict[str, float], rows: Iterable[Sequence[Cell]]) -> None:
        """`columns` maps each title to its share of the width. The titles are repeated on each page."""
        widths = [share * WIDTH / sum(columns.values()) for share in columns.values()]
        titles = self._wrap([Text(title, LABEL) for title in columns], widths, CELL)
        self.need(60)
        self._titles(titles, widths)
        for row in rows:
            self._row(self._wrap(row, widths, CELL), widths, titles)
        self.y += 8

    def facts(self, rows: Iterable[tuple[str, Cell]], style: Style = CELL, title: str = "") -> None:
        """A label and its value on each row, under a title that is repeated if the page turns."""
        widths = [118, WIDTH - 118]
        label = Style(style.size, "bold", GREY)
        titles = self._wrap([Text(title, Style(style.size, "bold", NAVY))], [WIDTH], style) if title else None
        if titles:
            self.need(70)
            self._titles(titles, widths)
        for name, value in rows:
            self._row(self._wrap([Text(name, label), value], widths, style), widths, titles)
        self.y += 8

    def bar(self, label: str, share: float, colour: Colour, caption: str, limit: float | None) -> None:
        """One bar of a chart that runs from 0 to 1, with a tick at `limit`."""
        lines = self._type.wrap(label, CELL, 140)
        self.need(CELL.leading * min(len(lines), 8) + 4)
        left, length = LEFT + 150, 230
        self.box(left, self.y + 1, length, 10, TINT)
        self.box(left, self.y + 1, length * share, 10, colour)
        if limit is not None:
            self.box(left + length * limit - 1, self.y + 1, 2, 10, WHITE)
            self.box(left + length * limit - 0.4, self.y - 1.5, 0.8, 15, CELL.colour)
        self.place(left + length + 8, self.y, caption, CELL)
        for line in lines:
            self.need(CELL.leading)
            self.place(LEFT + 3, self.y, line, CELL)
            self.y += CELL.leading
        self.y += 4

    def _wrap(self, row: Sequence[Cell], widths: Sequence[float], style: Style) -> Wrapped:
        texts = (Text(cell, style) if isinstance(cell, str) else cell for cell in row)
        return [
            (self._type.wrap(text, own, width - GUTTER), own) for (text, own), width in zip(texts, widths, strict=True)
        ]

    def _titles(self, titles: Wrapped, widths: Sequence[float]) -> None:
        self.box(LEFT, self.y, WIDTH, max(len(lines) * style.leading for lines, style in titles) + 2 * PAD, TINT)
        self._row(titles, widths, None)

    def _row(self, cells: Wrapped, widths: Sequence[float], titles: Wrapped | None) -> None:
        """A short row stays whole. A tall one goes on over as many pages as it takes."""
        leading = max(style.leading for _, style in cells)
        count = max(len(lines) for lines, _ in cells)
        lefts = list(accumulate(widths, initial=LEFT + 3))
        done = 0
        while done < count:
            if self.need(leading * min(count - done, 8) + 2 * PAD) and titles:
                self._titles(titles, widths)
            fitting = max(1, min(count - done, int((BOTTOM - self.y - 2 * PAD) / leading)))
            # Cell by cell, so that copied text keeps its order.
            for x, (lines, style) in zip(lefts, cells, strict=False):
                for at, line in enumerate(lines[done : done + fitting]):
                    self.place(x, self.y + PAD + at * leading, line, style)
            self.y += fitting * leading
            done += fitting
        self.y += 2 * PAD
        self.box(LEFT, self.y - 0.2, WIDTH, 0.4, RULE)

    def paint(self, pdf: FPDF, header: str, status: Text, footer: str) -> None:
        """Draw the pages. `header` and `status` stand at the top of each, and `footer` at its foot."""
        heads = self._type.wrap(header, NOTE, WIDTH - 125)
        for number, page in enumerate(self._pages, 1):
            pdf.add_page()
            for title in page.bookmarks:
                pdf.start_section(title)
            folio = f"Page {number:,} of {len(self._pages):,}"
            lines = [
                *(Line(LEFT, 44 - NOTE.leading * (len(heads) - at), line, NOTE) for at, line in enumerate(heads, 1)),
                Line(LEFT + WIDTH - self._type.width(*status), 44, *status),
                *page.lines,
                Line(LEFT, 756, footer, NOTE),
                Line(LEFT + WIDTH - self._type.width(folio, NOTE), 756, folio, NOTE),
            ]
            self._paint(pdf, [Box(LEFT, 50, WIDTH, 0.4, RULE), Box(LEFT, 742, WIDTH, 0.4, RULE), *page.boxes], lines)

    def _paint(self, pdf: FPDF, boxes: list[Box], lines: list[Line]) -> None:
        for colour, same in groupby(boxes, key=lambda box: box.colour):
            pdf.set_fill_color(_ink(colour))
            for box in same:
                pdf.rect(box.x, box.y, box.width, box.height, style="F")
        # fpdf2 spells out a line's colour only where it differs from the fill, so the fill is the usual one.
        pdf.set_fill_color(_ink(BODY.colour))
        for line in lines:
            pdf.text_color = _ink(line.style.colour)
            self._type.draw(*line)


@cache
def _ink(colour: Colour) -> DeviceRGB:
    red, green, blue = colour
    return DeviceRGB(red / 255, green / 255, blue / 255)
