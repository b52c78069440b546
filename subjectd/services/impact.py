"""Adverse impact: the figures for counsel, and the comparator appendix of a report."""

import re

from msgspec import Struct

from subjectd.evidence import outcomes
from subjectd.evidence.window import Window
from subjectd.formats.canon import Json
from subjectd.formats.dataset import Dataset
from subjectd.protocol.decisions import ImpactRun
from subjectd.protocol.errors import NotFound
from subjectd.services import datasets, holds
from subjectd.services.app import App, Call, operation
from subjectd.services.compaction import DATASET_FILES
from subjectd.store.records import Kind


class Demographics(Struct, frozen=True):
    dataset: str
    by: list[str]


DEMOGRAPHICS = Kind("demographics", Demographics)


@operation(ImpactRun, ["legal"])
async def run(call: Call, request: ImpactRun) -> Json:
    app, store, window = call.app, call.store, Window.parse(request.start, request.end)
    if request.group and not store.db.execute("SELECT 1 FROM members WHERE name = ?", (request.group,)).fetchone():
        raise NotFound(f"no decision has named the group {request.group}")
    await app.writer.flush()
    async with app.locks.hold(DATASET_FILES):
        dataset, groups = datasets.named(store, request.dataset), [request.group] if request.group else None
        question = outcomes.Question(store.paths, store.keys, app.settings.impact, dataset, request.by, groups, window)
        result = await app.workers.run(outcomes.analyse, question, request.measure)
    call.change.put(DEMOGRAPHICS, "latest", Demographics(dataset.name, request.by))
    metadata = {"by": request.by, "group": request.group, **window.as_json()}
    call.change.event("impact.computed", "dataset", dataset.name, metadata, audience="legal")
    return result


async def appendix(app: App, subject: str) -> Json:
    """Always over all time: two reports with different windows could be subtracted to single someone out."""
    store, groups = app.store, holds.groups_of(app.store, subject)
    if not groups:
        return outcomes.unavailable("No decision placed this subject in a group.")
    chosen = _demographics(app)
    if chosen is None:
        return outcomes.unavailable("No dataset of self-reported demographics has been named.")
    question = outcomes.Question(store.paths, store.keys, app.settings.impact, *chosen, groups, Window())
    return await app.workers.run(outcomes.appendix, question)


def _demographics(app: App) -> tuple[Dataset, list[str]] | None:
    """Those of the configuration, else of the latest `impact`, else of a dataset that is named for them."""
    records, settings = app.store.records, app.settings.impact
    named = Demographics(settings.dataset, settings.by) if settings.dataset else records.get(DEMOGRAPHICS, "latest")
    if named:
        dataset = records.get(datasets.DATASETS, named.dataset)
        return (dataset, named.by) if dataset else None
    for dataset in records.all(datasets.DATASETS).values():
        by = [
            column.name for column in dataset.columns if column.name.lower() in ("sex", "gender", "race", "ethnicity")
        ]
        if by and re.search(r"demograph|\beeo\b", dataset.name.replace("_", " "), re.IGNORECASE):
            return dataset, by
    return None
