"""Checking a subject that another runtime wrote, before it is taken over. This writes nothing."""

import os
import re
import stat
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from subjectd.config.paths import Paths
from subjectd.formats import manifest, times
from subjectd.formats.canon import DuplicateKey, Json, parse_object
from subjectd.formats.chain import Chain, ChainChecker, Problem
from subjectd.formats.rows import GENESIS, MAC_PREFIX, Head
from subjectd.protocol import frames
from subjectd.protocol.base import ID_PATTERN, Vertical
from subjectd.protocol.errors import SubjectdError
from subjectd.store import files


class _General(Struct):
    status: Literal["pending_backfill_review", "pending_first_contact", "given", "withdrawn", "expired"]
    version: str | None = None
    given_at: str | None = None


class _Biometric(Struct):
    status: Literal["never_collected", "pending", "given", "withdrawn", "expired"]
    given_at: str | None = None
    retention_until: str | None = None


class _Consent(Struct):
    general_pii: _General | None = None
    biometric: _Biometric | None = None


class _Retention(Struct):
    general_pii_until: str | None = None
    policy: str | None = None


class _Link(Struct):
    name: str
    key_column: str
    key_value: str | int


class _Manifest(Struct):
    """The fields that services rely on. Any other is kept as it is."""

    schema: Literal["subject_manifest.v1"]
    candidate_id: str
    status: Literal["pending_consent", "active", "withdrawn", "retention_expired", "erased"]
    vertical: Vertical = "unknown"
    created_at: str | None = None
    last_interaction: str | None = None
    erased_at: str | None = None
    consent: _Consent | None = None
    retention: _Retention | None = None
    datasets: list[_Link] | None = None
    safe_views: list[str] | None = None
    holds: list[Any] | None = None
    erasure_generation: Annotated[int, Meta(ge=0, le=2**31)] | None = None
    audit_log_chain_root: str | None = None

    def times(self) -> dict[str, str | None]:
        consent = self.consent or _Consent()
        return {
            "created_at": self.created_at,
            "last_interaction": self.last_interaction,
            "erased_at": self.erased_at,
            "general_pii_until": self.retention.general_pii_until if self.retention else None,
            "general_pii.given_at": consent.general_pii.given_at if consent.general_pii else None,
            "biometric.given_at": consent.biometric.given_at if consent.biometric else None,
            "biometric.retention_until": consent.biometric.retention_until if consent.biometric else None,
        }


class _Accessor(Struct):
    kind: str
    purpose: str


class _Row(Struct):
    accessor: _Accessor
    fields_accessed: list[str] | None = None


_decode_row = msgspec.json.Decoder(_Row).decode


class Refused(Exception):
    def __init__(self, kind: str, detail: str, row: int | None = None) -> None:
        self.problem = Problem(row, kind, detail)


@dataclass(frozen=True)
class Foreign:
    manifest: Json
    body: bytes
    head: Head


def check(paths: Paths, chains: ChainChecker, subject: str) -> Foreign:
    """Raises Refused."""
    if not re.match(ID_PATTERN, subject):
        raise Refused("bad_id", "an id has at most 128 letters, digits, dots, dashes and underscores")
    data, log = read_plain(paths.manifest(subject)), read_plain(paths.log(subject)) or b""
    if data is None:
        raise Refused("no_manifest", "there is a log, and no manifest")
    document, root, body = _parse_manifest(subject, data)
    chain = chains.check(subject, log)
    if chain.problems:
        first = chain.problems[0]
        raise Refused(first.kind, first.detail, first.row)
    last = chain.rows[-1].link.row_hmac if chain.rows else GENESIS
    if (root or GENESIS).removeprefix(MAC_PREFIX) != last.removeprefix(MAC_PREFIX):
        found = (
            "is not the HMAC of the log's last row" if chain.rows else "names a row, and the log is missing or empty"
        )
        raise Refused("wrong_root", f"the manifest's chain root {found}")
    sha = manifest.sha256(body)
    if next(filter(None, (row.link.manifest_sha256 for row in reversed(chain.rows))), sha) != sha:
        raise Refused("manifest_edited", "the manifest does not match the hash in the log")
    return Foreign(document, body, Head(len(chain.rows), len(log), last, _newest(chain), sha))


def read_plain(path: os.PathLike[str]) -> bytes | None:
    """A file's bytes, or None. Raises Refused for what the daemon could not write to."""
    try:
        if not stat.S_ISREG(os.lstat(path).st_mode):
            raise Refused("unreadable", "a file is a link, a folder or a device")
        return files.read_file(os.fspath(path))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise Refused("unreadable", f"a file cannot be read: {error.strerror}") from None


def _parse_manifest(subject: str, data: bytes) -> tuple[Json, str, bytes]:
    try:
        root, body = manifest.parse(data)
        frames.check_depth(body)
        known = msgspec.convert(parse_object(data), _Manifest)
    except DuplicateKey:
        raise Refused("duplicate_key", "the manifest holds a duplicate key") from None
    except msgspec.ValidationError as error:
        # The library's message may quote the value.
        found = re.search(r"missing required field `\w+`|at `\$[\w.\[\]]*`$", str(error))
        where = found[0].replace("$.", "").replace("at `", "a wrong type or value at `") if found else "a wrong value"
        raise Refused("malformed_manifest", f"the manifest is malformed: {where}") from None
    except (ValueError, SubjectdError):
        detail = "the manifest is not one JSON object of at most 32 levels that RFC 8785 can spell"
        raise Refused("malformed_manifest", detail) from None
    if known.candidate_id != subject:
        raise Refused("other_subject", "the manifest belongs to another subject")
    for name, text in known.times().items():
        try:
            if text:
                times.parse(text)
        except ValueError:
            raise Refused("malformed_manifest", f"the manifest's {name} is not an ISO 8601 time") from None
    return parse_object(body), root, body


def _newest(chain: Chain) -> str:
    """A time that no row is later than, spelt as the daemon spells times so that it compares as text."""
    newest = datetime.min.replace(tzinfo=UTC)
    for row in chain.rows:
        try:
            _decode_row(row.line)
            newest = max(newest, times.parse(row.link.ts))
        except (ValueError, RecursionError):
            detail = "the row lacks an ISO 8601 time, an accessor's kind and purpose, or a list of field names"
            raise Refused("malformed_row", detail, row.number) from None
    return times.stamp(newest) if chain.rows else ""
