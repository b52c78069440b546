"""The store: stage changes, commit them in one transaction, and answer from what is staged."""

import sqlite3
from collections import deque
from contextlib import ExitStack, closing, suppress
from types import TracebackType
from typing import Self

import msgspec
import structlog

from subjectd.config.paths import MANIFEST_SUFFIX, Paths
from subjectd.formats import ledger, times
from subjectd.formats import manifest as manifests
from subjectd.formats.canon import Json
from subjectd.formats.rows import Head, Signer, advance
from subjectd.protocol.errors import Internal, NotFound, Tampered, Unavailable
from subjectd.store import db, files, keyring, lock, memory, outbox, pinning
from subjectd.store.applier import Applier, Progress
from subjectd.store.change import DAEMON, Actor, Change
from subjectd.store.heads import Heads
from subjectd.store.keys import Keys
from subjectd.store.records import Kind, Records

log = structlog.get_logger()

_CACHED_HEADS = 120_000
_ENTRIES_A_DROP = 256
_BYTES_A_DROP = 512 * 1024


class Quarantine(msgspec.Struct, frozen=True):
    since: str
    reason: str


QUARANTINES = Kind("quarantine", Quarantine)


def create(paths: Paths) -> None:
    """Make the folders and databases that are not there yet."""
    for folder in (paths.subjects, paths.ledger, paths.datasets, paths.parked, paths.keyring_dir):
        files.make_folder(folder)
    for path, schema in ((paths.state_db, db.STATE), (paths.heads_db, db.HEADS), (paths.keyring_db, keyring.SCHEMA)):
        db.connect(path, schema).close()
        files.sync_path(path)
        files.sync_path(path.parent)


class Store:
    """Holds the single-writer lock until its `with` block ends."""

    def __init__(self, paths: Paths, keys: Keys, clock: times.Clock = times.system_clock) -> None:
        self.paths, self.keys, self.clock = paths, keys, clock
        with ExitStack() as stack:
            self.locks = lock.acquire(paths)
            stack.callback(lock.release, self.locks)
            self.db = stack.enter_context(closing(db.connect(paths.state_db)))
            self.heads = Heads(stack.enter_context(closing(db.connect(paths.heads_db))))
            self.keyring = keyring.Keyring(paths.keyring_db, keys.master)
            stack.callback(self.keyring.db.close)
            self.db.executescript("PRAGMA journal_size_limit=16777216; PRAGMA cache_size=-24000")
            self.records = Records(self.db)
            self.signer = Signer(keys.macs[-1])
            self.ledger_head = self._read_ledger_head()
            self._cache: dict[str, Head] = {}
            self._unsettled: dict[str, int] = {}  # The last outbox entry of each subject that `heads.db` lacks.
            self._bodies: dict[str, bytes] = {}  # Their manifests, where changed.
            self._entries: deque[tuple[int, int, list[str]]] = deque()  # Number, size and subjects of each entry.
            self._read_outbox()
            self._close = stack.pop_all().close
        self._subjects = f"{paths.subjects}/"
        self._releases: dict[str, int] = {}  # The outbox entry that ends a subject's quarantine.
        self._staged = outbox.Entry()
        self._staged_heads: dict[str, Head] = {}
        self._staged_bodies: dict[str, bytes] = {}
        self._failure: sqlite3.Error | None = None
        self._version = 0
        self.dirty = False
        self.rows_committed = 0

    def _read_outbox(self) -> None:
        """Take up what was committed and not settled, so that requests can be served before it is."""
        settled = self.heads.settled()
        if settled.events > self.ledger_head.sequence:
            raise Tampered(f"{self.paths.state_db} is older than the files; restore a backup or run `subjectd rebuild`")
        self.settled = self.committed = settled.seq
        self.backlog = 0
        for seq, data in self.db.execute("SELECT seq, entry FROM outbox ORDER BY seq"):
            heads, bodies = dict[str, Head](), {}
            if seq > self.committed + 1:
                raise Tampered(f"{self.paths.heads_db} is older than the outbox; run `subjectd rebuild`")
            for append in outbox.decode(data).appends if seq > settled.seq else ():
                subject = append.subject
                before = append.offset and (heads.get(subject) or self._cache.get(subject) or self.heads.get(subject))
                heads[subject] = advance(before or Head(), append.lines)
                if append.manifest:
                    bodies[subject] = append.manifest
            self._remember(seq, len(data), heads, bodies)

    def _remember(self, seq: int, size: int, heads: dict[str, Head], bodies: dict[str, bytes]) -> None:
        self.committed = max(seq, self.committed)
        self.backlog += size
        self._entries.append((seq, size, list(heads)))
        self._cache.update(heads)
        self._unsettled.update(dict.fromkeys(heads, seq))
        self._bodies.update(bodies)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._close()

    def head(self, subject: str) -> Head | None:
        head = self._staged_heads.get(subject) or self._cache.get(subject)
        if head is None and (head := self.heads.get(subject)) and len(self._cache) < _CACHED_HEADS:
            self._cache[subject] = head
        return head

    @property
    def unsettled_manifests(self) -> int:
        return len(self._bodies)

    def count_subjects(self) -> int:
        with db.transaction(self.heads.db):
            return self.heads.count() + sum(self.heads.get(subject) is None for subject in self._bodies)

    def manifest(self, subject: str) -> Json:
        """The manifest, checked against its stored hash. A mismatch quarantines the subject."""
        head = self._existing(subject)
        if subject not in self.records.all(QUARANTINES):
            body = self._staged_bodies.get(subject) or self._bodies.get(subject) or self._read_body(subject, head)
            if body is not None:
                return _with_root(body, head)
            self.quarantine(subject, "the manifest is missing or was edited")
        raise Tampered(f"{subject} is quarantined, because its files failed a check; see `subjectd quarantine list`")

    def stored_manifest(self, subject: str) -> Json:
        """The manifest as the daemon last wrote it, whatever has happened to the file."""
        head = self._existing(subject)
        body = self._staged_bodies.get(subject) or self._bodies.get(subject) or self.heads.manifest(subject)
        if body is None or manifests.sha256(body) != head.manifest_sha:
            raise Tampered(f"the index's copy of {subject} is damaged; stop the daemon and run `subjectd rebuild`")
        return _with_root(body, head)

    def _existing(self, subject: str) -> Head:
        head = self.head(subject)
        if head is None:
            raise NotFound(f"there is no subject {subject}")
        return head

    def _read_body(self, subject: str, head: Head) -> bytes | None:
        with suppress(IsADirectoryError, PermissionError):
            # The applier may be writing a new root, which is why the root is taken from the head.
            parts = manifests.split(
                files.read_file(self._subjects + subject + MANIFEST_SUFFIX) or b"", head.manifest_sha
            )
            return parts[1] if parts else None
        return None

    def change(self, actor: Actor = DAEMON) -> Change:
        return Change(actor, self.clock(), self.signer, self.head, self._version)

    def stage(self, change: Change) -> None:
        """Make `change` part of the next commit. From now on the store answers as if it had happened."""
        if change.heads:
            if change.version != self._version:
                raise Internal("a change was chained onto heads that have moved since")
            self._version += 1
        if change.events or change.records or change.statements:
            self._stage_tables(change)
        elif not change.entry:
            return
        self._staged.extend(change.entry)
        self._staged_heads.update(change.heads)
        self._staged_bodies.update(change.manifests)
        self.dirty = True

    def _stage_tables(self, change: Change) -> None:
        events, head = [], self.ledger_head
        for audience, event in change.events:
            line, head = ledger.chain(head, event)
            change.entry.events.append((head.sequence, line))
            names = ("event_type", "timestamp", "subject_id", "request_id", "job_id", "tenant_id", "project_id")
            events.append((head.sequence, *(event[name] for name in names), audience, line))
        self.ledger_head = head
        if self._failure:
            return
        try:
            if not self.db.in_transaction:
                self.db.execute("BEGIN IMMEDIATE")
            if events:
                self.db.executemany("INSERT INTO ledger VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", events)
            for kind, name, value in change.records:
                self.records.write(kind, name, value)
            for statement, values in change.statements:
                self.db.execute(statement, values)
        except sqlite3.Error as error:
            self._failure = error  # Half of this change may be in the transaction, so all of it must fail.

    def subject_key(self, subject: str, scope: str, generation: int, *, oldest: int = 0) -> keyring.SubjectKey:
        """A subject's key for writing. A new one is synced by the next commit, before anything that uses it."""
        key = self.keyring.ensure(subject, scope, generation, oldest=oldest)
        self.dirty |= self.keyring.db.in_transaction
        return key

    def fail(self, error: sqlite3.Error) -> None:
        """Make the next commit fail. After an error SQLite may have rolled back what was staged, unasked."""
        self._failure, self.dirty = error, True

    def commit(self) -> None:
        """Make everything staged durable, or raise Unavailable and forget all of it."""
        entry, heads, bodies = self._staged, self._staged_heads, self._staged_bodies
        self._staged, self._staged_heads, self._staged_bodies, self.dirty = outbox.Entry(), {}, {}, False
        data = outbox.encode(entry) if entry else b""
        try:
            if self._failure:
                raise self._failure
            self.keyring.commit()
            if data:
                self.db.execute("INSERT INTO outbox VALUES (?, ?)", (self.committed + 1, data))
            self.db.commit()
        except sqlite3.Error as error:
            self._roll_back()
            raise Unavailable(f"nothing was stored, because the store cannot be written: {error}") from None
        if data:
            self._remember(self.committed + 1, len(data), heads, bodies)
            self.rows_committed += len(entry.appends)

    def _roll_back(self) -> None:
        self._version += 1
        self.records.forget()
        try:
            self.keyring.db.rollback()
            self.db.rollback()
            self.ledger_head, self._failure = self._read_ledger_head(), None
        except sqlite3.Error as error:
            self._failure = error

    def _read_ledger_head(self) -> ledger.LedgerHead:
        last = self.db.execute("SELECT seq, line FROM ledger ORDER BY seq DESC LIMIT 1").fetchone()
        return ledger.LedgerHead(last[0], msgspec.json.decode(last[1])["event_hash"]) if last else ledger.LedgerHead()

    def drop_settled(self) -> bool:
        """Stage the removal of some settled outbox entries, few enough not to hold up a commit."""
        last, freed, count = 0, 0, 0
        while self._entries and self._entries[0][0] <= self.settled:
            last, size, subjects = self._entries.popleft()
            for subject in subjects:
                if self._unsettled[subject] == last:
                    del self._unsettled[subject]
                    self._bodies.pop(subject, None)
                    if len(self._cache) > _CACHED_HEADS:
                        del self._cache[subject]
            freed, count = freed + size, count + 1
            if freed > _BYTES_A_DROP or count == _ENTRIES_A_DROP:
                break
        if last:
            self.backlog -= freed
            change = self.change()
            change.execute("DELETE FROM outbox WHERE seq <= ?", last)
            self.stage(change)
        return bool(last)

    def shed(self) -> None:
        """Empty the caches, which a backfill fills with subjects that may never be asked for again."""
        if not self._unsettled and not self.dirty:
            self._cache, self._unsettled, self._bodies = {}, {}, {}
            for connection in (self.db, self.heads.db, self.keyring.db):
                connection.execute("PRAGMA shrink_memory")
            memory.give_back()

    def note(self, progress: Progress) -> None:
        """Take in what the applier did, and stage the events for what it found."""
        self.settled = progress.settled
        for subject, reason in progress.frozen.items():
            if self._releases.get(subject, 0) <= progress.applied:
                self.quarantine(subject, reason)
        change = self.change()
        for name in progress.kept:
            log.warning("recovery kept bytes that it did not recognise", file=name)
            change.event("recovery.bytes_kept", "file", name)
        if progress.ledger_damaged:
            log.error("the ledger's file is not as it was left; run `subjectd verify`")
            change.event("ledger.damaged", "ledger", "ledger")
        self.stage(change)

    def quarantine(self, subject: str, reason: str) -> None:
        if subject not in self.records.all(QUARANTINES):
            log.error("subject quarantined", subject=subject, reason=reason)
            change = self.change()
            change.entry.quarantines.append((subject, reason))
            change.put(QUARANTINES, subject, Quarantine(change.stamp, reason))
            change.event("subject.quarantined", "subject", subject, subject=subject)
            self.stage(change)

    def release(self, subject: str, change: Change) -> None:
        """Stage `change`, which writes a quarantined subject's log anew from its first row."""
        change.put(QUARANTINES, subject, None)
        self._releases[subject] = self.committed + 1
        self.stage(change)

    def pin_keys(self) -> None:
        """Stage the keys' fingerprints on first use, and from then on refuse any key but an announced successor."""
        pinning.pin_keys(self)

    def flush_here(self) -> None:
        """Commit, apply and settle in this process: for commands that run while the daemon is stopped."""
        with closing(Applier(self.paths)) as applier:
            while True:
                self.commit()
                self.note(applier.run(settle=True))
                while self.drop_settled():
                    pass
                if not self.dirty:
                    return


def _with_root(body: bytes, head: Head) -> Json:
    manifest: Json = msgspec.json.decode(body)
    manifest[manifests.ROOT] = head.root
    return manifest
