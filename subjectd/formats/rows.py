"""Audit rows, and how each is chained to the one before."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
from cryptography.hazmat.primitives import hashes, hmac
from msgspec import Raw, Struct

SCHEMA = "subject_audit.v1"
GENESIS = "GENESIS"
MAC_PREFIX = "hmac-sha256:"

_encode = msgspec.json.Encoder().encode


class Head(Struct, frozen=True, array_like=True, gc=False):
    """Where a log ends. Kept apart from the log, so that a cut or a roll-back shows."""

    rows: int = 0
    size: int = 0
    root: str = GENESIS
    ts: str = ""
    manifest_sha: str = ""


class Accessor(Struct, frozen=True, gc=False):
    daemon: str
    kind: str
    purpose: str
    trace_id: str


class Row(Struct, kw_only=True, omit_defaults=True, gc=False):
    """A row to be written. The fields stand in canonical order and `Raw` ones hold canonical JSON."""

    accessor: Accessor
    candidate_id: str = ""
    detail: Raw | None = None
    fields_accessed: Sequence[str]
    group: str | None = None
    key_id: str | None = None
    manifest_sha256: str | None = None
    occurred_at: str | None = None
    prev_chain_hash: str = ""
    result: str
    row_hmac: str | None = None
    schema: str = ""
    sealed: Raw | None = None
    ts: str = ""


@dataclass(frozen=True)
class MacKey:
    """One HMAC key. The first key of an installation has no id, and later ones are `k2`, `k3`, ..."""

    secret: bytes = field(repr=False)
    number: int = 1
    retired_at: str | None = None

    @property
    def key_id(self) -> str | None:
        return None if self.number == 1 else f"k{self.number}"


class Signer:
    """Computes rows' HMACs under one key."""

    def __init__(self, key: MacKey) -> None:
        self.key = key
        self._key_id = key.key_id
        self._keyed = hmac.HMAC(
            key.secret, hashes.SHA256()
        )  # Copying it costs half of what the standard library's does.

    def mac(self, previous: str, body: bytes) -> str:
        state = self._keyed.copy()
        state.update(previous.encode() + body)
        return state.finalize().hex()

    def chain(self, row: Row, subject: str, head: Head, now: str, prefix: str | None = None) -> tuple[bytes, Head]:
        """Fill in `row` as the next of a log, and return its line and the new head. `row` can be used again."""
        root = head.root
        row.schema, row.candidate_id, row.key_id = SCHEMA, subject, self._key_id
        row.prev_chain_hash, row.row_hmac = root, None
        row.ts = now if now > head.ts else head.ts
        row.row_hmac = (spelling(root) if prefix is None else prefix) + self.mac(root, _encode(row))
        line = _encode(row) + b"\n"
        return line, Head(
            head.rows + 1, head.size + len(line), row.row_hmac, row.ts, row.manifest_sha256 or head.manifest_sha
        )


def spelling(root: str) -> str:
    """The prefix of the next HMAC: a chain that another runtime began in bare hex goes on in bare hex."""
    return "" if len(root) == 64 else MAC_PREFIX


class Link(Struct, gc=False):
    """The fields of a stored row that chain it."""

    candidate_id: str
    prev_chain_hash: str
    row_hmac: str
    ts: str
    key_id: str | None = None
    manifest_sha256: str | None = None


decode_link = msgspec.json.Decoder(Link).decode


def advance(head: Head, lines: bytes) -> Head:
    """The head after `lines`, which the daemon wrote itself."""
    last = decode_link(lines[lines.rfind(b"\n", 0, -1) + 1 :])
    manifest_sha = last.manifest_sha256
    if manifest_sha is None and b'"manifest_sha256":' in lines:
        found = (decode_link(line).manifest_sha256 for line in reversed(lines[:-1].split(b"\n")))
        manifest_sha = next(filter(None, found), None)
    rows = head.rows + lines.count(b"\n")
    return Head(rows, head.size + len(lines), last.row_hmac, last.ts, manifest_sha or head.manifest_sha)
