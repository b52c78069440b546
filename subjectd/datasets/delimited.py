"""CSV and TSV. The csv module reads them, because it also takes titles and ragged rows, and retypes nothing."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from subjectd.datasets.encoding import lines
from subjectd.datasets.grid import HEAD_ROWS, Row, filled, find_header, likely_names, read_grid, width
from subjectd.datasets.names import missing_column
from subjectd.datasets.table import ReadOptions, Table
from subjectd.protocol.errors import Invalid

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
_LONGEST_CELL = 1 << 24


def read_delimited(path: Path, encoding: str, options: ReadOptions) -> Table:
    csv.field_size_limit(_LONGEST_CELL)
    candidates = [_stated(options.delimiter)] if options.delimiter else list(_DELIMITERS.values())
    heads = {delimiter: _head(path, encoding, delimiter) for delimiter in candidates}
    headers = {mark: header for mark, head in heads.items() if (header := find_header(head, options.key_column))}
    if not headers:
        raise missing_column(options.key_column, max(map(likely_names, heads.values()), key=len))
    delimiter = max(headers, key=lambda mark: width(headers[mark]))
    rows = filled(_records(path, encoding, delimiter, headers[delimiter][0]))
    table = read_grid("tsv" if delimiter == "\t" else "csv", headers[delimiter], rows, options)
    table.detected["delimiter"] = next((name for name, mark in _DELIMITERS.items() if mark == delimiter), delimiter)
    return table


def _stated(delimiter: str) -> str:
    mark = "\t" if delimiter == "\\t" else _DELIMITERS.get(delimiter.lower(), delimiter)
    if len(mark) != 1 or mark in '"\r\n ':
        raise Invalid(f"--delimiter takes one character other than a quote or a space, or {', '.join(_DELIMITERS)}")
    return mark


def _head(path: Path, encoding: str, delimiter: str) -> list[Row]:
    head: list[Row] = []
    with suppress(csv.Error):  # Under a wrong delimiter, quotes may never close.
        reader = csv.reader(lines(path, encoding), delimiter=delimiter, skipinitialspace=True)
        head.extend(islice(filled(reader), HEAD_ROWS))
    return head


def _records(path: Path, encoding: str, delimiter: str, header_row: int) -> Iterator[list[str]]:
    """Strict below the header, since a quote that is left open would swallow the rows after it."""
    text = lines(path, encoding)
    yield from islice(csv.reader(text, delimiter=delimiter, skipinitialspace=True), header_row)
    number = header_row
    try:
        for cells in csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True):
            number += 1
            yield cells
    except csv.Error:
        raise Invalid(
            f"row {number + 1} of {path.name} has a quote that is not closed, or text after a closing quote: "
            'close it, and write a quote inside a value as ""'
        ) from None
