"""Verifying an installation: the key, the seals, every subject and the ledger. It writes nothing."""

import multiprocessing
import os
import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import msgspec
from msgspec import Struct

from subjectd.config.paths import LOG_SUFFIX, MANIFEST_SUFFIX, Paths
from subjectd.evidence import final_files, seal_check
from subjectd.evidence.subject import SubjectVerifier
from subjectd.formats import ledger
from subjectd.formats.chain import Problem
from subjectd.formats.checkpoint import Checkpoint
from subjectd.formats.rows import MacKey
from subjectd.formats.seal import Closing
from subjectd.protocol.errors import Tampered
from subjectd.store import keys, seals
from subjectd.store.reader import Reader, kept_reader
from subjectd.store.records import Records

_SUBJECTS_A_TASK = 2000


class Finding(Struct, frozen=True):
    """A problem and its place: a subject, the ledger, or the installation as a whole."""

    part: str
    subject: str | None
    row: int | None
    kind: str
    detail: str


class Verdict(Struct):
    subjects: int = 0
    rows: int = 0
    events: int = 0
    anchors: int = 0
    anchored_until: str | None = None  # The time of the latest anchor. Later rows rest on the keys alone.
    problems: list[Finding] = []
    incidents: list[Finding] = []  # Damage that was recorded when a log was released from quarantine.

    @property
    def verified(self) -> bool:
        return self.subjects > 0 and not self.problems

    def add(self, other: "Verdict") -> None:
        self.subjects += other.subjects
        self.rows += other.rows
        self.events += other.events
        self.problems += other.problems
        self.incidents += other.incidents


@dataclass(frozen=True)
class Against:
    """The seals that logs are compared with: every leaf in `histories`, else each subject's latest in `seals.db`."""

    histories: Mapping[str, seal_check.History] | None = None
    tree_size: int = 0
    accepted: Collection[str] = ()
    subjects: Collection[str] = ()
    closings: Sequence[Closing] = field(default_factory=list)

    def only(self, subjects: Sequence[str]) -> "Against":
        """What a worker needs for these subjects."""
        histories = self.histories and {it: self.histories[it] for it in subjects if it in self.histories}
        return replace(self, histories=histories, subjects=(), closings=())


_LATEST = Against()


def finding(part: str, subject: str | None, problem: Problem) -> Finding:
    return Finding(part, subject, problem.row, problem.kind, problem.detail)


def verify(
    paths: Paths,
    macs: Sequence[MacKey],
    subjects: Sequence[str] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
    anchors: Mapping[Path, Checkpoint] | None = None,
    accepted: Collection[str] = (),
) -> Verdict:
    """Check the named subjects, or with none named all of them and the ledger.

    `anchors` have had their signatures checked. `accepted` are the digests of incidents that may explain a rewrite.
    """
    reader, verdict = Reader(paths), Verdict()
    with closing(reader.connect()[0]) as state:
        pinned = Records(state).get(keys.PINS, keys.HMAC_KEY)
    if pinned not in (None, *(keys.fingerprint(mac.secret) for mac in macs)):
        detail = f"wrong key: {keys.HMAC_KEY} is not the key that this data was written under"
        named: list[str | None] = [*subjects] or [None]
        verdict.problems = [Finding("key", subject, None, "wrong_key", detail) for subject in named]
        return verdict
    # Seals are read before the files, which therefore hold at least what was sealed.
    against = _read_seals(paths, anchors, accepted, verdict, everyone=not subjects)
    # The folder is listed first: a file that is there by then belongs to a subject that is committed by then.
    chosen = list(dict.fromkeys(subjects)) or sorted(subjects_on_disk(paths) | reader.subjects() | {*against.subjects})
    if not chosen:
        verdict.problems.append(Finding("catalog", None, None, "empty", "the catalog is empty: nothing was checked"))
    for part in _in_parallel(paths, macs, chosen, against):
        verdict.add(part)
        progress(verdict.subjects, len(chosen))
    if not subjects:
        verdict.add(verify_ledger(paths, against.closings))
        verdict.problems += (finding("catalog", None, problem) for problem in final_files.check(paths))
    return verdict


def _read_seals(
    paths: Paths, anchors: Mapping[Path, Checkpoint] | None, accepted: Collection[str], verdict: Verdict, everyone: bool
) -> Against:
    try:
        with seals.reading(paths) as store:
            if anchors is None:
                return Against(subjects=store.subjects(), closings=store.closings()) if everyone else _LATEST
            replayed = seal_check.replay(store, anchors)
    except (Tampered, sqlite3.DatabaseError) as error:
        verdict.problems.append(Finding("seals", None, None, "unreadable", str(error)))
        return Against(histories={})
    verdict.anchors, verdict.anchored_until = len(anchors), replayed.anchored_until
    verdict.problems += (finding("seals", None, problem) for problem in replayed.problems)
    return Against(replayed.histories, replayed.size, accepted, replayed.histories.keys(), replayed.closings)


def subjects_on_disk(paths: Paths) -> set[str]:
    names = os.listdir(paths.subjects) if paths.subjects.is_dir() else []
    return {
        name.removesuffix(LOG_SUFFIX if name.endswith(LOG_SUFFIX) else MANIFEST_SUFFIX)
        for name in names
        if name.endswith((LOG_SUFFIX, MANIFEST_SUFFIX))
    }


def _in_parallel(paths: Paths, macs: Sequence[MacKey], subjects: list[str], against: Against) -> Iterator[Verdict]:
    cores = len(os.sched_getaffinity(0))
    size = min(_SUBJECTS_A_TASK, max(50, len(subjects) // (cores * 4)))
    parts = [subjects[start : start + size] for start in range(0, len(subjects), size)]
    if len(subjects) < 200 or cores == 1:
        reader = Reader(paths)
        yield from (verify_subjects(paths, macs, part, reader, against) for part in parts)
        return
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        tasks = [pool.submit(_task, paths, macs, part, against.only(part)) for part in parts]
        yield from (task.result() for task in tasks)


def _task(paths: Paths, macs: Sequence[MacKey], subjects: Sequence[str], against: Against) -> Verdict:
    return verify_subjects(paths, macs, subjects, kept_reader(paths), against)


def verify_subjects(
    paths: Paths,
    macs: Sequence[MacKey],
    subjects: Sequence[str],
    reader: Reader,
    against: Against = _LATEST,
) -> Verdict:
    verdict, latest = Verdict(), {}
    if against.histories is None:
        with seals.reading(paths) as store:
            latest = {subject: store.latest(subject) for subject in subjects}
    for checked in SubjectVerifier(reader, macs).many(subjects):
        verdict.subjects += 1
        verdict.rows += len(checked.rows) + len(checked.parked)
        problems, excused = checked.problems, list[Problem]()
        if not problems and (sealed := latest.get(checked.subject)):
            problems = seal_check.against_latest(checked, sealed)
        elif not problems and against.histories and (history := against.histories.get(checked.subject)):
            problems, excused = seal_check.against_history(checked, history, against.tree_size, against.accepted)
        verdict.problems += (finding("subject", checked.subject, problem) for problem in problems)
        verdict.incidents += (finding("subject", checked.subject, problem) for problem in excused)
        for incident in checked.incidents():
            detail = f"released from quarantine at {incident['ts']}; {incident['detail'].get('rows_lost')} rows lost"
            verdict.incidents.append(Finding("subject", checked.subject, incident["row"], "incident", detail))
    return verdict


def verify_ledger(paths: Paths, closings: Sequence[Closing] = ()) -> Verdict:
    """The files must be one chain that reaches the settled event, holds each sealed one, and is what queries serve."""
    reader = Reader(paths)
    with reader.snapshot() as (state, heads):
        settled = heads.settled().events
        (committed,) = state.execute("SELECT coalesce(max(seq), 0) FROM ledger").fetchone()
    differing: list[Problem] = []
    unmet = {(it.ledger_sequence, it.ledger_hash) for it in closings if it.ledger_sequence}
    sealed: dict[int, bytes | None] = dict.fromkeys(number for number, _ in unmet)

    def lines() -> Iterator[bytes]:
        source, number = _ledger_lines(paths), 0
        while batch := list(islice(source, 5000)):
            with closing(reader.connect()[0]) as state:
                query = "SELECT seq, line FROM ledger WHERE seq > ? LIMIT ?"
                stored = dict(state.execute(query, (number, len(batch))).fetchall())
            for line in batch:
                number += 1
                if number > settled and line[-1:] != b"\n" and stored.get(number, b"").startswith(line):
                    return  # It is being written now.
                if line != stored.get(number) and not differing:
                    differing.append(Problem(number, "rewritten", "the event is not the one that was committed"))
                if number in sealed:
                    sealed[number] = line
                yield line

    head, problems = ledger.check(lines())
    problems = problems or differing
    if head.sequence < settled and not problems:
        detail = f"the ledger was cut or rolled back: it ends at event {head.sequence}, and {settled} were written"
        problems.append(Problem(head.sequence + 1, "rolled_back", detail))
    if not problems:
        unmet -= {(number, msgspec.json.decode(line)["event_hash"]) for number, line in sealed.items() if line}
        if unmet:
            first = min(number for number, _ in unmet)
            problems.append(Problem(first, "seal_mismatch", "the ledger up to this event is not what was sealed"))
    return Verdict(events=max(committed, head.sequence), problems=[finding("ledger", None, p) for p in problems])


def _ledger_lines(paths: Paths) -> Iterator[bytes]:
    for path in sorted(paths.ledger.glob("*.jsonl")):
        with path.open("rb") as file:
            yield from file


def as_json(verdict: Verdict) -> dict[str, object]:
    return {"verified": verdict.verified, **msgspec.to_builtins(verdict)}
