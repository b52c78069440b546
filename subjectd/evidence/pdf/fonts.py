"""Which font draws which character. Fonts come from Python packages, then from the system if it has any."""

import logging
from collections.abc import Iterator
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Literal

import noto_cjk_sans_otc  # type: ignore[import-untyped]
import pymupdf_fonts  # type: ignore[import-untyped]
from fontTools.ttLib import TTFont, TTLibError  # type: ignore[import-untyped]
from fpdf import FPDF
from fpdf.fonts import TTFFont

Face = Literal["regular", "bold", "mono"]

# Names in pymupdf-fonts. Noto Sans has Latin, Greek and Cyrillic; FiraGO adds Arabic, Hebrew, Devanagari, Thai and
# Georgian.
PACKAGED: dict[Face, tuple[str, ...]] = {
    "regular": ("notos", "figo"),
    "bold": ("notosbo", "figbo"),
    "mono": ("cascadia", "notos", "figo"),
}
CJK = Path(str(noto_cjk_sans_otc.FONT_PATH))
SYSTEM_FOLDER = Path("/usr/share/fonts")
SYSTEM_PATTERNS = ("NotoSans*-Regular.ttf", "DejaVuSans.ttf")

# It warns of harmless quirks in the fonts, once for each document.
logging.getLogger("fontTools").setLevel(logging.ERROR)


class Fonts:
    """The fonts of one document. Each is added when first needed, and only then embedded."""

    def __init__(self, pdf: FPDF, scratch: Path, system_folder: Path) -> None:
        self._pdf = pdf
        self._scratch = scratch
        self._system = [path for pattern in SYSTEM_PATTERNS for path in sorted(system_folder.rglob(pattern))]
        self._chosen: dict[tuple[str, Face], str | None] = {}

    def covering(self, characters: str, face: Face) -> str | None:
        """The family of the first font that has all of `characters`."""
        if (characters, face) not in self._chosen:
            wanted = set(map(ord, characters))
            path = next((path for path, known in self._candidates(face) if wanted <= known), None)
            self._chosen[characters, face] = self._add(path) if path else None
        return self._chosen[characters, face]

    def main(self, face: Face) -> str:
        return self._add(self._unpacked(PACKAGED[face][0]))

    def advances(self, family: str) -> dict[int, float]:
        """Each character's width, in thousandths of the font's size."""
        font = self._pdf.fonts[family]
        assert isinstance(font, TTFFont)
        return font.cw

    def _candidates(self, face: Face) -> Iterator[tuple[Path, frozenset[int]]]:
        for name in PACKAGED[face]:
            yield self._unpacked(name), _packaged_characters(name)
        for path in (CJK, *self._system):
            yield path, _characters(path)

    def _unpacked(self, name: str) -> Path:
        """The package holds bytes, and fpdf2 reads only files."""
        path = self._scratch / f"{name}.ttf"
        if not path.exists():
            path.write_bytes(pymupdf_fonts.myfont(name))
        return path

    def _add(self, path: Path) -> str:
        family = path.stem.lower()
        if family not in self._pdf.fonts:
            self._pdf.add_font(family, fname=path)
        return family


@cache
def _packaged_characters(name: str) -> frozenset[int]:
    return frozenset(TTFont(BytesIO(pymupdf_fonts.myfont(name))).getBestCmap())


@cache
def _characters(path: Path) -> frozenset[int]:
    try:
        with TTFont(path, fontNumber=0, lazy=True) as font:
            return frozenset(font.getBestCmap() or ())
    except (OSError, TTLibError):
        return frozenset()  # A damaged system font must not stop a report.
