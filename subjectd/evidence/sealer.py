"""Sealing the logs that changed, a bounded round at a time. It runs in a worker process."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain

import msgspec

from subjectd.config.paths import Paths
from subjectd.evidence.subject import Checked, SubjectVerifier
from subjectd.formats import checkpoint, merkle, seal, signing
from subjectd.formats.chain import Problem
from subjectd.formats.checkpoint import Checkpoint
from subjectd.formats.ledger import LedgerHead
from subjectd.formats.seal import Closing, Leaf, Log
from subjectd.store import db, seals
from subjectd.store.heads import Heads
from subjectd.store.keys import Keys
from subjectd.store.reader import kept_reader
from subjectd.store.seals import Seals

COLLECT = 20_000
# The most subjects, and bytes of logs, in a round. A report waits for at most one full round, and seals a small one.
_FULL = 1000, 4 << 20
_SMALL = 100, 1 << 20

CONTRADICTS_SEAL = Problem(None, "seal_mismatch", "the log does not begin with the rows that were sealed")


@dataclass(frozen=True)
class Notary:
    """Who seals, and when."""

    paths: Paths
    keys: Keys
    instance: str
    time: str


@dataclass
class Round:
    sealed: int = 0
    failed: dict[str, str] = field(default_factory=dict)  # The subjects that were not sealed, with the reason.
    more: bool = False


def collect(paths: Paths, limit: int) -> int:
    with seals.writing(paths) as store:
        return _collect(store, paths, limit)


def _collect(store: Seals, paths: Paths, limit: int) -> int:
    with closing(db.connect_readonly(paths.heads_db)) as heads, db.transaction(heads):
        return store.collect(heads, limit)


def seal_next(notary: Notary, always: bool) -> Round:
    """Seal some of the collected subjects. Unless `always`, there is no new checkpoint where nothing changed."""
    with seals.writing(notary.paths) as store:
        subjects = store.changed(*_FULL)
        done = _seal(store, notary, _verified(notary, subjects), always)
        store.strike(subjects)
        done.more = bool(store.changed(1, 0))
    return done


def seal_with(store: Seals, notary: Notary, own: Checked, log: Log) -> Round:
    """Seal exactly the rows of `own`, and a few other subjects. If it cannot be sealed, `own` gains the problem."""
    _collect(store, notary.paths, _SMALL[0])
    others = [subject for subject in store.changed(*_SMALL) if subject != own.subject]
    done = _seal(store, notary, chain([(own, log)], _verified(notary, others)), always=True)
    store.strike(others)
    return done


def _verified(notary: Notary, subjects: list[str]) -> Iterable[tuple[Checked, Log]]:
    for checked in SubjectVerifier(kept_reader(notary.paths), notary.keys.macs).many(subjects):
        yield checked, Log(checked.subject, [] if checked.problems else checked.rows)


def _seal(store: Seals, notary: Notary, logs: Iterable[tuple[Checked, Log]], always: bool) -> Round:
    done, size = Round(), store.size()
    previous = store.checkpoint(size)
    last = store.closing(size) if previous else None
    tree, slots = store.leaf_tree(size), store.slot_tree(size)
    if previous and last and (tree.root() != previous.root or slots.root().hex() != last.slots_root):
        raise seals.damaged("its trees do not have the roots that were signed last")

    leaves, next_slot = dict[int, Leaf](), slots.size
    for checked, log in logs:
        latest = store.latest(checked.subject)
        may_follow = latest is None or log.begins_with(latest.leaf) or resumed_after(checked, latest.position, size)
        if not may_follow and not checked.problems:
            checked.problems.append(CONTRADICTS_SEAL)
        if checked.problems:
            done.failed[checked.subject] = checked.problems[0].detail
        elif latest is None:
            leaves[next_slot], next_slot = log.leaf(len(log.rows)), next_slot + 1
        elif (leaf := log.leaf(len(log.rows))) != latest.leaf:
            leaves[latest.slot] = leaf
    ledger = _settled_ledger(notary.paths)
    if not (leaves or always) and last and (last.ledger_sequence, last.ledger_hash) == ledger:
        return done

    added: list[tuple[int | None, bytes]] = [(slot, seal.leaf_data(leaf)) for slot, leaf in leaves.items()]
    slots.put({slot: merkle.leaf_hash(data) for slot, (_, data) in zip(leaves, added, strict=True)})
    added.append((None, seal.leaf_data(Closing(notary.time, *ledger, slots.size, slots.root().hex()))))
    tree.put({position: merkle.leaf_hash(data) for position, (_, data) in enumerate(added, size)})
    key = notary.keys.signing
    fresh = f"subjectd/{notary.instance}/{signing.key_fingerprint(key.public_key())[:16]}"
    head = Checkpoint(previous.origin if previous else fresh, tree.size, tree.root())
    store.add(added, tree, slots, checkpoint.sign(head, key))
    done.sealed = len(leaves)
    return done


def resumed_after(checked: Checked, position: int, tree_size: int) -> bool:
    """Whether the log records a release from quarantine that came after the leaf at `position`."""
    return any(position < seal.superseded(incident["detail"], tree_size) for incident in checked.incidents())


def _settled_ledger(paths: Paths) -> LedgerHead:
    """The last event that the synced files hold, since those are what a verifier compares with."""
    with closing(db.connect_readonly(paths.heads_db)) as index:
        events = Heads(index).settled().events
    with closing(db.connect_readonly(paths.state_db)) as state:
        found = state.execute("SELECT line FROM ledger WHERE seq = ?", (events,)).fetchone()
    return LedgerHead(events, msgspec.json.decode(found[0])["event_hash"]) if found else LedgerHead()
