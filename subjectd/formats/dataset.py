"""The records that describe a dataset and a safe view."""

import hashlib
import hmac
from typing import Annotated, Literal

from msgspec import Meta, Struct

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
