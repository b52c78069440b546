"""Verifying one subject: its log, its manifest and its stored head, each against the others.

1. The store knows the subject, and both files exist.
2. Every row is authentic and linked (`formats.chain`).
3. The log holds the settled head, and nothing that was not committed.
4. The manifest's root is a row of the log, no older than the settled head.
5. The manifest has the hash that the log vouches for at that row.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from subjectd.formats import manifest
from subjectd.formats.canon import DuplicateKey, Json, parse_object
from subjectd.formats.chain import Authentic, ChainChecker, Problem
from subjectd.formats.kinds import RESUMED
from subjectd.formats.rows import Head, MacKey
from subjectd.store.reader import Reader, Stored

_BATCH = 500
_BATCH_BYTES = 32 * 1024 * 1024
_TRIES = 4


@dataclass(slots=True)
class Checked:
    """`rows` and `parked` hold only authentic rows of this subject, whatever the problems are."""

    subject: str
    head: Head | None
    body: bytes | None
    rows: list[Authentic] = field(default_factory=list)
    parked: list[Authentic] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def incidents(self) -> list[Json]:
        """Earlier damage, from the rows that record a release from quarantine."""
        marker = b'"kind":"%b"' % RESUMED.encode()
        rows = ((row.number, parse_object(row.line)) for row in self.rows if marker in row.line)
        return [
            {"row": number, "ts": row["ts"], "detail": row.get("detail", {})}
            for number, row in rows
            if row.get("accessor", {}).get("kind") == RESUMED
        ]


class SubjectVerifier:
    def __init__(self, reader: Reader, keys: Sequence[MacKey]) -> None:
        self._reader, self._chains = reader, ChainChecker(keys)

    def one(self, subject: str) -> Checked:
        """Check a subject, and also fetch the store's copy of its manifest."""
        return next(self.many([subject], bodies=True))

    def many(self, subjects: Sequence[str], *, bodies: bool = False) -> Iterator[Checked]:
        start, size = 0, 16
        while start < len(subjects):
            batch = self._reader.read(subjects[start : start + size], bodies=bodies)
            start += len(batch)
            size = max(1, min(_BATCH, len(batch) * _BATCH_BYTES // (1 + sum(len(s.log or b"") for s in batch))))
            for stored in batch:
                yield self._check_steady(stored, bodies)

    def _check_steady(self, stored: Stored, bodies: bool) -> Checked:
        """A manifest can be read in the middle of a write. Real damage is still there at the next look."""
        checked = self._check(stored)
        for attempt in range(1, _TRIES):
            if not checked.problems or stored.frozen or not (stored.waiting or stored.later != stored.head):
                break
            time.sleep(0.005 * attempt)
            (stored,) = self._reader.read([stored.subject], bodies=bodies)
            checked = self._check(stored)
        return checked

    def _check(self, stored: Stored) -> Checked:
        checked = Checked(stored.subject, stored.head, stored.body)
        problems = checked.problems
        if stored.head is None:
            on_disk = stored.log is not None or stored.manifest is not None or stored.error
            detail = "the daemon never wrote its files; see `subjectd adopt`" if on_disk else "no such subject"
            return Checked(stored.subject, None, None, problems=[Problem(None, "unknown_subject", detail)])
        if stored.error:
            problems.append(Problem(None, "unreadable", f"a file cannot be read: {stored.error}"))
        elif stored.settled.rows and stored.log is None:
            if stored.manifest is None:
                problems.append(Problem(None, "subject_deleted", "the manifest and the log are both missing"))
            else:
                problems.append(Problem(None, "log_deleted", "the log is missing"))
        rows = self._check_log(stored, checked)
        if not stored.error and (stored.log is not None or stored.manifest is not None):
            problems += _check_manifest(stored, rows)
        if stored.frozen:
            problems.append(Problem(None, "quarantined", stored.frozen.reason))
        return checked

    def _check_log(self, stored: Stored, checked: Checked) -> list[Authentic]:
        """Returns every authentic row, also those that were committed while the files were being read."""
        assert stored.head is not None
        log, settled, waiting = stored.log or b"", stored.settled, stored.waiting
        tail = log[settled.size :]
        later = stored.later or stored.head
        completes = (not settled.size or log[settled.size - 1 : settled.size] == b"\n") and waiting.startswith(tail)
        if completes:
            log = log[: settled.size] + waiting
        elif tail.startswith(waiting) and stored.head.size < len(log) <= later.size:
            log, completes = log[: log.rfind(b"\n") + 1], True
        chain = self._chains.check(stored.subject, log)
        checked.problems += chain.problems
        if stored.log is not None and not chain.problems:
            checked.problems += _check_head(stored.head if completes else settled, chain.rows, completes)
            if not completes and len(log) > settled.size and not checked.problems:
                checked.problems.append(Problem(settled.rows + 1, "extra", "the log holds rows never committed"))
        checked.rows = chain.rows[: stored.head.rows] if completes and not chain.problems else chain.rows
        if completes and stored.frozen:
            in_file = (stored.log or b"").count(b"\n")
            checked.parked = [row for row in checked.rows if row.number > in_file]
            checked.rows = [row for row in checked.rows if row.number <= in_file]
        elif waiting and not completes:
            rest = self._chains.check(stored.subject, waiting, previous=settled.root, first=settled.rows + 1)
            shown = {row.link.row_hmac for row in chain.rows}
            checked.parked = [row for row in rest.rows if row.link.row_hmac not in shown]
            checked.problems += rest.problems
        return chain.rows


def _check_head(head: Head, rows: list[Authentic], may_go_on: bool) -> list[Problem]:
    if len(rows) < head.rows:
        detail = f"the log was cut or rolled back: it ends at row {len(rows)}, and {head.rows} were written"
        return [Problem(len(rows) + 1, "rolled_back", detail)]
    if head.rows and rows[head.rows - 1].link.row_hmac != head.root:
        return [Problem(head.rows, "rewritten", "the log is not the one whose head was stored")]
    if not may_go_on and sum(len(row.line) + 1 for row in rows[: head.rows]) != head.size:
        return [Problem(None, "edited", "the log's rows were written again in another spelling")]
    return []


def _check_manifest(stored: Stored, rows: list[Authentic]) -> list[Problem]:
    data, settled = stored.manifest, stored.settled
    if not data and not settled.manifest_sha:
        return []  # The subject is committed, and its files are still to come.
    if data is None:
        return [Problem(None, "manifest_deleted", "the manifest is missing")]
    # Each state that the file may be in: the settled one, or that after any later row.
    allowed = {settled.root: settled.manifest_sha}
    vouched = settled.manifest_sha
    if stored.waiting or stored.later != stored.head:
        for row in rows:
            if row.number > settled.rows:
                allowed[row.link.row_hmac] = vouched = row.link.manifest_sha256 or vouched
    in_log = next(filter(None, (row.link.manifest_sha256 for row in reversed(rows))), None)
    is_whole = stored.head and len(rows) >= stored.head.rows
    if is_whole and in_log and in_log != vouched:
        return [Problem(None, "manifest_edited", "the stored hash of the manifest is not the one in the log")]
    if (parts := manifest.split(data, vouched)) and allowed.get(parts[0]) == vouched:
        return []
    try:
        root, body = manifest.parse(data)
    except DuplicateKey:
        return [Problem(None, "duplicate_key", "the manifest holds a duplicate key")]
    except ValueError:
        return [Problem(None, "manifest_edited", "the manifest is not valid JSON")]
    if allowed.get(root) == manifest.sha256(body):
        return []
    if parse_object(body).get("candidate_id") != stored.subject:
        return [Problem(None, "other_subject", "the manifest belongs to another subject")]
    if root not in allowed and any(row.link.row_hmac == root for row in rows):
        return [Problem(None, "rolled_back", "the manifest was rolled back to an earlier row")]
    return [Problem(None, "manifest_edited", "the manifest does not match the hash and root in the log")]
