"""The records that describe a dataset and a safe view."""

import hashlib
import hmac
import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from subjectd.formats.canon import Json

Width = Annotated[int, Meta(ge=0, le=64)]


class DataFile(Struct, frozen=True):
    path: str  # Relative to the data folder, or absolute for a file that is read in place.
    sha256: str
    rows: int


class Column(Struct, frozen=True):
    name: str
    type: str
    is_pii: bool = True


class Source(Struct, frozen=True):
    """The operator's own file, from which the dataset was copied."""

    path: str
    sha256: str
    format: str


class Dataset(Struct, frozen=True):
    name: str
    key_column: str
    files: list[DataFile]
    columns: list[Column]
    hashed_keys: bool = False  # Links and tombstones hold `keyed_hash(index key, key)` in place of the key.
    source: Source | None = None
    id_prefix: str | None = None  # That of its backfill. Another one would make a second subject of each person.
    identity_columns: dict[str, str] = {}  # Columns that the files lack, and the identity field that each became.


class Redaction(Struct, frozen=True):
    kind: Literal["null", "hash", "mask"]
    keep_prefix: Width = 0
    keep_suffix: Width = 0


class View(Struct, frozen=True):
    name: str
    base_dataset: str
    columns: list[str]
    column_redactions: dict[str, Redaction] = {}


def keyed_hash(index_key: bytes, text: str) -> str:
    return "hmac-sha256:" + hmac.digest(index_key, text.encode(), hashlib.sha256).hex()


def hashed_link(index_key: bytes, key: str) -> str:
    """What stands for a personal key. Only e-mail addresses lose their letter case: other keys may differ by it."""
    key = " ".join(unicodedata.normalize("NFC", key).split())
    return keyed_hash(index_key, key.lower() if "@" in key else key)


def namesakes(dataset: Dataset, registered: Iterable[Dataset]) -> list[str]:
    """The datasets in which a key means the same person: this one, and other imports of its source by its key."""

    def origins(it: Dataset) -> set[str]:
        return {it.source.sha256} if it.source else {file.sha256 for file in it.files}

    return [dataset.name] + [
        other.name
        for other in registered
        if other.name != dataset.name
        and (other.key_column.casefold(), other.hashed_keys) == (dataset.key_column.casefold(), dataset.hashed_keys)
        and origins(other) & origins(dataset)
    ]


def links_of(manifest: Json, datasets: Iterable[Dataset]) -> list[Json]:
    """A subject's links: those in the manifest, and one to each table that is keyed by subjects' ids as they are."""
    links = list(manifest.get("datasets") or ())
    named = {link["name"] for link in links}
    return links + [
        {"name": dataset.name, "key_column": dataset.key_column, "key_value": manifest["candidate_id"]}
        for dataset in datasets
        if dataset.id_prefix is None
        and not dataset.hashed_keys
        and dataset.name not in named
        and re.sub("[^a-z]", "", dataset.key_column.lower()) in ("candidateid", "subjectid")
    ]
