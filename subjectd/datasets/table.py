"""A source table in the one shape that the rest of an import works with, whatever its format."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from subjectd.datasets.parquet import BATCH_BYTES, BATCH_ROWS

T = TypeVar("T")
Numbered = tuple[pa.RecordBatch, Sequence[int]]  # Rows, and the number by which the operator finds each.


@dataclass(frozen=True)
class ReadOptions:
    key_column: str
    # Other columns that the operator named. A converted table takes on these spellings, so that a header
    # in another letter case gives the same dataset.
    named: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None


@dataclass(frozen=True)
class Part:
    schema: pa.Schema
    batches: Callable[[], Iterator[Numbered]]
    file: Path | None = None  # A Parquet file that holds exactly these rows and columns.


@dataclass
class Table:
    format: str
    key_column: str
    parts: list[Part]
    detected: dict[str, str | int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def types(self) -> dict[str, str]:
        """Each column's type, in the first part that has it."""
        types: dict[str, str] = {}
        for part in self.parts:
            for column in part.schema:
                types.setdefault(column.name, str(column.type))
        return types


class Spool:
    """Converted rows, kept compressed in memory: the source is parsed once, and no personal data lies in a
    temporary file. Columns may appear late, and one whose type changes becomes JSON."""

    def __init__(self) -> None:
        self._stored: list[tuple[pa.Buffer, pa.Array]] = []
        self.types: dict[str, pa.DataType] = {}

    def add(self, columns: dict[str, pa.Array], numbers: list[int]) -> None:
        filled = {name: column for name, column in columns.items() if column.null_count < len(column)}
        for name, column in filled.items():
            if self.types.setdefault(name, column.type) != column.type:
                self.types[name] = pa.json_()
        batch, sink = pa.record_batch(filled), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
            writer.write_batch(batch)
        self._stored.append((sink.getvalue(), pa.array(numbers, pa.int64())))

    def part(self, names: dict[str, str]) -> Part:
        """The spooled rows, with the columns that `names` lists under the names that it gives them."""
        schema = pa.schema((new, self.types.get(old, pa.string())) for old, new in names.items())

        def batches() -> Iterator[Numbered]:
            for data, numbers in self._stored:
                batch = pa.ipc.open_stream(data).read_next_batch()
                stored = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = [_as(stored.get(old), schema.field(new).type, len(numbers)) for old, new in names.items()]
                yield pa.RecordBatch.from_arrays(columns, schema=schema), numbers.to_pylist()

        return Part(schema, batches)


def batched(rows: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """Lists of rows that are bounded both in number and in bytes."""
    batch, total = list[T](), 0
    for row in rows:
        batch.append(row)
        total += size(row)
        if len(batch) == BATCH_ROWS or total > BATCH_BYTES:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def json_column(values: list[object]) -> pa.Array:
    return pa.array([None if value is None else json.dumps(value, ensure_ascii=False) for value in values], pa.json_())


def _as(column: pa.Array | None, kind: pa.DataType, rows: int) -> pa.Array:
    if column is None:
        return pa.nulls(rows, kind)
    return column if column.type == kind else json_column(column.to_pylist())
