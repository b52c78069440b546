"""Rebuilding the index, and the state where that is damaged or older than the files. The daemon must be stopped.

Both are drafted apart, and the old files are kept. A run that is cut off can be repeated.
"""

import re
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import msgspec
from msgspec import Struct, structs

from subjectd.config.paths import LOG_SUFFIX
from subjectd.config.settings import Config
from subjectd.evidence import installation
from subjectd.evidence.installation import Finding
from subjectd.evidence.reindex import STAND_IN, Derived, Deriver
from subjectd.formats import ledger, manifest, times
from subjectd.formats.chain import ChainChecker
from subjectd.formats.erasure import Intent
from subjectd.protocol.base import ID_PATTERN
from subjectd.protocol.errors import Conflict, Tampered
from subjectd.services import manifests, offline, replay
from subjectd.store import copies, db, files, keys, lock, outbox, pinning, salvage, seals, snapshot
from subjectd.store import store as stores
from subjectd.store.heads import Heads, Settled
from subjectd.store.outbox import Entry
from subjectd.store.records import Records
from subjectd.store.store import QUARANTINES

_NOT_IN_FILES = (
    "Identity fields, waiting notices, daily counts and event ids are in no file. What the old state could not give "
    "of them is lost: for identity fields, restore a backup. So are writes acknowledged in the last second before it "
    "was damaged."
)


class Rebuilt(Struct):
    subjects: int = 0
    state_rebuilt: bool = False
    events_from_files: int = 0
    kept: str | None = None
    stand_ins: list[str] = []  # Subjects with no manifest that a row vouches for.
    problems: list[Finding] = []
    notes: list[str] = []


Progress = Callable[[int, int], None]


def rebuild(config: Config, *, new_keyring: bool = False, progress: Progress = lambda done, total: None) -> Rebuilt:
    paths, loaded, result = config.paths, keys.load(config.paths.key_dir), Rebuilt()
    if not paths.catalog.is_dir():
        raise Conflict(f"{paths.catalog} does not exist, so there is nothing to rebuild from; mount it, or restore")
    if not paths.state_dir.is_dir():
        files.make_folder(paths.state_dir)
        files.hand_over(paths.state_dir, like=paths.catalog)
    held, name = lock.acquire(paths), f"replaced-{copies.name_for(times.system_clock())}"
    drafts = salvage.draft_of(paths.state_db), salvage.draft_of(paths.heads_db)
    try:
        ring_damage = snapshot.damage(paths.keyring_db)
        if ring_damage and not new_keyring:
            raise Tampered(
                f"{paths.keyring_db}: {ring_damage}, and no other file holds its keys. Put back keyring.db from the "
                "newest keyring backup; or pass --new-keyring, and lose every identity field and recorded decision"
            )
        _Draft(config, loaded, result, held[0]).write(*drafts, progress)
        if ring_damage:
            salvage.keep(paths.keyring_db, paths.keyring_dir / name)
            salvage.discard(paths.keyring_db)
            result.notes.append("The keyring is new. Earlier identity fields and decisions no longer open.")
        replaced = [(drafts[0], paths.state_db)] if result.state_rebuilt else []
        for draft, path in (*replaced, (drafts[1], paths.heads_db)):
            salvage.keep(path, paths.state_dir / name)
            salvage.put_in_place(draft, path)
        result.kept = str(paths.state_dir / name) if (paths.state_dir / name).exists() else None
        stores.create(paths)
    finally:
        for draft in drafts:
            salvage.discard(draft)
        offline.hand_over(paths)
        lock.release(held)
    with offline.opened(paths) as store:
        change = store.change()
        if ring_damage:
            change.execute("DELETE FROM identity")
        metadata = {
            "subjects": result.subjects,
            "frozen": len(store.heads.frozen()),
            "stand_ins": len(result.stand_ins),
        }
        metadata |= {"state": result.state_rebuilt, "keyring": bool(ring_damage)}
        metadata["events_from_files"] = result.events_from_files
        change.event("recovery.rebuilt", "installation", config.settings.instance, metadata)
        store.stage(change)
    result.problems = [it for it in installation.verify(paths, loaded.macs).problems if it.kind != "empty"]
    return result


class _Draft:
    def __init__(self, config: Config, loaded: keys.Keys, result: Rebuilt, catalog: int) -> None:
        self._config, self._paths, self._keys, self._result, self._catalog = (
            config,
            config.paths,
            loaded,
            result,
            catalog,
        )
        self._old = salvage.index(config.paths.heads_db)
        self._deriver = Deriver(config.paths, ChainChecker(loaded.macs), self._old)

    def write(self, state_draft: Path, heads_draft: Path, progress: Progress) -> None:
        is_sound = snapshot.damage(self._paths.state_db) is None
        sealed, sealed_events = self._read_seals()
        with (
            closing(salvage.state(self._paths.state_db, state_draft, is_sound)) as state,
            closing(db.connect(heads_draft, db.HEADS)) as index,
            db.transaction(state),
            db.transaction(index),
        ):
            entry, settled = self._mend_state(state, is_sound, max(sealed_events, self._old.settled.events))
            self._fill_index(state, Heads(index), entry, settled, sealed, progress)
        files.sync_filesystem(self._catalog)  # A stored head promises that the bytes before it are durable.

    def _read_seals(self) -> tuple[dict[str, seals.Latest], int]:
        try:
            with seals.reading(self._paths) as store:
                latest = {subject: it for subject in store.subjects() if (it := store.latest(subject))}
                return latest, store.closing(store.size()).ledger_sequence if store.size() else 0
        except (Tampered, sqlite3.DatabaseError):
            self._result.notes.append(f"{seals.damaged('it cannot be read')}.")
            return {}, 0

    def _mend_state(self, state: sqlite3.Connection, is_sound: bool, known_events: int) -> tuple[Entry, Settled]:
        """Returns all that the outbox has for the files, and the point before it."""
        entry, numbers = Entry(), []
        for seq, data in state.execute("SELECT seq, entry FROM outbox ORDER BY seq").fetchall():
            with suppress(ValueError, TypeError):
                entry.extend(outbox.decode(data))
                numbers.append(seq)
        (stored,) = state.execute("SELECT count(*) FROM outbox").fetchone()
        is_whole = not stored or (len(numbers) == stored and numbers[-1] - numbers[0] + 1 == stored)
        for number, line in entry.events:
            replay.add_event(state, number, line)
        own = replay.last_event(state)
        if taken := max(0, replay.import_ledger(state, self._paths, is_sound) - own):
            self._result.events_from_files = taken
            self._result.notes.append(
                f"The last {taken} ledger events were taken from the files. No key protects those, so only a seal can "
                "vouch for them."
            )
        is_old = bool(taken) or known_events > own
        if known_events > replay.last_event(state):
            replay.add_event(state, known_events, b"")
        appends = [outbox.joined(appends) for appends in outbox.by_subject(entry.appends).values()]
        wanted = [append for append in appends if not self._deriver.has_overtaken(append)]
        seq = numbers[0] - 1 if numbers else max(self._old.settled.seq, 1)
        is_overtaken = len(wanted) < len(appends)
        entry.appends = wanted
        if is_old or is_overtaken or not (is_sound and is_whole):
            self._result.state_rebuilt = True
            if is_old:
                entry.events = []
            if is_old or is_overtaken:
                entry.quarantines = []
                entry.files = [(name, data) for name, data in entry.files if not (self._paths.catalog / name).exists()]
            seq = max(seq, self._old.settled.seq, *numbers)
            state.execute("DELETE FROM outbox")
            state.execute("INSERT INTO outbox VALUES (?, ?)", (seq + 1, outbox.encode(entry)))
            self._result.notes += [_NOT_IN_FILES, *replay.replay(state, self._paths)]
        # Under a wrong key every subject would look damaged.
        pinning.check(Records(state), self._keys)
        events = entry.events[0][0] - 1 if entry.events else replay.last_event(state)
        return entry, Settled(seq, events, self._ledger_size(state, events))

    def _ledger_size(self, state: sqlite3.Connection, events: int) -> int:
        """Up to the end of this event in its file; or, where it is not to be found, of the file's last whole line."""
        if not events:
            return 0
        data = files.read_file(self._paths.ledger / ledger.file_name(events)) or b""
        found = state.execute("SELECT CAST(line AS BLOB) FROM ledger WHERE seq = ?", (events,)).fetchone()
        start = data.rfind(found[0]) if found else -1
        return start + len(found[0]) if start >= 0 else data.rfind(b"\n") + 1

    def _fill_index(
        self,
        state: sqlite3.Connection,
        heads: Heads,
        entry: Entry,
        settled: Settled,
        sealed: dict[str, seals.Latest],
        progress: Progress,
    ) -> None:
        appends, frozen = {append.subject: append for append in entry.appends}, {}
        quarantines = {subject: it.reason for subject, it in Records(state).all(QUARANTINES).items()}
        intents = [msgspec.json.decode(data, type=Intent) for (data,) in state.execute("SELECT intent FROM erasures")]
        erased = {intent.candidate_id: intent for intent in intents if intent.scope != "biometric"}
        named = "SELECT subject FROM identity UNION SELECT subject FROM members UNION SELECT subject FROM erasures"
        subjects = installation.subjects_on_disk(self._paths) | {*appends, *self._old.heads, *sealed, *quarantines}
        subjects |= {subject for (subject,) in state.execute(named)}
        subjects |= {path.name.removesuffix(LOG_SUFFIX) for path in self._paths.parked.glob(f"*{LOG_SUFFIX}")}
        ordered = sorted(subject for subject in subjects if re.match(ID_PATTERN, subject))
        for done, subject in enumerate(ordered, 1):
            append = appends.get(subject)
            it = self._deriver.derive(subject, append, sealed.get(subject), quarantines.get(subject))
            if it.frozen:
                frozen[subject] = it.frozen
            if it.head:
                if it.frozen and not (append and append.manifest):
                    self._stand_in_if_needed(subject, it, erased.get(subject))
                assert it.body is not None
                heads.put({subject: it.head}, {subject: it.body}, max(settled.seq, 1))
            if self._result.state_rebuilt:
                replay.add_groups(state, subject, it.rows)
            self._result.subjects += bool(it.head or append)
            progress(done, len(ordered))
        heads.put_progress(settled, frozen)

    def _stand_in_if_needed(self, subject: str, it: Derived, erased: Intent | None) -> None:
        """Holds, erasure and a release need a manifest. This one allows nothing, so no edit is ever signed over."""
        if it.body and not (erased and not manifests.is_erased(msgspec.json.decode(it.body))):
            return
        now = times.system_clock()
        stand_in = manifests.new(subject, now, self._config.settings.retention)
        stand_in |= {STAND_IN: times.stamp_seconds(now), "restricted_at": times.stamp_seconds(now)}
        if erased:
            stand_in |= {"status": "erased", "erased_at": erased.at[:19] + "Z", "erasure_generation": erased.generation}
        assert it.head is not None
        it.body = manifest.body_of(stand_in)
        it.head = structs.replace(it.head, manifest_sha=manifest.sha256(it.body))
        self._result.stand_ins.append(subject)
