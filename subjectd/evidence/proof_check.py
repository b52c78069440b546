"""Checking a report's proof. The signer may be lying, so no value is trusted before it is checked.

The steps are those of docs/seals.md, in their order. Each raises Tampered, and returns only what it has checked.
"""

import base64
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from subjectd.evidence import attestation, decisions
from subjectd.evidence.window import Window
from subjectd.formats import checkpoint, kinds, manifest, merkle, seal, sealed
from subjectd.formats.canon import Json, canon
from subjectd.formats.checkpoint import Checkpoint
from subjectd.formats.seal import Leaf, Mark, Proof, Sealed
from subjectd.protocol.errors import Invalid, Tampered


class _Chain(msgspec.Struct):
    rows_checked: int
    chain_root: str


class _Rows(msgspec.Struct, rename={"start": "from", "end": "to"}):
    start: str | None
    end: str | None
    rows: list[Json]
    parked_rows: list[Any]


class _Unopened(msgspec.Struct):
    row: int
    ts: str
    decision_kind: str


class _Erased(msgspec.Struct):
    rows: list[_Unopened]


class _Report(msgspec.Struct):
    candidate_id: str
    generated_at: str
    chain_verification: _Chain
    manifest: Json
    audit_log_window: _Rows
    decisions: list[Json]
    erased: _Erased | None
    counts: Json
    access_summary: list[Json]
    proof: Proof


@dataclass(frozen=True)
class Trust:
    """What the person who verifies brings along."""

    keys: Sequence[Ed25519PublicKey]
    checkpoint: str | None = None
    incidents: Collection[str] = ()


def check(document: Json, trust: Trust) -> tuple[list[str], list[str]]:
    """What the proof establishes, and what it leaves to the signature."""
    if document.get("proof") is None:
        raise Tampered("The report carries no proof, so nothing shows that its rows are the ones that were sealed.")
    try:
        report = msgspec.convert(document, _Report)
        return _check(report, trust)
    except msgspec.ValidationError as error:
        raise Tampered(f"The report or its proof is malformed: {error}.") from None
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, Invalid):
        raise Tampered("The report or its proof is malformed: a value is missing or of the wrong kind.") from None


def _check(report: _Report, trust: Trust) -> tuple[list[str], list[str]]:
    proof, count = report.proof, attestation.count
    _require(proof.schema == seal.PROOF, "The proof is in a format that this version does not know.")
    _require(not report.audit_log_window.parked_rows, "The report shows parked rows, which were never sealed.")
    head = _signed(proof.checkpoint, trust, "The report's checkpoint")
    leaf = _slot(proof, head, report.candidate_id)
    if leaf is None:
        raise Tampered("The report's checkpoint does not cover the subject.")
    _require(proof.closing.time == report.generated_at, "The proof is not from the time at which the report was made.")
    shown, digests = _rows(report, leaf)
    _window(report, shown)
    _manifest(report, leaf, shown)
    _decisions(report, shown)
    _derived(report, shown)

    proved = [
        f"The {count(len(shown), 'row')} shown and the manifest are what was sealed at {proof.closing.time}, "
        f"under checkpoint {head.size} of {head.origin}.",
        f"No sealed row inside the window was left out. Outside it: {count(len(proof.omitted), 'row')}.",
    ]
    if report.decisions:
        proved.append(f"The plaintext of {count(len(report.decisions), 'decision')} is what was sealed.")
    unproved = ["The dataset rows, the identity, the comparator appendix and the words of the attestation."]
    if proof.key_missing:
        withheld = count(len(proof.key_missing), "decision")
        unproved.append(f"That the content of {withheld} is NOT SHOWN because its key is missing, without an erasure.")
    if resumed := [str(number) for number, row in shown.items() if seal.is_resumed(row)]:
        unproved.append(f"What was lost when the log was DAMAGED and resumed, at row {', '.join(resumed)}.")
    unchanged = _since(report, head, shown, digests, trust)
    if trust.checkpoint is None:
        unproved.append("That the log was not rewritten before this seal. --checkpoint with an earlier one tests that.")
    elif unchanged:
        proved.append(unchanged)
    else:
        unproved.append("The rows of the checkpoint's time. They CHANGED, in an incident that you accepted.")
    return proved, unproved


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise Tampered(problem)


def _signed(note: str, trust: Trust, name: str) -> Checkpoint:
    try:
        return checkpoint.verify(note, trust.keys)
    except ValueError as error:
        raise Tampered(f"{name} is {error}.") from None


def _raw(path: list[str]) -> list[bytes]:
    return [bytes.fromhex(node) for node in path]


def _slot(under: Sealed, head: Checkpoint, subject: str) -> Leaf | None:
    closing, slot = under.closing, under.slot
    last = merkle.leaf_hash(seal.leaf_data(closing))
    _require(
        merkle.includes(head.root, head.size, head.size - 1, last, _raw(under.closing_path)),
        f"The closing leaf is not the last one under checkpoint {head.size}.",
    )
    if slot is None:
        return None
    own = merkle.leaf_hash(seal.leaf_data(slot.leaf))
    _require(
        merkle.includes(bytes.fromhex(closing.slots_root), closing.slots, slot.index, own, _raw(slot.path)),
        f"The subject's slot is not under checkpoint {head.size}.",
    )
    _require(slot.leaf.candidate_id == subject and slot.leaf.rows, "The slot in the proof is not this subject's.")
    return slot.leaf


def _rows(report: _Report, leaf: Leaf) -> tuple[dict[int, Json], list[bytes]]:
    """The shown rows by their numbers, and the log's digest after each row."""
    rows, omitted = report.audit_log_window.rows, report.proof.omitted
    total = len(rows) + len(omitted)
    _require(total == leaf.rows, f"The report accounts for {total} rows, and {leaf.rows} were sealed.")
    _require(report.chain_verification.rows_checked == total, "The number of rows checked is not the number sealed.")
    marks = {it.row: Mark(it.ts, it.occurred_at, bytes.fromhex(it.sha256)) for it in omitted}
    numbers = range(1, total + 1)
    _require(
        [it.row for it in omitted] == [number for number in numbers if number in marks],
        "The rows left out are not numbered in order.",
    )
    shown = dict(zip((number for number in numbers if number not in marks), rows, strict=True))
    marks |= {number: seal.mark(row) for number, row in shown.items()}
    digests = seal.digests(marks[number] for number in numbers)
    _require(digests[-1].hex() == leaf.digest, "The rows are not the ones that were sealed.")
    _require(all(row["candidate_id"] == leaf.candidate_id for row in rows), "A row belongs to another subject.")
    return shown, digests


def _window(report: _Report, shown: dict[int, Json]) -> None:
    window = Window.parse(report.audit_log_window.start, report.audit_log_window.end)
    for it in report.proof.omitted:
        _require(not window.holds(it.ts, it.occurred_at), f"Row {it.row} is inside the window, and was left out.")
    for number, row in shown.items():
        _require(window.holds(row["ts"], row.get("occurred_at")), f"Row {number} is shown, and is outside the window.")


def _manifest(report: _Report, leaf: Leaf, shown: dict[int, Json]) -> None:
    vouched = leaf.manifest_sha256
    for number in range(leaf.rows, 0, -1):
        if number not in shown or shown[number].get("manifest_sha256"):
            vouched = shown[number]["manifest_sha256"] if number in shown else vouched
            break
    found = manifest.sha256(manifest.body_of(report.manifest))
    _require(found == leaf.manifest_sha256 == vouched, "The manifest is not the one that was sealed.")
    roots = [report.manifest[manifest.ROOT], report.chain_verification.chain_root]
    roots += [shown[leaf.rows]["row_hmac"]] if leaf.rows in shown else []
    _require(all(root == leaf.chain_root for root in roots), "The chain's root is not the one that was sealed.")


def _decisions(report: _Report, shown: dict[int, Json]) -> None:
    opened = [decision["row"] for decision in report.decisions]
    erased = [it.row for it in report.erased.rows] if report.erased else []
    _require(
        all(type(number) is int for number in opened)
        and opened == sorted(opened)
        and sorted(opened + erased + report.proof.key_missing)
        == [number for number, row in shown.items() if decisions.is_decision(row)],
        "The decisions are not those of the rows shown: one was left out, added, moved or repeated.",
    )
    for decision in report.decisions:
        salt = base64.b64decode(decision["salt"], validate=True)
        plaintext = canon({name: value for name, value in decision.items() if name not in ("row", "salt")})
        _require(
            len(salt) == sealed.SALT_BYTES
            and sealed.commitment(salt, plaintext) == shown[decision["row"]]["sealed"]["sha256"],
            f"The decision of row {decision['row']} is not what was sealed.",
        )
    for it in report.erased.rows if report.erased else ():
        stored = shown[it.row]["ts"], shown[it.row]["accessor"]["purpose"]
        _require((it.ts, it.decision_kind) == stored, f"The erased decision of row {it.row} is not what was sealed.")
    if any(shown[number].get("sealed") is not None for number in erased):
        _require(
            report.manifest.get("status") == "erased" and (report.proof.omitted or "all" in _erasure_scopes(shown)),
            "A decision is withheld as erased, and the sealed record shows no such erasure.",
        )


def _erasure_scopes(shown: dict[int, Json]) -> Iterator[object]:
    return (row["detail"]["scope"] for row in shown.values() if decisions.accessor(row).get("kind") == kinds.ERASURE)


def _derived(report: _Report, shown: dict[int, Json]) -> None:
    rows = list(shown.values())
    summary = attestation.summarise(rows)
    counts = attestation.counts(rows, summary, len(report.decisions))
    _require(
        canon([report.access_summary, report.counts]) == canon([summary, counts]),
        "The counts or the summary of accesses are not what the rows give.",
    )


def _since(report: _Report, head: Checkpoint, shown: dict[int, Json], digests: list[bytes], trust: Trust) -> str | None:
    """What holds for the earlier checkpoint. None where there is none, or an accepted incident changed the rows."""
    since, subject = report.proof.since, report.candidate_id
    kept = None if trust.checkpoint is None else _signed(trust.checkpoint, trust, "The checkpoint that you gave")
    earlier = checkpoint.parse(since.checkpoint) if since else None
    _require(
        kept in (None, head, earlier),
        "The report has no proof for the checkpoint that you gave. Ask for one made with `report --since` and that "
        "checkpoint. If it was, the firm's seals do not extend the checkpoint.",
    )
    statement = _unchanged(report, head, earlier, shown, digests, trust, kept == earlier) if earlier else None
    if kept == head:
        return f"The checkpoint that you gave is the report's own, and covers every row of {subject}."
    return statement


def _unchanged(
    report: _Report,
    head: Checkpoint,
    earlier: Checkpoint,
    shown: dict[int, Json],
    digests: list[bytes],
    trust: Trust,
    must_cover: bool,
) -> str | None:
    since, slot = report.proof.since, report.proof.slot
    assert since and slot
    _require(
        earlier.origin == head.origin
        and merkle.extends(head.root, head.size, earlier.root, earlier.size, _raw(since.consistency)),
        "The report's checkpoint does not extend the earlier one: the seals were rewritten.",
    )
    leaf = _slot(since, earlier, report.candidate_id)
    if leaf is None or since.slot is None:
        _require(not must_cover, f"The checkpoint does not cover {report.candidate_id}: it proves nothing about them.")
        return None
    _require(since.slot.index == slot.index, "The subject has moved to another slot since the earlier checkpoint.")
    if leaf.rows < len(digests) and digests[leaf.rows].hex() == leaf.digest:
        return (
            f"The log begins with exactly the {attestation.count(leaf.rows, 'row')} sealed at {since.closing.time}, "
            "under the checkpoint that you gave."
        )
    incidents = [
        digests[number].hex()
        for number, row in shown.items()
        if seal.is_resumed(row) and seal.superseded(row.get("detail"), head.size) >= earlier.size
    ]
    _require(
        any(incident in trust.incidents for incident in incidents),
        f"The log does not begin with the {leaf.rows} rows that were sealed under the earlier checkpoint."
        + attestation.how_to_accept(incidents),
    )
    return None
