"""Carrying out an import: copy, register, send the keys, check that each arrived, and say what happened."""

import shutil
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from msgspec import structs

from subjectd.cli import backfill_summary, output
from subjectd.cli.backfill import Request
from subjectd.cli.backfill_plan import Plan, make_plan, read_registry
from subjectd.cli.context import Run
from subjectd.datasets import copying, folders
from subjectd.datasets.parquet import sha256_of
from subjectd.datasets.sources import source_hash
from subjectd.formats.canon import Json
from subjectd.formats.dataset import DataFile, Dataset
from subjectd.protocol.errors import Conflict, Forbidden, Held, Invalid, Unavailable
from subjectd.store import files

_BATCH_KEYS = 2000
_BATCH_CHARACTERS = 500_000  # Escaped, they still fit a frame.
_IN_FLIGHT = 2


def carry_out(run: Run, request: Request) -> None:
    with output.progress("Reading the table"):
        plan = make_plan(run, request)
    result = backfill_summary.of_plan(plan)
    if request.dry_run:
        if plan.registry and request.id_prefix is not None:
            result["to_do"] = len({*_missing(run, plan)} - set(map(plan.naming.candidate_id, plan.erased)))
    else:
        with output.progress("Copying the table"):
            record = _register(run, plan)
        result["files"] = [str(run.config.paths.data_dir / file.path) for file in record.files]
        result["copied"] = record.source is not None
        if request.id_prefix is not None:
            result |= _make_subjects(run, plan, result)
    result["problems"] = backfill_summary.problems(result)
    if request.stripped_copy and not request.dry_run and not result["problems"]:
        with files.replacing(request.stripped_copy) as draft, draft.open("wb") as stream:
            as_csv = request.stripped_copy.suffix.lower() == ".csv"
            copying.write_stripped(plan.table, plan.naming, plan.omissions, stream, as_csv=as_csv)
        result["stripped_copy"] = str(request.stripped_copy)
    run.show(result, lambda: backfill_summary.show(result))
    if result["problems"]:
        raise SystemExit(1)


def _register(run: Run, plan: Plan) -> Dataset:
    paths, table = run.config.paths, plan.table
    open_to_daemon = [folder.resolve() for folder in (paths.datasets, *paths.dataset_dirs)]
    if copying.is_verbatim(table, plan.naming, plan.omissions) and all(
        part.file and any(map(part.file.resolve().is_relative_to, open_to_daemon)) for part in table.parts
    ):
        entries = copying.describe_in_place(table, paths.data_dir)
        source = plan.known.source if plan.known and plan.known.files == entries else None
        _check_unchanged(plan)
        return _submit(run, plan, structs.replace(plan.record, files=entries, source=source))

    home = paths.datasets / plan.record.name
    try:
        files.make_folder(home)
    except PermissionError:
        raise Forbidden(f"the table must be copied into {paths.datasets}, where you may not write; use sudo") from None
    with folders.new_copy(home) as folder:
        files.hand_over(home, paths.datasets)  # First, so that the daemon can remove what a killed import leaves.
        try:
            entries = copying.write_copy(table, plan.naming, plan.omissions, paths.data_dir, folder)
            _check_unchanged(plan)
            if plan.known and _are_same(entries, plan.known.files, paths.data_dir):
                entries = plan.known.files
                shutil.rmtree(folder)
            else:
                files.hand_over(folder, paths.datasets)
                for path in (*folder.iterdir(), folder, home):
                    files.sync_path(path)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        try:
            return _submit(run, plan, structs.replace(plan.record, files=entries))
        except (Conflict, Forbidden, Held, Invalid):
            # After any other error the copy may be registered. If it is not, the next import removes it.
            if not any(it.files == entries for it in read_registry(run).datasets):
                shutil.rmtree(folder, ignore_errors=True)
            raise


def _check_unchanged(plan: Plan) -> None:
    if plan.record.source and source_hash(plan.request.source) != plan.record.source.sha256:
        raise Conflict(f"{plan.request.source.name} changed while it was read; nothing was stored. Run this again")


def _are_same(new: list[DataFile], old: list[DataFile], data_dir: Path) -> bool:
    """Whether the copy that is registered is intact and equal to the new one."""
    if [file.sha256 for file in new] == [file.sha256 for file in old]:
        with suppress(OSError):
            return all(sha256_of(data_dir / file.path) == file.sha256 for file in old)
    return False


def _submit(run: Run, plan: Plan, record: Dataset) -> Dataset:
    run.write("admin", "dataset.register", dataset=msgspec.to_builtins(record))
    if plan.view:
        run.write("admin", "view.register", view=msgspec.to_builtins(plan.view))
    return record


def _make_subjects(run: Run, plan: Plan, found: Json) -> Json:
    counts, total = Counter[str](), len(plan.survey.links)
    try:
        with output.progress("Making subjects") as advance:
            done = 0
            for size, reply in _pipelined(run, "backfill.batch", plan, _batches(plan)):
                counts.update(reply)
                advance(done := done + size, total)
        with output.progress("Checking that every key has its subject"):
            missing = len(_missing(run, plan))
            recorded = {name: found[name] for name in ("source_sha256", "rows", "keys", "unusable")}
            recorded |= {name: counts[name] for name in ("created", "linked", "erased")}
            run.write("admin", "backfill.finish", dataset=plan.record.name, missing=missing, **recorded)
    except Unavailable as error:
        raise type(error)(f"{error}. The backfill is not complete: run the same command again to resume") from None
    living = (values for link, values in plan.survey.links.items() if values and link not in plan.erased)
    return {**counts, "missing": missing, "values": sum(len(values) - values.count(None) for values in living)}


def _batches(plan: Plan) -> Iterator[list[Any]]:
    batch: list[Json] = []
    size, names = 0, plan.record.identity_columns.values()
    for link, values in plan.survey.links.items():
        key: Json = {"candidate_id": plan.naming.candidate_id(link), "key_value": link}
        if values and link not in plan.erased:
            key["fields"] = {name: value for name, value in zip(names, values, strict=True) if value}
            size += sum(len(name) + len(value) for name, value in key["fields"].items())
        batch.append(key)
        if len(batch) == _BATCH_KEYS or size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _missing(run: Run, plan: Plan) -> list[str]:
    """The ids that have neither a subject linked to their key nor a tombstone."""
    pairs = ((plan.naming.candidate_id(link), link) for link in plan.survey.links)
    batches = iter(lambda: list(islice(pairs, _BATCH_KEYS)), [])
    return [subject for _, reply in _pipelined(run, "backfill.check", plan, batches) for subject in reply["missing"]]


def _pipelined(run: Run, op: str, plan: Plan, batches: Iterable[list[Any]]) -> Iterator[tuple[int, Json]]:
    """Each batch's size and reply. The next one is already with the daemon when it finishes one."""
    client, waiting = run.client("admin"), deque[tuple[int, Future[Json]]]()
    with ThreadPoolExecutor(_IN_FLIGHT) as pool:
        for batch in batches:
            if len(waiting) == _IN_FLIGHT:
                size, reply = waiting.popleft()
                yield size, reply.result()
            waiting.append((len(batch), pool.submit(client.call, op, dataset=plan.record.name, keys=batch)))
        for size, reply in waiting:
            yield size, reply.result()
