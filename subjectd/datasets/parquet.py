"""Opening and writing Parquet, and checking a registered file against its hash."""

import hashlib
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subjectd.datasets.errors import Unreadable
from subjectd.formats.dataset import DataFile, Dataset

BATCH_ROWS = 32768
BATCH_BYTES = 1 << 24

_NANOSECOND_RANGE_IN_MS = 2**63 // 10**6


def open_parquet(source: Path | BinaryIO) -> pq.ParquetFile:
    """Open a file to be streamed. Without a buffer, pyarrow would read each row group whole."""

    def opened(unit: str) -> pq.ParquetFile:
        return pq.ParquetFile(source, buffer_size=1 << 18, pre_buffer=False, coerce_int96_timestamp_unit=unit)

    file = opened("ns")
    # Spark's and Impala's INT96 times silently wrap around when a date such as 9999-12-31 is read in nanoseconds.
    old_times = [column.path for column in file.schema if column.physical_type == "INT96" and "." not in column.path]
    for batch in opened("ms").iter_batches(columns=old_times) if old_times else ():
        if any((pc.max(pc.abs(times.cast(pa.int64()))).as_py() or 0) >= _NANOSECOND_RANGE_IN_MS for times in batch):
            return opened("us")
    return file


def whole_rows(file: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    """All columns, in batches that stay small also where rows hold long texts."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    row_bytes = max((group.total_byte_size // max(1, group.num_rows) for group in groups), default=0)
    yield from file.iter_batches(max(1, min(BATCH_ROWS, BATCH_BYTES // max(1, row_bytes))))


def sha256_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def verified(data_dir: Path, dataset: Dataset, entry: DataFile) -> Iterator[pq.ParquetFile]:
    """Open a dataset's file if it is still the one that was registered. Raises Unreadable."""
    which = f"file {dataset.files.index(entry) + 1} of {len(dataset.files)}"
    changed = Unreadable(f"{which} was changed after it was registered")
    try:
        before = (data_dir / entry.path).stat()
        if not stat.S_ISREG(before.st_mode):
            raise changed
        # One descriptor serves the hash and the rows, so that a file swapped in between is not read.
        with (data_dir / entry.path).open("rb") as stream:
            if hashlib.file_digest(stream, "sha256").hexdigest() != entry.sha256:
                raise changed
            yield open_parquet(stream)
            if os.fstat(stream.fileno()).st_mtime_ns != before.st_mtime_ns:
                raise changed
    except FileNotFoundError:
        raise Unreadable(f"{which} is missing: it was moved or deleted after it was registered") from None
    except (OSError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        raise Unreadable(f"{which} failed: {os.strerror(code) if code else 'it is not readable Parquet'}") from None


def create_private(path: Path) -> BinaryIO:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def write_parquet(stream: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> int:
    """Write each batch as a row group, which is then all that a lookup decodes. Returns the number of rows."""
    rows = 0
    with pq.ParquetWriter(stream, schema, compression="zstd") as writer:
        for batch in batches:
            if batch.num_rows:
                writer.write_batch(batch)
                rows += batch.num_rows
    return rows


def without(batch: pa.RecordBatch, unwanted: pa.Array) -> pa.RecordBatch:
    """Drop rows, and every trace of their values."""
    kept = pc.invert(unwanted)
    return pa.RecordBatch.from_arrays([_filtered(column, kept) for column in batch.columns], schema=batch.schema)


def _filtered(column: pa.Array, kept: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        # A filtered column keeps its whole dictionary, which would be written with the dropped values in it.
        column = column.filter(kept)
        used = pc.unique(column.indices).drop_null().sort()
        indices = pc.index_in(column.indices, used).cast(kind.index_type)
        return pa.DictionaryArray.from_arrays(indices, column.dictionary.take(used), ordered=kind.ordered)
    if "dictionary<" in str(kind) or "_view" in str(kind):  # Nested dictionaries likewise; views have no filter.
        return pa.array(compress(column.to_pylist(), kept.to_pylist()), kind)
    return column.filter(kept)
