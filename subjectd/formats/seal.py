"""What a seal commits to: a log's public digest, the two kinds of leaf, and a report's proof."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct

from subjectd.formats.canon import Json, canon, parse_object
from subjectd.formats.chain import Authentic
from subjectd.formats.kinds import RESUMED
from subjectd.formats.rows import MAC_PREFIX
from subjectd.protocol.base import Count, Sha256

PROOF = "subject_proof.v1"
NO_ROWS = bytes(32)

Path = Annotated[list[Sha256], Meta(max_length=64)]


class Mark(NamedTuple):
    """All that the digest takes from a row."""

    ts: str
    occurred_at: Any
    sha256: bytes


class _Times(Struct, gc=False):
    ts: str
    occurred_at: Any = None


_decode_times = msgspec.json.Decoder(_Times).decode


def mark(row: Json) -> Mark:
    return Mark(row["ts"], row.get("occurred_at"), hashlib.sha256(canon(row)).digest())


def stored_mark(row: Authentic) -> Mark:
    """A line with a prefixed HMAC is canonical already. One that another runtime wrote may not be."""
    if not row.link.row_hmac.startswith(MAC_PREFIX):
        return mark(parse_object(row.line))
    found = _decode_times(row.line)
    return Mark(found.ts, found.occurred_at, hashlib.sha256(row.line).digest())


def digests(marks: Iterable[Mark]) -> list[bytes]:
    """The public digest of the first 0, 1, 2, ... rows."""
    found = [NO_ROWS]
    for ts, occurred_at, sha256 in marks:
        found.append(hashlib.sha256(found[-1] + canon([ts, occurred_at]) + sha256).digest())
    return found


class Leaf(Struct, frozen=True, gc=False, forbid_unknown_fields=True):
    """A subject's log as it stood at a seal."""

    candidate_id: str
    rows: Count
    digest: Sha256
    chain_root: str
    manifest_sha256: str


class Closing(Struct, frozen=True, forbid_unknown_fields=True):
    """The last leaf of a seal."""

    time: str
    ledger_sequence: Count
    ledger_hash: str | None
    slots: Count
    slots_root: Sha256


decode_leaf = msgspec.json.Decoder(Leaf).decode
decode_closing = msgspec.json.Decoder(Closing).decode


def leaf_data(leaf: Leaf | Closing) -> bytes:
    return canon(msgspec.structs.asdict(leaf))


class Log:
    """A subject's verified rows, as seals see them."""

    def __init__(self, subject: str, rows: Sequence[Authentic]) -> None:
        self.subject, self.rows = subject, rows
        self.marks = [stored_mark(row) for row in rows]
        self.digests = digests(self.marks)

    def leaf(self, count: int) -> Leaf:
        """The leaf for the first `count` rows."""
        vouched = (self.rows[index].link.manifest_sha256 for index in range(count - 1, -1, -1))
        root = self.rows[count - 1].link.row_hmac
        return Leaf(self.subject, count, self.digests[count].hex(), root, next(filter(None, vouched), ""))

    def begins_with(self, leaf: Leaf) -> bool:
        return 0 < leaf.rows <= len(self.rows) and self.leaf(leaf.rows) == leaf


def superseded(detail: object, tree_size: int) -> int:
    """How many leaves the tree had at the release from quarantine with this detail. Those may no longer match."""
    size = detail.get("tree_size") if isinstance(detail, dict) else None
    return size if type(size) is int and 0 <= size <= tree_size else 0


def is_resumed(row: Json) -> bool:
    return isinstance(row.get("accessor"), dict) and row["accessor"].get("kind") == RESUMED


class Slot(Struct):
    index: Count
    leaf: Leaf
    path: Path


class Sealed(Struct):
    """A subject under one checkpoint. Without a slot, the checkpoint does not cover it."""

    checkpoint: str
    closing: Closing
    closing_path: Path
    slot: Slot | None


class Since(Sealed):
    consistency: Path


class Omitted(Struct, gc=False):
    row: Count
    ts: str
    occurred_at: Any
    sha256: Sha256


class Proof(Sealed):
    schema: str
    omitted: list[Omitted]
    key_missing: list[Count]  # Decision rows that could not be opened, though no erasure destroyed their key.
    since: Since | None
