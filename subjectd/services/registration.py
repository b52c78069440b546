"""Registering datasets and views, and replacing a dataset's files with a newer import."""

import os
import re
from pathlib import Path
from typing import Any

import msgspec

from subjectd.config.paths import Paths
from subjectd.datasets import folders
from subjectd.datasets.errors import Unreadable
from subjectd.formats.canon import Json
from subjectd.formats.dataset import Dataset, View
from subjectd.protocol.base import ID_PATTERN
from subjectd.protocol.datasets import DatasetRegister, DatasetTidy, ViewRegister
from subjectd.protocol.errors import Conflict, Held, Invalid
from subjectd.services import compaction, holds
from subjectd.services.app import App, Call, operation
from subjectd.services.datasets import DATASETS, VIEWS, Record, named, put


def _record(value: Any, kind: type[Record]) -> Record:
    try:
        record = msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise Invalid(f"the {kind.__name__.lower()} is malformed: {error}") from None
    if not re.match(ID_PATTERN, record.name):
        raise Invalid("a name has letters, digits, dots, dashes and underscores, and at most 128 characters")
    return record


def _check_files(paths: Paths, dataset: Dataset) -> None:
    allowed = [os.path.realpath(folder) for folder in (paths.datasets, *paths.dataset_dirs)]
    for file in dataset.files:
        path = Path(os.path.realpath(paths.data_dir / file.path))
        if not any(path.is_relative_to(folder) for folder in allowed):
            raise Invalid("a dataset's files must lie in the datasets folder, or in one of paths.dataset_dirs")
        if not os.access(path, os.R_OK):
            raise Invalid(f"the daemon cannot read {file.path}")


@operation(DatasetRegister, ["admin"])
async def register_dataset(call: Call, request: DatasetRegister) -> Json:
    app, store, dataset = call.app, call.store, _record(request.dataset, Dataset)
    await compaction.finish_swaps(app)
    async with app.locks.hold(compaction.DATASET_FILES, holds.DESTRUCTION):
        _check_files(store.paths, dataset)
        known = store.records.get(DATASETS, dataset.name)
        if known and (known.key_column, known.hashed_keys) != (dataset.key_column, dataset.hashed_keys):
            raise Conflict(f"{dataset.name} is registered with the key column {known.key_column}, keyed another way")
        # Replacing the files destroys the old rows, which a hold forbids like any other destruction.
        if known and known.files != dataset.files and (held := holds.held_keys(store, dataset.name)):
            await app.workers.run(refuse_loss, store.paths.data_dir, known, dataset, held)
        if known != dataset:
            put(call.change, DATASETS, dataset)
            metadata = {"files": len(dataset.files), "rows": sum(file.rows for file in dataset.files)}
            call.change.event("dataset.registered", "dataset", dataset.name, metadata)
        await call.commit()
        await _tidy(app, dataset.name)
    await app.writer.flush()
    return {"name": dataset.name}


def refuse_loss(data_dir: Path, old: Dataset, new: Dataset, held: set[str]) -> None:
    from subjectd.datasets import lookup

    try:
        if lookup.keys_that_lose_rows(data_dir, old, new, held):
            raise Held(
                f"the new files would change or drop rows of {old.name} that are under a legal hold: "
                "import them as another dataset"
            )
    except Unreadable as error:
        raise Invalid(f"the new files cannot be read: {error}") from None


@operation(DatasetTidy, ["admin", "legal"])
async def tidy(call: Call, request: DatasetTidy) -> Json:
    """Delete the copies of a dataset that interrupted imports left behind."""
    async with call.app.locks.hold(compaction.DATASET_FILES):
        return {"stale_copies_removed": await _tidy(call.app, named(call.store, request.name).name)}


async def _tidy(app: App, name: str) -> int:
    paths = app.store.paths
    in_use = [paths.data_dir / file.path for it in app.store.records.all(DATASETS).values() for file in it.files]
    unused = folders.unused(paths.datasets / name, in_use)
    return await app.workers.run(folders.remove, unused) if unused else 0


@operation(ViewRegister, ["admin"])
def register_view(call: Call, request: ViewRegister) -> Json:
    view = _record(request.view, View)
    columns = {column.name for column in named(call.store, view.base_dataset).columns}
    if missing := [name for name in view.columns if name not in columns]:
        raise Invalid(f"{view.base_dataset} has no column {', '.join(missing)}")
    if stray := [name for name in view.column_redactions if name not in view.columns]:
        raise Invalid(f"a redacted column must be in the view: {', '.join(stray)}")
    known = call.store.records.get(VIEWS, view.name)
    if known and known.base_dataset != view.base_dataset:
        raise Conflict(f"the view {view.name} belongs to the dataset {known.base_dataset}")
    if known != view:
        put(call.change, VIEWS, view)
        call.change.event(
            "view.registered", "view", view.name, {"dataset": view.base_dataset, "columns": len(view.columns)}
        )
    return {"name": view.name}
