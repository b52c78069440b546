"""Opening the decisions in a subject's verified rows."""

import base64
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field

import msgspec

from subjectd.config.paths import Paths
from subjectd.formats import kinds, sealed
from subjectd.formats.canon import Json
from subjectd.store import db, keyring

SCOPE = "decisions"


@dataclass
class Opened:
    decisions: list[Json] = field(default_factory=list)
    erased: list[Json] = field(default_factory=list)  # Their key was destroyed by an erasure.
    lost: list[Json] = field(default_factory=list)  # Their key is missing or wrong, and no erasure says why.


def read_keys(paths: Paths, master: bytes, subjects: Iterable[str]) -> dict[tuple[str, int], bytes]:
    """The decision keys of some subjects, by subject and generation."""
    wrapping = keyring.wrapping_key(master)
    with closing(db.connect_readonly(paths.keyring_db)) as ring:
        return {
            (subject, key.generation): key.secret
            for subject in subjects
            for key in keyring.readable(ring, wrapping, subject, SCOPE)
        }


def is_decision(row: Json) -> bool:
    return accessor(row).get("kind") == kinds.DECISION and "detail" in row


def accessor(row: Json) -> Json:
    """A row's accessor. Rows that other runtimes wrote may lack one."""
    found = row.get("accessor")
    return found if isinstance(found, dict) else {}


def open_rows(
    subject: str, rows: Iterable[tuple[int, Json]], keys: dict[tuple[str, int], bytes], erased: bool
) -> Opened:
    """`rows` are decision rows with their numbers. With `erased`, none is opened even if its key turns up."""
    opened = Opened()
    for number, row in rows:
        box = row.get("sealed")
        stub = {"row": number, "ts": row["ts"], "kind": "decision", "decision_kind": row["accessor"]["purpose"]}
        if erased or box is None:
            opened.erased.append(stub)
            continue
        try:
            place = box["row"] if "recovered" in row else number  # A release from quarantine may have moved it.
            salt, plaintext = sealed.unseal(keys[subject, box["generation"]], box, subject, place)
        except (KeyError, ValueError):
            opened.lost.append(stub)
        else:
            decision = msgspec.json.decode(plaintext)
            opened.decisions.append({**decision, "row": number, "salt": base64.b64encode(salt).decode()})
    return opened
