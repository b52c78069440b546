"""Reading subjects' files together with what the store says they should hold, while a writer may be at work.

The order makes it safe without a lock. The outbox is read before the heads, so an entry that has left the one is
in the other. Both are read before the files, which therefore hold at least what was settled; and again after
them, which bounds what they may hold.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache

from subjectd.config.paths import LOG_SUFFIX, MANIFEST_SUFFIX, Paths
from subjectd.formats.rows import Head, advance
from subjectd.store import db, files, lock, outbox
from subjectd.store.heads import Frozen, Heads, Settled
from subjectd.store.outbox import Append


@dataclass(slots=True)
class Stored:
    """One subject, unverified."""

    subject: str
    head: Head | None  # After the last committed row.
    settled: Head  # What the files must hold at least.
    waiting: bytes = b""  # The rows between the two: in the outbox, or parked.
    body: bytes | None = None  # The store's own copy of the manifest.
    frozen: Frozen | None = None
    log: bytes | None = None
    manifest: bytes | None = None
    later: Head | None = None  # The last committed row once the files had been read.
    error: str | None = None


class Reader:
    def __init__(self, paths: Paths) -> None:
        self.paths = paths
        self._seen = 0
        self._settled = Settled(0, 0, 0)
        self._frozen: dict[str, Frozen] = {}
        self._appends: defaultdict[str, list[tuple[int, Append]]] = defaultdict(list)

    def connect(self) -> tuple[sqlite3.Connection, bool]:
        live = lock.is_held(self.paths)
        return db.connect_readonly(self.paths.state_db, live=live), live

    @contextmanager
    def snapshot(self) -> Iterator[tuple[sqlite3.Connection, Heads]]:
        """`state.db`, and `heads.db` as of one moment."""
        state, live = self.connect()
        with closing(state), closing(db.connect_readonly(self.paths.heads_db, live=live)) as index:
            for seq, entry in outbox.read(state, self._seen):
                self._seen = seq
                # An entry stays in the outbox for a moment after it has settled.
                for append in entry.appends if seq > self._settled.seq else ():
                    self._appends[append.subject].append((seq, append))
            heads = Heads(index)
            index.execute("BEGIN")
            settled, self._frozen = heads.settled(), heads.frozen()
            if settled != self._settled:
                self._settled = settled
                self._forget_settled()
            yield state, heads

    def _forget_settled(self) -> None:
        before, self._appends = self._appends, defaultdict(list)
        for subject, appends in before.items():
            if appends[-1][0] > self._settled.seq:
                self._appends[subject] = [entry for entry in appends if entry[0] > self._settled.seq]

    def subjects(self) -> set[str]:
        """Every subject that has a committed row."""
        with self.snapshot() as (_, heads):
            return {*heads.ids(), *self._appends}

    def read(self, subjects: Sequence[str], *, bodies: bool = False) -> list[Stored]:
        with self.snapshot() as (_, heads):
            found = [self._expect(heads, subject, bodies) for subject in subjects]
            position = self._seen, self._settled
        folder = f"{self.paths.subjects}/"
        for stored in found:
            try:
                # The applier writes the log first, so a manifest read first is never ahead of it.
                stored.manifest = files.read_file(folder + stored.subject + MANIFEST_SUFFIX)
                stored.log = files.read_file(folder + stored.subject + LOG_SUFFIX)
            except OSError as error:
                stored.error = error.strerror
        with self.snapshot() as (_, heads):
            moved = position != (self._seen, self._settled)
            for stored in found:
                stored.later = self._expect(heads, stored.subject, False).head if moved else stored.head
        return found

    def _expect(self, heads: Heads, subject: str, body: bool) -> Stored:
        head = heads.get(subject)
        stored = Stored(subject, head, head or Head(), body=heads.manifest(subject) if body else None)
        if head and subject in self._frozen:
            stored.frozen = self._frozen[subject]
            stored.settled = stored.frozen.head
            parked = files.read_file(self.paths.parked_log(subject)) or b""
            stored.waiting = parked[: head.size - stored.settled.size]
        if subject in self._appends:
            unsettled = [append for _, append in self._appends[subject]]
            append = outbox.joined(outbox.by_subject(unsettled)[subject])
            if append.offset == 0:
                stored.settled, stored.waiting, head = Head(), b"", None
            stored.head = advance(head or Head(), append.lines)
            stored.waiting += append.lines
            stored.body = append.manifest or stored.body
        return stored


@cache
def kept_reader(paths: Paths) -> Reader:
    """For a worker process that does a job in many steps: it decodes a long outbox once, and not at every step."""
    return Reader(paths)
