"""Rows of text cells, from a delimited file or a sheet: finding the header, and making a table of what is below."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from subjectd.datasets.keys import cell_key
from subjectd.datasets.names import PADDING, find_column, fold, matching
from subjectd.datasets.table import ReadOptions, Spool, Table, batched
from subjectd.protocol.errors import Invalid

Row = tuple[int, list[str]]  # The number that a spreadsheet shows beside the row, and its cells.

HEAD_ROWS = 50
_CELL_BYTES = 32


def filled(rows: Iterable[list[str]]) -> Iterator[Row]:
    """Number the rows, and leave out the empty ones."""
    return ((number, cells) for number, cells in enumerate(rows, 1) if "".join(cells).strip(PADDING))


def width(row: Row) -> int:
    return sum(1 for cell in row[1] if cell.strip(PADDING))


def find_header(head: Sequence[Row], key_column: str) -> Row | None:
    """The first row that names the key column, unless that is a title above a wider header."""
    naming = [row for row in head if fold(key_column) in map(fold, row[1])]
    if not naming:
        return None
    widest = max(naming, key=width)
    return widest if 2 * width(naming[0]) <= width(widest) else naming[0]


def likely_names(head: Sequence[Row]) -> list[str]:
    """The probable header of rows that do not name the key column."""
    most = max(map(width, head), default=0)
    return next(([cell.strip(PADDING) for cell in row[1]] for row in head if 2 * width(row) > most), [])


def read_grid(kind: str, header: Row, rows: Iterator[Row], options: ReadOptions) -> Table:
    names = [" ".join(cell.strip(PADDING).split()) for cell in header[1]]
    key = names.index(find_column(options.key_column, names))
    spool, repeats, short = Spool(), 0, []
    body = (row for row in rows if row[0] > header[0])
    named_width = max(place for place, name in enumerate(names) if name) + 1
    for batch in batched(body, lambda row: _CELL_BYTES * len(row[1]) + len("".join(row[1]))):
        people = [row for row in batch if not _repeats(row[1], header[1], key)]
        repeats += len(batch) - len(people)
        if kind != "xlsx":
            _refuse_wide(people, len(names))
            short += [number for number, cells in people if len(cells) < named_width]
        columns = list(zip_longest(*(cells for _, cells in people), fillvalue=""))
        if key < len(columns):
            columns[key] = tuple(map(cell_key, columns[key]))
        if people:
            spool.add({str(place): _cells(cells) for place, cells in enumerate(columns)}, [row[0] for row in people])

    notes = []
    if repeats:
        notes.append(f"Left out {repeats:,} repeats of the header row.")
    if short:
        notes.append(f"{len(short):,} rows have fewer cells than the header, first row {short[0]}; the rest are empty.")
    places = sorted({place for place, name in enumerate(names) if name} | set(map(int, spool.types)))
    final = _final_names(names, places, options)
    return Table(kind, final[str(key)], [spool.part(final)], {"header_row": header[0]}, notes)


def _repeats(cells: list[str], header: list[str], key: int) -> bool:
    """Files that were joined end to end keep each one's header."""
    return key < len(cells) and cells[key].lstrip("\ufeff") == header[key] and cells[1:] == header[1:]


def _refuse_wide(rows: list[Row], cells_in_header: int) -> None:
    """An unquoted delimiter shifts the cells after it, which could move personal data into a safe column."""
    for number, cells in rows:
        if len(cells) > cells_in_header and "".join(cells[cells_in_header:]).strip(PADDING):
            raise Invalid(
                f"row {number} has {len(cells)} cells and the header has {cells_in_header}: "
                "put quotes around a value that holds the delimiter, or give --delimiter"
            )


def _cells(cells: Sequence[str]) -> pa.Array:
    column = pc.utf8_trim(pa.array(cells, pa.string()), PADDING)
    return pc.if_else(pc.equal(column, ""), None, column)


def _final_names(names: list[str], places: list[int], options: ReadOptions) -> dict[str, str]:
    """Every column gets a name of its own, so that none is lost."""
    typed = {find_column(name, names): name for name in (*options.named, options.key_column) if matching(name, names)}
    final: dict[str, str] = {}
    for place in places:
        name = names[place] if place < len(names) else ""
        name = typed.get(name, name).strip(PADDING) or f"column_{place + 1}"
        while name in final.values():
            name += f"_{place + 1}"
        final[str(place)] = name
    return final
