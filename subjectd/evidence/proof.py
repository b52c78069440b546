"""Building a report's proof from the seals."""

from collections.abc import Collection

import msgspec

from subjectd.formats import seal
from subjectd.formats.canon import Json
from subjectd.formats.seal import Closing, Log, Omitted, Proof, Since, Slot
from subjectd.store.seals import Seals, decoded


def build(store: Seals, log: Log, shown: Collection[int], key_missing: list[int], since: int | None) -> Json:
    """`log` has just been sealed. `shown` are row numbers, and `since` is the size of an earlier checkpoint."""
    size, earlier = store.size(), None
    if since is not None:
        earlier = Since(*_under(store, log.subject, since), _hex(store.leaf_tree(size).consistency(since)))
    omitted = [
        Omitted(number, mark.ts, mark.occurred_at, mark.sha256.hex())
        for number, mark in enumerate(log.marks, 1)
        if number not in shown
    ]
    proof: Json = msgspec.to_builtins(
        Proof(*_under(store, log.subject, size), seal.PROOF, omitted, key_missing, earlier)
    )
    return proof


def _under(store: Seals, subject: str, size: int) -> tuple[str, Closing, list[str], Slot | None]:
    note, closing, latest, slot = store.note(size), store.closing(size), store.latest(subject), None
    assert note and latest
    if latest.slot < closing.slots:
        leaf = decoded(seal.decode_leaf, store.slot_data(latest.slot, size))
        slot = Slot(latest.slot, leaf, _hex(store.slot_tree(size).inclusion(latest.slot)))
    return note, closing, _hex(store.leaf_tree(size).inclusion(size - 1)), slot


def _hex(path: list[bytes]) -> list[str]:
    return [node.hex() for node in path]
