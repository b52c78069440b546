"""Joining outcomes, read from verified rows, with self-reported demographics. It runs in a worker process."""

from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import msgspec

from subjectd.config.impact import Impact
from subjectd.config.paths import Paths
from subjectd.datasets.errors import Unreadable
from subjectd.evidence import decisions, impact, suppression
from subjectd.evidence.impact import Outcome
from subjectd.evidence.subject import Checked, SubjectVerifier
from subjectd.evidence.window import Window
from subjectd.formats import manifest
from subjectd.formats.canon import Json
from subjectd.formats.dataset import Dataset, links_of
from subjectd.protocol.errors import Conflict, Invalid
from subjectd.store.keys import Keys
from subjectd.store.reader import Reader

Demographics = dict[str, tuple[str | None, ...]]


@dataclass(frozen=True)
class Question:
    paths: Paths
    keys: Keys
    settings: Impact
    dataset: Dataset
    by: list[str]
    groups: list[str] | None  # None means every decision, also those without a group.
    window: Window


def analyse(question: Question, measure: Literal["auto", "selection", "score"]) -> Json:
    try:
        outcomes, demographics, left_out = _gather(question)
    except Unreadable as error:
        raise Conflict(f"the dataset {question.dataset.name} cannot be read: {error}") from None
    result = impact.analyse(outcomes, demographics, question.by, question.settings, measure=measure)
    return {**result, "dataset": question.dataset.name, "window": question.window.as_json(), "left_out": left_out}


def appendix(question: Question) -> Json:
    try:
        outcomes, demographics, left_out = _gather(question)
    except (Unreadable, Invalid) as error:
        return unavailable(f"The demographics cannot be read: {error}.")
    if left_out["unverified_subjects"]:
        return unavailable("Some records in the subject's groups failed verification, so no comparison is given.")
    return suppression.appendix(outcomes, demographics, question.by, question.settings)


def unavailable(reason: str) -> Json:
    return {"available": False, "reason": reason}


def _gather(question: Question) -> tuple[list[Outcome], Demographics, dict[str, int]]:
    from subjectd.datasets import lookup

    reader, outcomes, owners = Reader(question.paths), list[Outcome](), dict[str, list[str]]()
    left_out = {"unverified_subjects": 0, "unreadable_decisions": 0}
    members, erased = _members(reader, question.groups)
    verified = SubjectVerifier(reader, question.keys.macs).many(members, bodies=True)
    while batch := list(islice(verified, 200)):
        keys = decisions.read_keys(question.paths, question.keys.master, (checked.subject for checked in batch))
        for checked in batch:
            if (
                checked.problems
                or not checked.head
                or manifest.sha256(checked.body or b"") != checked.head.manifest_sha
            ):
                left_out["unverified_subjects"] += 1
                continue
            opened = decisions.open_rows(
                checked.subject, _asked_for(question, checked), keys, checked.subject in erased
            )
            left_out["unreadable_decisions"] += len(opened.erased) + len(opened.lost)
            outcomes += (
                Outcome(checked.subject, it["group"] or "", it["selected"], it["score"]) for it in opened.decisions
            )
            for key in _linked_keys(checked, question.dataset):
                owners.setdefault(key, []).append(checked.subject)
    rows = lookup.column_values(question.paths.data_dir, question.dataset, question.by)
    # Of several rows about one person, the last is the latest answer.
    return outcomes, {subject: values for key, values in rows for subject in owners.get(key, ())}, left_out


def _members(reader: Reader, groups: list[str] | None) -> tuple[list[str], set[str]]:
    """The subjects to read, and those whose decisions are erased."""
    with closing(reader.connect()[0]) as state:
        chosen = "?1 IS NULL OR name IN (SELECT value FROM json_each(?1))"
        names = groups and msgspec.json.encode(groups).decode()
        members = [row[0] for row in state.execute(f"SELECT DISTINCT subject FROM members WHERE {chosen}", (names,))]
        erased = state.execute("SELECT subject FROM erasures WHERE CAST(intent AS TEXT) ->> '$.scope' = 'all'")
        return members, {row[0] for row in erased}


def _asked_for(question: Question, checked: Checked) -> list[tuple[int, Json]]:
    rows = ((row.number, msgspec.json.decode(row.line)) for row in checked.rows if b'"kind":"decision"' in row.line)
    return [
        (number, row)
        for number, row in rows
        if decisions.is_decision(row)
        and (question.groups is None or row.get("group") in question.groups)
        and question.window.holds(row.get("occurred_at") or row["ts"])
    ]


def _linked_keys(checked: Checked, dataset: Dataset) -> list[str]:
    document = msgspec.json.decode(checked.body or b"{}")
    links = [] if document.get("status") == "erased" else links_of(document, [dataset])
    return [str(link["key_value"]) for link in links if link["name"] == dataset.name]
