"""Writing a table out again: the daemon's own copy, and a copy for the operator without the identity columns."""

import csv
import io
import re
import shutil
from collections.abc import Iterator, Set
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from subjectd.datasets.keys import HASH_COLUMN, key_texts
from subjectd.datasets.parquet import create_private, sha256_of, without, write_parquet
from subjectd.datasets.survey import Naming
from subjectd.datasets.table import Part, Table
from subjectd.datasets.values import as_text, spell_all
from subjectd.formats.dataset import DataFile
from subjectd.protocol.errors import Invalid

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


@dataclass(frozen=True)
class Omissions:
    """What a copy must not hold."""

    columns: Set[str] = frozenset()
    links: Set[str] = frozenset()


def is_verbatim(table: Table, naming: Naming, omit: Omissions) -> bool:
    """Whether the source's own files can serve as the dataset."""
    return not (naming.index_key or omit.columns or omit.links) and all(part.file for part in table.parts)


def describe_in_place(table: Table, data_dir: Path) -> list[DataFile]:
    return [_entry(part.file.resolve(), data_dir.resolve(), _count(part)) for part in table.parts if part.file]


def write_copy(table: Table, naming: Naming, omit: Omissions, data_dir: Path, folder: Path) -> list[DataFile]:
    """Fill `folder` with one Parquet file for each part. The caller syncs them."""
    files = []
    verbatim = is_verbatim(table, naming, omit)
    for place, part in enumerate(table.parts):
        path = folder / f"part-{place:05}.parquet"
        with create_private(path) as stream:
            if verbatim and part.file:
                with part.file.open("rb") as source:
                    shutil.copyfileobj(source, stream)
                rows = _count(part)
            else:
                schema = _kept_schema(part.schema, omit, bool(naming.index_key))
                rows = write_parquet(stream, schema, _kept(part, table.key_column, naming, omit, schema))
        files.append(_entry(path, data_dir, rows))
    return files


def stripped_schema(table: Table, omit: Omissions) -> pa.Schema:
    try:
        schemas = [_kept_schema(part.schema, omit, hashed=False) for part in table.parts]
        whole = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException:
        raise Invalid("the parts give a column different types, so --stripped-copy cannot join them") from None
    in_all = set.intersection(*(set(schema.names) for schema in schemas))
    return pa.schema((c if c.name in in_all else c.with_nullable(True) for c in whole), whole.metadata)


def write_stripped(table: Table, naming: Naming, omit: Omissions, stream: BinaryIO, *, as_csv: bool) -> None:
    """Write all parts as one file for the operator. Where ids are made, a column `candidate_id` gives them."""
    schema = stripped_schema(table, omit)
    if naming.index_key and "candidate_id" not in schema.names:
        schema = schema.append(pa.field("candidate_id", pa.string()))
    batches = (batch for part in table.parts for batch in _kept(part, table.key_column, naming, omit, schema))
    if not as_csv:
        write_parquet(stream, schema, batches)
        return
    text = io.TextIOWrapper(stream, "utf-8-sig", newline="")
    writer = csv.writer(text)
    writer.writerow(map(_inert, schema.names))
    for batch in batches:
        writer.writerows(zip(*(map(_inert, spell_all(column)) for column in batch.columns), strict=True))
    text.detach()


def _inert(value: object) -> str:
    """A cell that no spreadsheet runs as a formula."""
    text = "" if value is None else as_text(value)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _kept_schema(schema: pa.Schema, omit: Omissions, hashed: bool) -> pa.Schema:
    fields = [column for column in schema if column.name not in omit.columns and column.name != HASH_COLUMN]
    # Metadata such as that of pandas lists the columns, and would describe some that are gone.
    metadata = None if omit.columns else schema.metadata
    return pa.schema(fields + [pa.field(HASH_COLUMN, pa.string())] * hashed, metadata)


def _kept(part: Part, key: str, naming: Naming, omit: Omissions, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    for batch, _ in part.batches():
        links = naming.links(batch[key]) if naming.index_key or omit.links else []
        columns = []
        for column in schema:
            if column.name == HASH_COLUMN:
                columns.append(pa.array(links, pa.string()))
            elif column.name in batch.schema.names and column.name not in omit.columns:
                columns.append(batch[column.name])
            elif column.name == "candidate_id" and naming.index_key:
                pairs = zip(key_texts(batch[key]).to_pylist(), links, strict=True)
                ids = [naming.candidate_id(link) if link and not naming.fault(text) else None for text, link in pairs]
                columns.append(pa.array(ids, pa.string()))
            else:
                columns.append(pa.nulls(len(batch), column.type))
        kept = pa.RecordBatch.from_arrays(columns, schema=schema)
        yield without(kept, pa.array([link in omit.links for link in links], pa.bool_())) if omit.links else kept


def _count(part: Part) -> int:
    """A Parquet footer can misstate the number of rows."""
    return sum(len(batch) for batch, _ in part.batches())


def _entry(path: Path, data_dir: Path, rows: int) -> DataFile:
    return DataFile(str(path.relative_to(data_dir) if path.is_relative_to(data_dir) else path), sha256_of(path), rows)
