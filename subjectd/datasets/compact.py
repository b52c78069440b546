"""Rewriting a dataset's files without their tombstoned rows."""

from collections.abc import Set
from pathlib import Path

import pyarrow as pa
from msgspec.structs import replace

from subjectd.datasets.keys import key_texts
from subjectd.datasets.lookup import key_column_in
from subjectd.datasets.parquet import (
    BATCH_ROWS,
    create_private,
    sha256_of,
    verified,
    whole_rows,
    without,
    write_parquet,
)
from subjectd.formats.dataset import DataFile, Dataset


def rewrite(data_dir: Path, dataset: Dataset, dead_keys: set[str], folder: Path) -> tuple[Dataset, int]:
    """Write a new file under `folder` for each one that has dead rows. Returns the new record and the rows removed.

    Nothing is deleted or synced here: the caller syncs the new files, swaps the record and unlinks the old ones.
    """
    files, removed = list(dataset.files), 0
    for place, entry in enumerate(dataset.files):
        with verified(data_dir, dataset, entry) as file:
            key = key_column_in(file, dataset)
            keys = file.iter_batches(BATCH_ROWS, columns=[key])
            dead = sum(_dead(batch[key], dead_keys).true_count for batch in keys)
            if not dead:
                continue
            folder.mkdir(0o700, parents=True, exist_ok=True)
            path = folder / f"part-{place:05}.parquet"
            kept = (without(batch, _dead(batch[key], dead_keys)) for batch in whole_rows(file))
            with create_private(path) as stream:
                rows = write_parquet(stream, file.schema_arrow, kept)
        files[place] = DataFile(str(path.relative_to(data_dir)), sha256_of(path), rows)
        removed += dead
    return replace(dataset, files=files), removed


def _dead(keys: pa.Array, dead_keys: Set[str]) -> pa.Array:
    return pa.array([key in dead_keys for key in key_texts(keys).to_pylist()], pa.bool_())
