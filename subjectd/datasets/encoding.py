"""Finding a text file's encoding. A guess is made only where the text bears it out."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from subjectd.protocol.errors import Invalid

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"\ufffd"  # A byte that Windows-1252 does not use.
    r"|[À-ÿ]{4}|\b[À-ÖØ-öø-ÿ]{3}\b"  # Cyrillic, Greek, Hebrew, Arabic.
    r"|[ÂÃ][\xa0-\xbf€‚ƒ„…†‡ˆ‰Š‹ŒŽ‘’“”•–—˜™š›œžŸ]|â€"  # UTF-8 among the other bytes.
    r"|[a-z][À-ÖØ-ÞŠŒŽŸ](?![a-z]{2})|[ƒˆ˜¤¦¨¬¯¸‡]"  # Mac Roman, DOS, East Asian.
    r"|[^\W\d][‚„†‰‹›¡¢£¥§±³¹¼½¾¿][^\W\d]|[³¹£¥][a-z]{2}|[a-z]{2}[³¹‚]"  # Central European, DOS.
)


def detect(path: Path, stated: str | None) -> str:
    with path.open("rb") as stream:
        head = stream.read(4096)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if stated:
        try:
            io.TextIOWrapper(io.BytesIO(), stated)
        except (LookupError, ValueError):
            raise Invalid(f"--encoding {stated!r} is unknown: try utf-8, utf-16, windows-1252 or cp1250") from None
        return marked if marked and codecs.lookup(stated).name.startswith(marked[:5]) else stated
    if marked:
        return marked
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head and len(re.findall(rb"[\x01-\x08]", head)) > len(head) / 200:
        raise Invalid(f"{path.name} is not Parquet, CSV, TSV, JSON Lines or xlsx; if it is text, give --encoding")
    if _is_utf8(path):
        return "utf-8"
    with path.open(encoding="windows-1252", errors="replace") as text:
        for number, line in enumerate(text, 1):
            if not line.isascii() and _NOT_WESTERN.search(line):
                raise Invalid(
                    f"{path.name} is not UTF-8, and line {number} does not read as Windows-1252: name its encoding "
                    "with --encoding (such as windows-1252, cp1250, cp1251, mac-roman or shift-jis)"
                )
    return "windows-1252"


def _is_utf8(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8") as text:
            while text.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return False
    return True


def lines(path: Path, encoding: str) -> Iterator[str]:
    """The file's lines. CRLF and CR become LF, inside quotes too."""
    try:
        with path.open(encoding=encoding) as text:
            # DOS programs end a file with Ctrl-Z.
            yield from (line for line in text if line != "\x1a")
    except UnicodeError:
        raise Invalid(f"{path.name} is not valid {encoding} throughout: name its encoding with --encoding") from None
