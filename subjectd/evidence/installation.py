"""Verifying an installation: the key, every subject and the ledger. It writes nothing."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from itertools import islice

import msgspec
from msgspec import Struct

from subjectd.config.paths import LOG_SUFFIX, MANIFEST_SUFFIX, Paths
from subjectd.evidence.subject import SubjectVerifier
from subjectd.formats import ledger
from subjectd.formats.chain import Problem
from subjectd.formats.rows import MacKey
from subjectd.store import keys
from subjectd.store.reader import Reader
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


def finding(part: str, subject: str | None, problem: Problem) -> Finding:
    return Finding(part, subject, problem.row, problem.kind, problem.detail)


def verify(
    paths: Paths,
    macs: Sequence[MacKey],
    subjects: Sequence[str] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Verdict:
    """Check the named subjects, or with none named all of them and the ledger."""
    reader, verdict = Reader(paths), Verdict()
    with closing(reader.connect()[0]) as state:
        pinned = Records(state).get(keys.PINS, keys.HMAC_KEY)
    if pinned not in (None, keys.fingerprint(macs[-1].secret)):
        detail = f"wrong key: {keys.HMAC_KEY} is not the key that this data was written under"
        named: list[str | None] = [*subjects] or [None]
        verdict.problems = [Finding("key", subject, None, "wrong_key", detail) for subject in named]
        return verdict
    # The folder is listed first: a file that is there by then belongs to a subject that is committed by then.
    chosen = list(dict.fromkeys(subjects)) or sorted(_subjects_on_disk(paths) | reader.subjects())
    if not chosen:
        verdict.problems.append(Finding("catalog", None, None, "empty", "the catalog is empty: nothing was checked"))
    for part in _in_parallel(paths, macs, chosen):
        verdict.add(part)
        progress(verdict.subjects, len(chosen))
    if not subjects:
        verdict.add(verify_ledger(paths))
    return verdict


def _subjects_on_disk(paths: Paths) -> set[str]:
    names = os.listdir(paths.subjects) if paths.subjects.is_dir() else []
    return {
        name.removesuffix(LOG_SUFFIX if name.endswith(LOG_SUFFIX) else MANIFEST_SUFFIX)
        for name in names
        if name.endswith((LOG_SUFFIX, MANIFEST_SUFFIX))
    }


def _in_parallel(paths: Paths, macs: Sequence[MacKey], subjects: list[str]) -> Iterator[Verdict]:
    cores = len(os.sched_getaffinity(0))
    if len(subjects) < 200 or cores == 1:
        yield verify_subjects(paths, macs, subjects)
        return
    size = min(_SUBJECTS_A_TASK, len(subjects) // (cores * 4) + 1)
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        tasks = [pool.submit(_task, paths, macs, subjects[i : i + size]) for i in range(0, len(subjects), size)]
        yield from (task.result() for task in tasks)


_readers: dict[Paths, Reader] = {}


def _task(paths: Paths, macs: Sequence[MacKey], subjects: Sequence[str]) -> Verdict:
    """A process keeps its reader between tasks, so that it decodes a long outbox once."""
    return verify_subjects(paths, macs, subjects, _readers.setdefault(paths, Reader(paths)))


def verify_subjects(
    paths: Paths, macs: Sequence[MacKey], subjects: Sequence[str], reader: Reader | None = None
) -> Verdict:
    verdict = Verdict()
    for checked in SubjectVerifier(reader or Reader(paths), macs).many(subjects):
        verdict.subjects += 1
        verdict.rows += len(checked.rows) + len(checked.parked)
        verdict.problems += (finding("subject", checked.subject, problem) for problem in checked.problems)
        for incident in checked.incidents():
            detail = f"released from quarantine at {incident['ts']}; {incident['detail'].get('rows_lost')} rows lost"
            verdict.incidents.append(Finding("subject", checked.subject, incident["row"], "incident", detail))
    return verdict


def verify_ledger(paths: Paths) -> Verdict:
    """The files must be one chain that reaches the settled event, and equal the events that queries are served from."""
    reader = Reader(paths)
    with reader.snapshot() as (state, heads):
        settled = heads.settled().events
        (committed,) = state.execute("SELECT coalesce(max(seq), 0) FROM ledger").fetchone()
    differing: list[Problem] = []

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
                yield line

    head, problems = ledger.check(lines())
    problems = problems or differing
    if head.sequence < settled and not problems:
        detail = f"the ledger was cut or rolled back: it ends at event {head.sequence}, and {settled} were written"
        problems.append(Problem(head.sequence + 1, "rolled_back", detail))
    return Verdict(events=max(committed, head.sequence), problems=[finding("ledger", None, p) for p in problems])


def _ledger_lines(paths: Paths) -> Iterator[bytes]:
    for path in sorted(paths.ledger.glob("*.jsonl")):
        with path.open("rb") as file:
            yield from file


def as_json(verdict: Verdict) -> dict[str, object]:
    return {"verified": verdict.verified, **msgspec.to_builtins(verdict)}
