"""Column names, matched as people type them."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence

from subjectd.protocol.errors import Invalid

# White space, no-break and zero-width spaces, a stray byte-order mark, and the NUL of fixed-width exports.
PADDING = "\0 \t\r\n\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"

_SEPARATORS = re.compile(f"[{PADDING}_-]+")
_LIKE_A_VALUE = re.compile(r"@|^[\d\W]*\d[\d\W]*$|\d{5}")


def fold(name: str) -> str:
    """A name without its letter case, spaces, underscores and hyphens."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", name).casefold())


def column_list(text: str | None) -> list[str]:
    """Names separated by commas. One that holds a comma stands in double quotes."""
    cells = next(csv.reader([" ".join((text or "").splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in cells if name.strip()]


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The names that `wanted` could mean. An exact match hides the looser ones."""
    return [name for name in names if name == wanted] or [name for name in names if fold(name) == fold(wanted)]


def find_column(wanted: str, names: Sequence[str]) -> str:
    found = matching(wanted, names)
    if len(found) > 1:
        raise Invalid(f"{wanted!r} could be any of the columns {_listed(found)}: give one name exactly, or rename one")
    if not found:
        raise missing_column(wanted, names)
    return found[0]


def missing_column(wanted: str, names: Sequence[str]) -> Invalid:
    # Where a file has no header, its first person stands in the header's place and must not be quoted.
    is_header = not any(map(_LIKE_A_VALUE.search, names))
    folded = {fold(name): name for name in names if name and not _LIKE_A_VALUE.search(name)}
    nearest = difflib.get_close_matches(fold(wanted), folded, n=5, cutoff=0 if is_header else 0.6)
    if not nearest:
        return Invalid(f"there is no column {wanted!r}: check that the file has a header row that names it")
    return Invalid(f"there is no column {wanted!r}; the nearest names are {_listed([folded[n] for n in nearest])}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:128]) for name in names)
