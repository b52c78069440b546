"""Apply and settle: from the outbox to the files, and from synced files to stored heads.

The applier keeps nothing that it cannot read again. A new one starts from the last settled point, so a restart
of the daemon, the death of the applier's process and a failed write are all the same recovery.
"""

import os
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from subjectd.config.paths import LOG_SUFFIX, Paths
from subjectd.formats import ledger
from subjectd.formats.rows import Head, advance
from subjectd.protocol.errors import Tampered
from subjectd.store import db, files, memory, outbox
from subjectd.store.catalog import CatalogWriter, Damage
from subjectd.store.heads import Frozen, Heads, Settled
from subjectd.store.outbox import Append, Entry

# Up to this many subjects are synced file by file. Past it one `syncfs` is cheaper, though it also waits for
# whatever other programs have written.
_FEW_SUBJECTS = 32
_NO_ROWS = Head()


@dataclass
class Progress:
    applied: int
    settled: int
    frozen: dict[str, str]  # Every frozen subject, with the reason.
    kept: list[str] = field(default_factory=list)
    ledger_damaged: bool = False


class Applier:
    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._state = db.connect(paths.state_db)
        self._heads = Heads(db.connect(paths.heads_db))
        self._heads.db.executescript("PRAGMA cache_size=-16000; PRAGMA journal_size_limit=16777216")
        self._filesystem = os.open(paths.subjects, os.O_RDONLY)
        self._writer = CatalogWriter(paths)
        self._settled = self._applied = self._heads.settled()
        self._frozen = self._heads.frozen()
        self._dirty: dict[str, Head] = {}
        self._manifests: dict[str, bytes] = {}
        self._unsynced: set[Path] = set()
        self._released: set[str] = set()
        self._ledger_damaged = False

    def close(self) -> None:
        os.close(self._filesystem)
        self._heads.db.close()
        self._state.close()

    def run(self, settle: bool) -> Progress:
        """Apply all that is committed. After an error, close this applier and make a new one."""
        seq, entry = self._read(self._applied.seq)
        damaged = dict(entry.quarantines)
        grouped = outbox.by_subject(entry.appends)
        subjects = sorted(grouped)  # Neighbours share pages, in the index and in the file system.
        settled = self._heads.many([subject for subject in subjects if subject not in self._dirty])
        for subject in subjects:
            try:
                if subject not in damaged or subject in self._frozen:
                    self._apply(grouped[subject], self._dirty.get(subject) or settled.get(subject) or _NO_ROWS)
            except Damage as damage:
                damaged[subject] = str(damage)
        self._apply_events(entry.events)
        for name, content in dict(entry.files).items():
            path = self._paths.catalog / name
            files.make_folder(path.parent)
            files.write_file(path, content)
        self._applied = self._applied._replace(seq=seq)
        # A freeze or a release is settled at once, so that every reader sees it.
        if (settle or damaged or self._released) and self._applied != self._settled:
            self._freeze(damaged | self._changed_logs())
            self._settle()
        progress = Progress(seq, self._settled.seq, {subject: it.reason for subject, it in self._frozen.items()})
        progress.kept, progress.ledger_damaged = self._writer.kept, self._ledger_damaged
        self._writer.kept, self._writer.recovering, self._ledger_damaged = [], False, False
        return progress

    def _read(self, after: int, until: int | None = None) -> tuple[int, Entry]:
        merged = Entry()
        for seq, entry in outbox.read(self._state, after):
            if until is not None and seq > until:
                break
            if seq != after + 1:
                raise Tampered(f"{self._paths.heads_db} is older than the outbox; run `subjectd rebuild`")
            merged.extend(entry)
            after = seq
        return after, merged

    def _apply(self, appends: list[Append], before: Head) -> None:
        append = outbox.joined(appends)
        subject = append.subject
        after = advance(before, append.lines)
        if append.offset == 0 and before.size:
            after = advance(_NO_ROWS, append.lines)
            self._writer.replace(append, after)
            self._frozen.pop(subject, None)
            self._released.add(subject)
        elif append.offset != before.size:
            raise Tampered(f"{self._paths.heads_db} does not fit the outbox; run `subjectd rebuild`")
        elif subject in self._frozen:
            self._unsynced.add(self._writer.park(append, self._frozen[subject].head.size))
        else:
            bodies = []
            if self._writer.recovering:
                bodies = list(filter(None, [self._heads.manifest(subject), *(each.manifest for each in appends)]))
            self._writer.append(append, before, after, bodies)
        self._dirty[subject] = after
        if append.manifest:
            self._manifests[subject] = append.manifest

    def _apply_events(self, events: list[tuple[int, bytes]]) -> None:
        for name, run in groupby(events, key=lambda event: ledger.file_name(event[0])):
            numbers, lines = zip(*run, strict=True)
            offset = self._applied.ledger_size if name == ledger.file_name(self._applied.events) else 0
            size, intact = self._writer.append_events(name, offset, b"".join(lines))
            self._ledger_damaged |= not intact
            self._applied = Settled(self._applied.seq, numbers[-1], size)
            self._unsynced.add(self._paths.ledger / name)

    def _changed_logs(self) -> dict[str, str]:
        """Logs deleted or replaced since they were written. Their rows are still in the outbox."""
        changed, folder = {}, f"{self._paths.subjects}/"
        for subject, head in self._dirty.items():
            try:
                size = os.lstat(folder + subject + LOG_SUFFIX).st_size
            except FileNotFoundError:
                size = -1
            if size != head.size:
                changed[subject] = "the log was deleted or replaced after rows were added"
        return changed

    def _freeze(self, damaged: dict[str, str]) -> None:
        """Leave these subjects' files alone from now on, and park every row since their settled heads."""
        damaged = {subject: reason for subject, reason in damaged.items() if subject not in self._frozen}
        if not damaged:
            return
        unsettled = outbox.by_subject(self._read(self._settled.seq, self._applied.seq)[1].appends)
        for subject, reason in damaged.items():
            self._dirty.pop(subject, None)
            appends = unsettled.get(subject)
            head = _NO_ROWS if appends and appends[0].offset == 0 else self._heads.get(subject) or _NO_ROWS
            self._frozen[subject] = Frozen(head, reason)
            self._released.discard(subject)
            if appends:
                self._apply(appends, head)

    def _settle(self) -> None:
        touched = self._dirty.keys() - self._frozen.keys()
        if len(touched) > _FEW_SUBJECTS:
            files.sync_filesystem(self._filesystem)
        else:
            self._unsynced.update(path(s) for s in touched for path in (self._paths.log, self._paths.manifest))
        for path in self._unsynced | {path.parent for path in self._unsynced}:
            # A manifest deleted just now is damage for `verify` to name. It must not stop everyone's settling.
            if path.exists():
                files.sync_path(path)
        with db.transaction(self._heads.db):
            self._heads.put(self._dirty, self._manifests, self._applied.seq)
            self._heads.put_progress(self._applied, self._frozen)
        for subject in self._released:
            self._paths.parked_log(subject).unlink(missing_ok=True)
        self._settled = self._applied
        self._dirty, self._manifests, self._unsynced, self._released = {}, {}, set(), set()


_running: dict[Paths, Applier] = {}


def run(paths: Paths, settle: bool) -> Progress:
    """One pass of the applier that lives in this process."""
    applier = _running.pop(paths, None) or Applier(paths)
    try:
        progress = applier.run(settle)
    except BaseException:
        applier.close()
        raise
    _running[paths] = applier
    if settle:
        memory.give_back()
    return progress
