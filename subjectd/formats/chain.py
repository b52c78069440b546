"""Checking one subject's log, from its bytes alone.

For each row: it is whole, it parses one way only, its HMAC holds under the key that it names, that key was
in use at the time, it belongs to this subject, and it links to the row before.
"""

import hmac
from collections.abc import Sequence

import msgspec
from msgspec import Struct

from subjectd.formats import times
from subjectd.formats.canon import DuplicateKey, canon, parse_object
from subjectd.formats.rows import GENESIS, MAC_PREFIX, Link, MacKey, Signer, decode_link


class Problem(Struct, frozen=True):
    row: int | None
    kind: str
    detail: str


class Authentic(Struct, gc=False):
    """A row of this subject that a key holder wrote. `line` has no line break."""

    number: int
    line: bytes
    link: Link


class Chain(Struct):
    rows: list[Authentic]
    problems: list[Problem]
    lines: int


class _Damaged(Exception):
    """Carries the kind and the detail of a problem."""


class ChainChecker:
    def __init__(self, keys: Sequence[MacKey]) -> None:
        self._signers = {key.key_id: Signer(key) for key in keys}

    def check(self, subject: str, log: bytes, *, previous: str = GENESIS, first: int = 1) -> Chain:
        """Check `log`, whose first row has the number `first` and follows the HMAC `previous`."""
        *lines, rest = log.split(b"\n")
        rows: list[Authentic] = []
        problems: list[Problem] = []
        unlinked: list[Authentic] = []
        expected: str | None = previous
        newest_key = 0
        for number, line in enumerate(lines, first):
            try:
                link, key = self._authenticate(line)
                if link.candidate_id != subject:
                    raise _Damaged("other_subject", "the row belongs to another subject")
                if key.number < newest_key or (key.retired_at and _is_after(link.ts, key.retired_at)):
                    raise _Damaged("retired_key", "the row is signed with a key that had been retired")
            except _Damaged as damage:
                problems.append(Problem(number, *damage.args))
                expected = None  # One bad row is one problem: the next link cannot be judged.
                continue
            row = Authentic(number, line, link)
            if link.prev_chain_hash != expected and expected is not None:
                unlinked.append(row)
            rows.append(row)
            expected, newest_key = link.row_hmac, key.number
        if unlinked:
            problems = sorted(problems + _explain(unlinked, rows, previous), key=lambda problem: problem.row or 0)
        if rest:
            problems.append(Problem(first + len(lines), "cut", "the last row is cut off"))
        return Chain(rows, problems, len(lines))

    def _authenticate(self, line: bytes) -> tuple[Link, MacKey]:
        # A canonical line is the signed bytes with one member put in, so most rows need no re-encoding.
        try:
            link = decode_link(line)
        except (ValueError, RecursionError):
            return self._authenticate_parsed(line)
        signer = self._signers.get(link.key_id)
        before, found, after = line.rpartition(b'"row_hmac":"%b","schema":' % link.row_hmac.encode())
        if signer and found and _holds(signer, link, before + b'"schema":' + after):
            return link, signer.key
        return self._authenticate_parsed(line)

    def _authenticate_parsed(self, line: bytes) -> tuple[Link, MacKey]:
        try:
            row = parse_object(line)
            link = msgspec.convert(row, Link)
            is_canonical = canon(row) == line
            del row["row_hmac"]
            body = canon(row)
        except DuplicateKey:
            raise _Damaged("duplicate_key", "the row holds a duplicate key") from None
        except (ValueError, RecursionError):
            raise _Damaged("edited", "the row is not a well-formed audit row") from None
        signer = self._signers.get(link.key_id)
        if signer is None:
            raise _Damaged("wrong_key", "the row names a key that is not in the key folder")
        if not _holds(signer, link, body):
            raise _Damaged("edited", "the row does not match its HMAC")
        if link.row_hmac.startswith(MAC_PREFIX) and not is_canonical:
            raise _Damaged("edited", "the row was written again in another spelling")
        return link, signer.key


def _holds(signer: Signer, link: Link, body: bytes) -> bool:
    stored = link.row_hmac.removeprefix(MAC_PREFIX)
    return stored.isascii() and hmac.compare_digest(signer.mac(link.prev_chain_hash, body), stored)


def _is_after(ts: str, limit: str) -> bool:
    try:
        return times.parse(ts) > times.parse(limit)
    except ValueError:
        return True


def _explain(unlinked: list[Authentic], rows: list[Authentic], previous: str) -> list[Problem]:
    first_seen = {previous: 0} | {row.link.row_hmac: row.number for row in reversed(rows)}
    problems = []
    for row in unlinked:
        if first_seen[row.link.row_hmac] != row.number:
            problems.append(Problem(row.number, "repeated", "the row stands in the log twice"))
        elif row.link.prev_chain_hash in first_seen:
            problems.append(Problem(row.number, "reordered", "the row is out of order"))
        else:
            problems.append(Problem(row.number, "dropped", "at least one row is missing before this one"))
    return problems
