"""Reading a registered dataset. Every file is checked against its hash first."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subjectd.datasets.errors import Unreadable
from subjectd.datasets.keys import is_ruined, key_texts, link_column
from subjectd.datasets.names import find_column
from subjectd.datasets.parquet import BATCH_ROWS, verified, whole_rows, without
from subjectd.datasets.values import redact, spell_all, texts
from subjectd.formats.canon import Json, canon
from subjectd.formats.dataset import Dataset, View


def subject_rows(data_dir: Path, dataset: Dataset, view: View | None, key_value: str, index_key: bytes) -> list[Json]:
    """All rows of one key, through the view. Without a view each row is empty. Raises Unreadable."""
    columns = view.columns if view else []
    rows: list[Json] = []
    for entry in dataset.files:
        with verified(data_dir, dataset, entry) as file:
            for group in range(file.num_row_groups):
                places = _places(file, group, key_column_in(file, dataset), key_value)
                rows += _rows_at(file, group, places, columns)
    for name, rule in view.column_redactions.items() if view else ():
        for row in rows if name in columns else ():
            row[name] = redact(row[name], rule, index_key)
    return rows


def column_values(data_dir: Path, dataset: Dataset, columns: list[str]) -> Iterator[tuple[str, tuple[str | None, ...]]]:
    """For each row with a usable key: its link value, and the columns as trimmed text. Raises Unreadable."""
    names = [find_column(name, [column.name for column in dataset.columns]) for name in columns]
    for entry in dataset.files:
        with verified(data_dir, dataset, entry) as file:
            key = key_column_in(file, dataset)
            present = [name for name in dict.fromkeys([key, *names]) if name in file.schema_arrow.names]
            for batch in file.iter_batches(BATCH_ROWS, columns=present):
                values = [texts(batch[name]) if name in present else [None] * len(batch) for name in names]
                for link, *row in zip(key_texts(batch[key]).to_pylist(), *values, strict=True):
                    if link and not is_ruined(link):
                        yield link, tuple(row)


def key_column_in(file: pq.ParquetFile, dataset: Dataset) -> str:
    name = link_column(dataset)
    if name not in file.schema_arrow.names:
        raise Unreadable("a file lacks the dataset's key column")
    return name


def _places(file: pq.ParquetFile, group: int, key: str, key_value: str) -> list[int]:
    """Where in a row group the key stands. The footer's statistics are not trusted: keys may be padded."""
    places: list[int] = []
    start = 0
    for batch in file.iter_batches(BATCH_ROWS, [group], [key], use_threads=False):
        found = pc.indices_nonzero(pc.equal(key_texts(batch[key]), pa.scalar(key_value)))
        places += (start + place for place in found.to_pylist())
        start += len(batch)
    return places


def _rows_at(file: pq.ParquetFile, group: int, places: list[int], columns: list[str]) -> list[Json]:
    # The parts of one dataset may differ in their columns.
    present = [name for name in dict.fromkeys(columns) if name in file.schema_arrow.names] if places else []
    rows: list[dict[str, Any]] = [dict.fromkeys(columns) for _ in places]
    start = done = 0
    for batch in file.iter_batches(BATCH_ROWS, [group], present) if present else ():
        here = [place - start for place in places[done : done + len(batch)] if place < start + len(batch)]
        for name in present if here else ():
            picked = pa.concat_arrays([batch[name].slice(first, count) for first, count in _runs(here)])
            for row, value in zip(rows[done : done + len(here)], spell_all(picked), strict=True):
                row[name] = value
        start, done = start + len(batch), done + len(here)
        if done == len(places):
            break
    return rows


def _runs(places: list[int]) -> list[tuple[int, int]]:
    """Neighbouring places as (first, count). Unlike `take`, slicing works for every column type."""
    runs: list[tuple[int, int]] = []
    for place in places:
        if runs and sum(runs[-1]) == place:
            runs[-1] = (runs[-1][0], runs[-1][1] + 1)
        else:
            runs.append((place, 1))
    return runs


def keys_that_lose_rows(data_dir: Path, old: Dataset, new: Dataset, keys: set[str]) -> set[str]:
    """Those of `keys` that have a row in the old files whose values are not all in a row of the new ones."""
    names = [column.name for column in old.columns]

    def rows(dataset: Dataset) -> Counter[tuple[str, bytes]]:
        found = Counter[tuple[str, bytes]]()
        for entry in dataset.files:
            with verified(data_dir, dataset, entry) as file:
                key = key_column_in(file, dataset)
                for batch in whole_rows(file):
                    links = key_texts(batch[key]).to_pylist()
                    kept = without(batch, pa.array([link not in keys for link in links], pa.bool_()))
                    columns = [texts(kept[n]) if n in kept.schema.names else [None] * len(kept) for n in names]
                    for link, *values in zip((link for link in links if link in keys), *columns, strict=True):
                        found[link, canon(values)] += 1
        return found

    try:
        before = rows(old)
    except Unreadable:
        return set()  # Nothing is left to lose, and importing again is how it is mended.
    return {link for link, _ in before - rows(new)}
