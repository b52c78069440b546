"""The registry of datasets and safe views, and subjects' links to them."""

import re
from typing import TypeVar

import msgspec

from subjectd.formats.canon import Json, canon
from subjectd.formats.dataset import Dataset, View, hashed_link, links_of
from subjectd.protocol.base import ID_PATTERN
from subjectd.protocol.datasets import DatasetList, DatasetTombstones
from subjectd.protocol.errors import Erased, Invalid, NotFound
from subjectd.protocol.ids import uuid7
from subjectd.protocol.subjects import DatasetLink
from subjectd.services.app import Call, operation
from subjectd.store.change import Change
from subjectd.store.records import Kind
from subjectd.store.store import Store

DATASETS = Kind("dataset", Dataset)
VIEWS = Kind("view", View)

Record = TypeVar("Record", Dataset, View)


def named(store: Store, name: str) -> Dataset:
    dataset = store.records.get(DATASETS, name)
    if dataset is None:
        raise NotFound(f"there is no dataset {name}; `subjectd dataset list` shows them")
    return dataset


def put(change: Change, kind: Kind[Record], record: Record) -> None:
    change.put(kind, record.name, record)
    content = msgspec.json.format(msgspec.json.encode(record)) + b"\n"
    change.write_file(f"{kind.name}s/{record.name}.json", content, final=False)


def is_tombstoned(store: Store, dataset: str, key: str) -> bool:
    query = "SELECT 1 FROM tombstones WHERE dataset = ? AND key = ?"
    return store.db.execute(query, (dataset, key)).fetchone() is not None


def erased_as(store: Store, datasets: list[str], key: str) -> str | None:
    """The subject whose tombstone covers this key in any of the datasets."""
    for dataset in datasets:
        query = "SELECT subject FROM tombstones WHERE dataset = ? AND key = ?"
        if found := store.db.execute(query, (dataset, key)).fetchone():
            return str(found[0])
    return None


def link(store: Store, manifest: Json, dataset: Dataset, key: str) -> bool:
    """Link a manifest to a dataset's key and name the dataset's views in it. Returns whether it changed."""
    entry = {"name": dataset.name, "key_column": dataset.key_column, "key_value": key}
    known, views = manifest.get("datasets") or [], manifest.get("safe_views") or []
    added = [] if is_linked(manifest, dataset.name, key) else [entry]
    shown = [
        v.name for v in store.records.all(VIEWS).values() if v.base_dataset == dataset.name and v.name not in views
    ]
    manifest["datasets"], manifest["safe_views"] = known + added, views + sorted(shown)
    manifest.pop("orphaned_at", None)
    return bool(added or shown)


def links(store: Store, manifest: Json) -> list[Json]:
    return links_of(manifest, store.records.all(DATASETS).values())


def is_linked(manifest: Json, dataset: str, key: str) -> bool:
    return any(it["name"] == dataset and str(it["key_value"]) == key for it in manifest.get("datasets") or ())


def add_link(store: Store, manifest: Json, wanted: DatasetLink) -> None:
    """Check and add a link that a caller asks for."""
    dataset, key = store.records.get(DATASETS, wanted.name), str(wanted.key_value)
    if dataset is None:
        raise Invalid(f"the dataset {wanted.name} is not registered")
    if wanted.key_column != dataset.key_column:
        raise Invalid(f"the key column of {dataset.name} is {dataset.key_column}")
    if dataset.hashed_keys and not re.fullmatch(r"hmac-sha256:[0-9a-f]{64}", key):
        key = hashed_link(store.keys.index, key)
    if is_tombstoned(store, dataset.name, key):
        raise Erased(f"that row of {dataset.name} belongs to an erased subject")
    link(store, manifest, dataset, key)


@operation(DatasetList, ["admin", "legal"], writes=False)
def list_datasets(call: Call, request: DatasetList) -> Json:
    records = call.store.records
    return {"datasets": list(records.all(DATASETS).values()), "views": list(records.all(VIEWS).values())}


@operation(DatasetTombstones, ["admin"], writes=False)
def tombstones(call: Call, request: DatasetTombstones) -> Json:
    """The keys whose rows a new copy of the dataset must leave out."""
    return {"keys": [key for key, _ in tombstoned(call.store, request.name)]}


def tombstoned(store: Store, dataset: str) -> list[tuple[str, str]]:
    """Each tombstoned key of a dataset, with its subject."""
    return store.db.execute("SELECT key, subject FROM tombstones WHERE dataset = ?", (dataset,)).fetchall()


def tombstone(change: Change, subject: str, dataset: str, column: str, key: str, reason: str) -> None:
    """Mark a subject's rows as dead. No read returns them, and compaction removes them."""
    record = {
        "dataset": dataset,
        "row_key_column": column,
        "row_key_value": key,
        "deleted_at": change.stamp,
        "actor": change.actor.name,
        "reason": reason,
        "candidate_id": subject,
    }
    # An adopted manifest may name a dataset in a way that cannot be a folder.
    folder = dataset if re.match(ID_PATTERN, dataset) else "_unnamed"
    change.write_file(f"tombstones/{folder}/{uuid7()}.jsonl", canon(record) + b"\n")
    change.execute("INSERT OR IGNORE INTO tombstones VALUES (?, ?, ?)", dataset, key, subject)
