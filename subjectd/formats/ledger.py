"""The compliance ledger's chain."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from subjectd.formats.canon import DuplicateKey, Json, canon, parse_object
from subjectd.formats.chain import Problem

EVENTS_PER_FILE = 100_000


class LedgerHead(NamedTuple):
    sequence: int = 0
    hash: str | None = None


def file_name(sequence: int) -> str:
    """The file that holds an event, named after its first sequence number."""
    return f"{(sequence - 1) // EVENTS_PER_FILE * EVENTS_PER_FILE + 1:012d}.jsonl"


def event_hash(previous: str | None, event: Json) -> str:
    body = {name: value for name, value in event.items() if name not in ("previous_hash", "event_hash")}
    return hashlib.sha256((previous or "").encode() + canon(body)).hexdigest()


def chain(head: LedgerHead, event: Json) -> tuple[bytes, LedgerHead]:
    """The line of `event` as the next after `head`, and the new head."""
    event = {**event, "sequence_number": head.sequence + 1}
    digest = event_hash(head.hash, event)
    line = canon({**event, "previous_hash": head.hash, "event_hash": digest}) + b"\n"
    return line, LedgerHead(head.sequence + 1, digest)


def check(lines: Iterable[bytes]) -> tuple[LedgerHead, list[Problem]]:
    """Follow the chain through `lines`, each with its line break. Returns where it ends."""
    head, problems, linked = LedgerHead(), [], True
    for line in lines:
        number = head.sequence + 1
        try:
            event = parse_object(line)
            found = LedgerHead(int(event["sequence_number"]), event["event_hash"])
            if found.hash != event_hash(event["previous_hash"], event) or line != canon(event) + b"\n":
                raise ValueError
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            kind = "duplicate_key" if isinstance(error, DuplicateKey) else "edited" if line[-1:] == b"\n" else "cut"
            problems.append(Problem(number, kind, "the event does not match its hash"))
            head, linked = LedgerHead(number), False
            continue
        if linked and (found.sequence != number or event["previous_hash"] != head.hash):
            problems.append(Problem(number, "dropped", "an event is missing, rewritten or out of order here"))
        head, linked = found, True
    return head, problems
