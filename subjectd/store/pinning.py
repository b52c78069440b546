"""Pinning: the store accepts the keys that it first saw, and after those only their announced successors."""

from typing import TYPE_CHECKING

from msgspec import Struct, structs

from subjectd.formats import times
from subjectd.formats.rows import Signer, decode_link
from subjectd.protocol.errors import Conflict
from subjectd.store import outbox, retired
from subjectd.store.keys import HMAC_KEY, MASTER_KEY, PINS, Keys
from subjectd.store.records import Kind, Records

if TYPE_CHECKING:
    from subjectd.store.store import Store


class Rotation(Struct, frozen=True):
    name: str
    number: int  # Of the key that was retired.
    retired: str
    fingerprint: str  # Of its successor.
    retired_at: str


# By the fingerprint of the retired key.
ROTATIONS = Kind("rotation", Rotation)


def check(records: Records, keys: Keys) -> None:
    """Raise unless each key is the pinned one, or follows from it."""
    for name, found in keys.fingerprints().items():
        pinned = records.get(PINS, name)
        reached = pinned
        for entry in keys.retired:
            if entry.name == name and entry.fingerprint == reached:
                reached = entry.successor
        if pinned is not None and reached != found:
            raise Conflict(
                f"wrong key: {name} has the fingerprint {found}, but this data was written under {pinned}. "
                "Put the right key back from the key backup"
            )
    listed = {entry.fingerprint for entry in keys.retired}
    for rotation in records.all(ROTATIONS).values():
        if rotation.retired not in listed:
            raise Conflict(
                f"{retired.FILE} lacks key {rotation.number} of {rotation.name}, without which older records do not "
                "verify. Put the file back from the key backup"
            )


def pin_keys(store: "Store", keys: Keys | None = None) -> None:
    """Stage the pins and any new rotation, and from now on use `keys`, by default the store's own.

    No row may be staged, and the keyring must have no open transaction.
    """
    keys = keys or store.keys
    check(store.records, keys)
    if masters := keys.retired_secrets(MASTER_KEY):
        store.keyring.rewrap(keys.master, masters)
    change = store.change()
    for name, found in keys.fingerprints().items():
        pinned = store.records.get(PINS, name)
        if pinned != found:
            change.put(PINS, name, found)
        if pinned is None:
            change.event("key.pinned", "key", name, {"fingerprint": found})
    entries = []
    for entry in keys.retired:
        rotation = store.records.get(ROTATIONS, entry.fingerprint)
        if rotation is None:
            at = entry.retired_at or (max(change.stamp, _last_row(store)) if entry.name == HMAC_KEY else change.stamp)
            rotation = Rotation(entry.name, entry.number, entry.fingerprint, entry.successor, at)
            change.put(ROTATIONS, entry.fingerprint, rotation)
            change.event("key.rotated", "key", entry.name, structs.asdict(rotation))
        entries.append(structs.replace(entry, retired_at=rotation.retired_at))
    store.keys = keys.with_retired(entries)
    store.signer = Signer(store.keys.macs[-1])
    store.stage(change)


def _last_row(store: "Store") -> str:
    """The time of the newest row. After a clock was set back it lies ahead of the clock."""
    stamps = [store.heads.db.execute("SELECT max(ts) FROM heads").fetchone()[0]]
    for _, entry in outbox.read(store.db, 0):
        stamps += (decode_link(append.lines[append.lines.rfind(b"\n", 0, -1) + 1 :]).ts for append in entry.appends)
    newest = max(filter(None, stamps), default="")
    return newest and times.stamp(times.parse(newest))
