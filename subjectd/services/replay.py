"""Filling a state that is damaged, lost or old from the catalog's files, the list of erasures and the key folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import structs

from subjectd.config.paths import Paths
from subjectd.formats import erasure, kinds, ledger
from subjectd.formats.canon import Json, parse_object
from subjectd.formats.chain import Authentic
from subjectd.formats.erasure import KEY_SCOPES, Intent
from subjectd.protocol.text import read_token
from subjectd.services import tokens
from subjectd.services.access import GAPS, Gap
from subjectd.services.app import Token
from subjectd.services.consent import TEMPLATES, Template
from subjectd.services.datasets import DATASETS, VIEWS
from subjectd.services.holds import HOLDS, Hold
from subjectd.services.impact import DEMOGRAPHICS, Demographics
from subjectd.services.purposes import PURPOSES, Purpose
from subjectd.store import files
from subjectd.store.keys import PINS
from subjectd.store.pinning import ROTATIONS, Rotation
from subjectd.store.records import Kind, Records
from subjectd.store.store import QUARANTINES, Quarantine

_COLUMNS = ("event_type", "timestamp", "subject_id", "request_id", "job_id", "tenant_id", "project_id", "audience")
# The audience of a row that only holds an event's place. No query returns it, and the gap keeps failing verification.
_LOST = "nobody"


def last_event(state: sqlite3.Connection) -> int:
    return int(state.execute("SELECT coalesce(max(seq), 0) FROM ledger").fetchone()[0])


def _whole(line: bytes) -> Json | None:
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        event = parse_object(line)
        is_complete = type(event["sequence_number"]) is int and event.keys() >= {*_COLUMNS, "metadata", "resource_id"}
        if is_complete and event["event_hash"] == ledger.event_hash(event["previous_hash"], event):
            return event
    return None


def add_event(state: sqlite3.Connection, number: int, line: bytes) -> None:
    if event := _whole(line):
        values = (number, *(event[name] for name in _COLUMNS), line)
    else:
        values = (number, "lost", "", None, None, None, "", "", _LOST, b'{"event_hash":null}\n')
    state.execute("INSERT OR IGNORE INTO ledger VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)


def import_ledger(state: sqlite3.Connection, paths: Paths, is_sound: bool) -> int:
    """Add the events that the table lacks, and return the last number in the files. A cut-off last line is no event."""
    number, known = 0, last_event(state) if is_sound else 0
    for path in sorted(paths.ledger.glob("*.jsonl")):
        with path.open("rb") as file:
            for line in (line for line in file if line.endswith(b"\n")):
                event = _whole(line)
                if event is None and is_sound:
                    continue  # The table says what stood here, or else the next event shows the gap.
                number = event["sequence_number"] if event else number + 1
                if number > known:
                    add_event(state, number, line)
    return number


def _events(state: sqlite3.Connection) -> Iterator[Json]:
    """The daemon's own events."""
    query = "SELECT CAST(line AS BLOB) FROM ledger WHERE audience IN ('admin', 'legal') ORDER BY seq"
    return filter(None, (_whole(line) for (line,) in state.execute(query).fetchall()))


def replay(state: sqlite3.Connection, paths: Paths) -> list[str]:
    """Returns what the operator has to know."""
    records, issued = Records(state), dict[str, Token]()
    for event in _events(state):
        _take(records, event)
        _take_token(issued, event)
    for kind in (DATASETS, VIEWS):
        _read_records(records, kind, paths.catalog / f"{kind.name}s")
    for path in paths.catalog.glob("tombstones/*/*.jsonl"):
        for line in path.read_bytes().split(b"\n"):
            with suppress(ValueError, KeyError):
                it = parse_object(line)
                values = it["dataset"], str(it["row_key_value"]), it.get("candidate_id", "")
                state.execute("INSERT OR IGNORE INTO tombstones VALUES (?, ?, ?)", values)
    _read_erasures(state, paths)
    return _read_tokens(state, records, issued, paths)


def _take(records: Records, event: Json) -> None:
    name, at, metadata = event["resource_id"], event["timestamp"], event["metadata"]
    match event["event_type"]:
        case "key.pinned":
            records.write(PINS, name, metadata["fingerprint"])
        case "key.rotated":
            records.write(PINS, name, metadata["fingerprint"])
            records.write(ROTATIONS, metadata["retired"], msgspec.convert(metadata, Rotation))
        case "purpose.set" | "purpose.revoked":
            records.write(PURPOSES, name, msgspec.convert(metadata, Purpose))
        case "template.registered":
            records.write(TEMPLATES, name, Template(name, metadata["sha256"], at))
        case "hold.placed":
            records.write(HOLDS, name, Hold(name, event["subject_id"], metadata.get("group"), metadata["reason"], at))
        case "hold.lifted" if hold := records.get(HOLDS, name):
            records.write(HOLDS, name, structs.replace(hold, lifted_at=at))
        case "subject.quarantined" if not records.get(QUARANTINES, name):
            records.write(QUARANTINES, name, Quarantine(at, "it was in quarantine when the state was rebuilt"))
        case "subject.released":
            records.write(QUARANTINES, name, None)
        case "audit.gap":
            first = metadata["occurred_at"]  # Only its start is in the ledger, and it lies within one hour.
            gap = records.get(GAPS, name) or Gap(metadata["daemon"], first, f"{first[:13]}:59:59.999999Z", 1)
            records.write(GAPS, name, structs.replace(gap, reviewed_at=None))
        case "audit.gap_reviewed" if reviewed := records.get(GAPS, name):
            records.write(GAPS, name, structs.replace(reviewed, records=metadata["records"], reviewed_at=at))
        case "impact.computed":
            records.write(DEMOGRAPHICS, "latest", Demographics(name, metadata["by"]))
        case "legal.enable" | "legal.rekey" | "legal.disable":
            for role in ("operator", "counsel"):
                records.write(tokens.SIGNERS, role, metadata["challenge"]["terms"].get(f"{role}_key"))


def _take_token(issued: dict[str, Token], event: Json) -> None:
    """The ledger has each token's name, tier and times. Its tenant shows in the events that it wrote."""
    name, at = event["resource_id"], event["timestamp"]
    match event["event_type"]:
        case "token.created":
            issued[name] = Token(name, event["metadata"]["tier"], at)
        case "token.rotated" if name in issued:
            issued[name] = structs.replace(issued[name], created_at=at)
        case "token.revoked" if name in issued:
            issued[name] = structs.replace(issued[name], revoked_at=at)
        case "legal.grant":  # A grant ends with the state. It must not come back as a token without limits.
            issued.pop(event["metadata"]["challenge"]["terms"]["name"], None)


def _read_records(records: Records, kind: Kind[Any], folder: Path) -> None:
    for path in folder.glob("*.json"):
        with suppress(ValueError):
            record = msgspec.json.decode(path.read_bytes(), type=kind.type)
            records.write(kind, record.name, record)


def _read_erasures(state: sqlite3.Connection, paths: Paths) -> None:
    """Those with a receipt. The daemon's start repeats any other in the list."""
    listed = erasure.parse_list(files.read_file(paths.erasure_list) or b"")
    for path in paths.catalog.glob("receipts/*.json"):
        with suppress(ValueError, KeyError):
            receipt = parse_object(data := path.read_bytes())
            names = ("job_id", "candidate_id", "scope", "reason", "erasure_generation", "erased_at", "requested_by")
            intent = listed.get(receipt["job_id"]) or msgspec.convert(
                dict(zip(Intent.__struct_fields__, [*(receipt[name] for name in names), []], strict=False)), Intent
            )
            is_new = not state.execute("SELECT 1 FROM erasures WHERE job = ?", (intent.job_id,)).fetchone()
            for scope in KEY_SCOPES[intent.scope] if is_new else ():
                state.execute("DELETE FROM identity WHERE subject = ? AND scope = ?", (intent.candidate_id, scope))
            values = intent.job_id, intent.candidate_id, msgspec.json.encode(intent), data
            state.execute("INSERT OR REPLACE INTO erasures VALUES (?, ?, ?, ?)", values)


def _read_tokens(state: sqlite3.Connection, records: Records, issued: dict[str, Token], paths: Paths) -> list[str]:
    for sha256, token in list(records.all(tokens.TOKENS).items()):
        latest = issued.get(token.name)
        if latest and not token.revoked_at and (latest.revoked_at or latest.created_at > token.created_at):
            records.write(
                tokens.TOKENS, sha256, structs.replace(token, revoked_at=latest.revoked_at or latest.created_at)
            )
    notes, known = [], {token.name: token for token in records.all(tokens.TOKENS).values()}
    live = {token.name for token in records.all(tokens.TOKENS).values() if not token.revoked_at}
    first = {name: Token(name, tier, "") for name, tier in tokens.INITIAL.items()}
    for name, token in (first | issued).items():
        if name in live:
            continue
        token = structs.replace(token, **_scope(state, known.get(name), name))
        path = paths.key_dir / f"{name}.token"
        secret = read_token(path) if path.exists() and not token.revoked_at else None
        if secret is None or tokens.digest(secret) in records.all(tokens.TOKENS):
            secret = tokens.new_secret()  # Nobody has it. It keeps the name taken, and lets it be rotated.
            if name in first and not token.revoked_at and not path.exists():
                files.write_file(path, f"{secret}\n".encode(), 0o400)
                notes.append(f"The token {name} was not in the key folder. It has a new secret, in {path}.")
            elif not token.revoked_at:
                notes.append(f"The secret of the token {name} is not known; run `subjectd token rotate {name}`.")
        records.write(tokens.TOKENS, tokens.digest(secret), token)
    return notes


def _scope(state: sqlite3.Connection, known: Token | None, name: str) -> dict[str, Any]:
    query = "SELECT tenant, project FROM ledger WHERE CAST(line AS TEXT) ->> 'recorded_by' = ? LIMIT 1"
    found = (known.tenant_id, known.project_id) if known else state.execute(query, (name,)).fetchone()
    return dict(zip(("tenant_id", "project_id"), found or (), strict=False))


def add_groups(state: sqlite3.Connection, subject: str, rows: list[Authentic]) -> None:
    """From decisions, and from changes that named groups. Holds on a group depend on these."""
    for row in rows:
        if b'"group' in row.line or b'"kind":"%b"' % kinds.DECISION.encode() in row.line:
            it = parse_object(row.line)
            kind = it["accessor"]["kind"] if "detail" in it else None
            named = it["detail"].get("groups", []) if kind == kinds.CHANGED else []
            for group in [it.get("group") or ""] if kind == kinds.DECISION else named:
                query = "INSERT INTO members VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET last = max(last, ?3)"
                state.execute(query, (subject, group, it["ts"]))
