"""xlsx. openpyxl streams it, gives whole numbers digit for digit, and knows the formats that show leading zeros."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from subjectd.datasets.grid import HEAD_ROWS, Row, filled, find_header, likely_names, read_grid
from subjectd.datasets.keys import SPREADSHEET_LIMIT
from subjectd.datasets.names import matching, missing_column
from subjectd.datasets.table import ReadOptions, Table
from subjectd.protocol.errors import Invalid

# openpyxl passes on whatever its zip and XML readers raise; both XML libraries' errors are SyntaxErrors.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, SyntaxError, TypeError, ValueError)
_ZERO_PADDED = re.compile(r"0{2,}|0+(?:\\?-0+)+")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")


def read_workbook(path: Path, options: ReadOptions) -> Table:
    # Given a stream, openpyxl does not go by the file's name.
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheet, header = _choose({sheet.title: sheet for sheet in book.worksheets}, options)
            table = read_grid("xlsx", header, _rows(sheet), options)
        except _DAMAGE:
            raise Invalid(f"{path.name} is damaged or not an xlsx workbook: save it again as xlsx or CSV") from None
    table.detected["sheet"] = sheet.title
    return table


def _choose(sheets: dict[str, Any], options: ReadOptions) -> tuple[Any, Row]:
    """The one sheet that has the key column with rows below it."""
    titles = list(sheets)
    if options.sheet is not None:
        by_number = [title for number, title in enumerate(titles, 1) if str(number) == options.sheet]
        titles = matching(options.sheet, titles) or by_number
        if not titles:
            raise Invalid(f"--sheet {options.sheet!r} is not among the sheets {', '.join(map(repr, sheets))}")
    heads = {title: list(islice(_rows(sheets[title]), HEAD_ROWS + 1)) for title in titles}
    headers = {t: header for t, head in heads.items() if (header := find_header(head[:HEAD_ROWS], options.key_column))}
    if not headers:
        raise missing_column(options.key_column, [name for head in heads.values() for name in likely_names(head)])
    found = [title for title, header in headers.items() if heads[title][-1] != header] or list(headers)[:1]
    if len(found) > 1:
        raise Invalid(
            f"the sheets {', '.join(map(repr, found))} each have a column {options.key_column!r}: "
            "choose one with --sheet"
        )
    return sheets[found[0]], headers[found[0]]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state a smaller range than they fill.
    return filled([_text(cell) for cell in row] for row in sheet.iter_rows())


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        if "_x00" in value:
            value = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
        return value.replace("\r\n", "\n")
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        return _number(value, cell.number_format or "")
    if isinstance(value, datetime) and value.time() == time.min:
        value = value.date()
    return value.isoformat() if isinstance(value, date | time) else str(value)


def _number(value: float, shown_as: str) -> str:
    if abs(value) >= SPREADSHEET_LIMIT:
        # A spreadsheet turns every digit after the 15th into 0. The exponent marks that they may be lost.
        is_exact = isinstance(value, int) and str(abs(value))[15:].strip("0")
        return str(value) if is_exact else re.sub(r"\.?0*E", "E", f"{value:.15E}")
    if value != int(value):
        return repr(value)
    if value < 0 or not _ZERO_PADDED.fullmatch(shown_as):
        return str(int(value))
    pattern = shown_as.replace("\\", "")
    digits = str(int(value)).zfill(pattern.count("0"))
    extra = len(digits) - pattern.count("0")
    return digits[:extra] + pattern.replace("0", "{}").format(*digits[extra:])
