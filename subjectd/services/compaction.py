"""Compaction: rewriting a dataset's files without their tombstoned rows.

New files are drafted apart. One commit then stores their hashes together with the list of swaps, and the swaps are
repeated at the next start until they are known to be done.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from msgspec import Struct, structs

from subjectd.config.paths import Paths
from subjectd.datasets.errors import Unreadable
from subjectd.formats.canon import Json
from subjectd.formats.dataset import Dataset
from subjectd.protocol.datasets import DatasetCompact
from subjectd.protocol.errors import Conflict, Held, Unavailable
from subjectd.services import datasets, holds
from subjectd.services.app import App, Call, at_start, every, in_status, operation
from subjectd.store import files
from subjectd.store.records import Kind


class Swaps(Struct, frozen=True):
    paths: list[tuple[str, str]]  # A draft and the file that it replaces, as `DataFile.path` spells them.


SWAPS = Kind("swaps", Swaps)
# Held by whatever reads or replaces the files of datasets.
DATASET_FILES = "dataset files"

_DRAFTING = "compaction"


def _drafts(paths: Paths) -> Path:
    return paths.datasets / ".compacting"


@operation(DatasetCompact, ["admin", "legal"])
async def compact(call: Call, request: DatasetCompact) -> Json:
    app, store = call.app, call.store
    await finish_swaps(app)
    async with app.locks.hold(_DRAFTING):
        before = datasets.named(store, request.name)
        tombstoned = {key for key, _ in datasets.tombstoned(store, request.name)}
        dead = tombstoned - holds.held_keys(store, request.name)
        await call.commit()  # Never act on a tombstone that may yet be rolled back.
        try:
            drafted, removed = await app.workers.run(draft, store.paths, before, dead)
            async with app.locks.hold(DATASET_FILES, holds.DESTRUCTION):
                if dead & holds.held_keys(store, request.name):
                    raise Held("a hold was placed on some of these rows meanwhile; nothing was removed. Run it again")
                if datasets.named(store, request.name) != before:
                    raise Conflict("the dataset was registered again meanwhile; nothing was removed. Run it again")
                pairs = list(zip(drafted.files, before.files, strict=True))
                after = structs.replace(drafted, files=[structs.replace(new, path=old.path) for new, old in pairs])
                datasets.put(call.change, datasets.DATASETS, after)
                call.change.put(SWAPS, request.name, Swaps([(new.path, old.path) for new, old in pairs if new != old]))
                counts = {"rows_removed": removed, "keys_kept_for_holds": len(tombstoned - dead)}
                call.change.event("dataset.compacted", "dataset", request.name, counts)
                await call.commit()
                await _swap(app)
        finally:
            if not store.records.all(SWAPS):
                shutil.rmtree(_drafts(store.paths), ignore_errors=True)
    await app.writer.flush()
    return counts


async def _swap(app: App) -> None:
    for name, swaps in list(app.store.records.all(SWAPS).items()):
        try:
            await app.workers.run(replace_files, app.store.paths, swaps)
        except Unavailable:  # The worker may have died. Until this is done, a report would call the files edited.
            await app.workers.run(replace_files, app.store.paths, swaps)
        change = app.store.change()
        change.put(SWAPS, name, None)
        await app.writer.commit(change)
    shutil.rmtree(_drafts(app.store.paths), ignore_errors=True)


@at_start
async def _finish_if_possible(app: App) -> None:
    with suppress(Unavailable):  # A full disk must not stop the start. The swap is tried again.
        await finish_swaps(app)


@in_status
def _status(app: App) -> Json:
    return {"unfinished_compactions": len(app.store.records.all(SWAPS))}


@every(5)
async def finish_swaps(app: App) -> None:
    if app.store.records.all(SWAPS) or _drafts(app.store.paths).exists():
        async with app.locks.hold(_DRAFTING), app.locks.hold(DATASET_FILES):
            await _swap(app)


def draft(paths: Paths, dataset: Dataset, dead: set[str]) -> tuple[Dataset, int]:
    from subjectd.datasets import compact

    folder = _drafts(paths) / dataset.name
    files.make_folder(folder.parent)
    try:
        drafted, removed = compact.rewrite(paths.data_dir, dataset, dead, folder)
    except Unreadable as error:
        raise Conflict(f"{dataset.name} cannot be compacted: {error}") from None
    for new, old in zip(drafted.files, dataset.files, strict=True):
        if new != old:
            if not os.access((paths.data_dir / old.path).parent, os.W_OK):
                raise Conflict(f"the daemon may not write in the folder of {old.path}; nothing was removed")
            for path in (paths.data_dir / new.path, folder, folder.parent):
                files.sync_path(path)
    return drafted, removed


def replace_files(paths: Paths, swaps: Swaps) -> None:
    """Copies, since a file that is read in place may be on another disk. Doing it twice does no harm."""
    for source, target in swaps.paths:
        path = paths.data_dir / target
        for stale in path.parent.glob(".*.draft"):
            if stale.name.startswith(f".{path.name}."):
                stale.unlink()
        if path.exists():
            with files.replacing(path, path.stat().st_mode & 0o777) as copy:
                shutil.copyfile(paths.data_dir / source, copy)
