"""Working out one subject's head from its files, for a new index. This writes nothing.

The head is that from before the outbox's entries, which the applier then replays as after a crash. A subject is
frozen if its files fail, if they lack a row that the old index or a seal knows, or if it was in quarantine.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from msgspec import structs

from subjectd.config.paths import Paths
from subjectd.evidence import sealer
from subjectd.evidence.subject import Checked
from subjectd.formats import manifest
from subjectd.formats.canon import MAX_SAFE_INTEGER
from subjectd.formats.chain import Authentic, ChainChecker
from subjectd.formats.rows import GENESIS, MAC_PREFIX, Head
from subjectd.store import files
from subjectd.store.heads import Frozen
from subjectd.store.outbox import Append
from subjectd.store.salvage import OldIndex
from subjectd.store.seals import Latest

NOT_ADOPTED = "not adopted"
# The field that marks a manifest which stands in for one that nothing vouches for.
STAND_IN = "stand_in_since"


@dataclass
class Derived:
    head: Head | None = None
    body: bytes | None = None  # None beside a head: no manifest can be vouched for.
    frozen: Frozen | None = None
    rows: list[Authentic] = field(default_factory=list)


class Deriver:
    def __init__(self, paths: Paths, chains: ChainChecker, old: OldIndex) -> None:
        self._paths, self._chains, self._old = paths, chains, old

    def has_overtaken(self, append: Append) -> bool:
        """Whether the log holds rows from after this append, so that it comes from an old copy of the state."""
        log = _read(self._paths.log(append.subject)) or b""
        own = self._chains.check(append.subject, append.lines).rows
        rows = self._chains.check(append.subject, log).rows
        if not own:
            return False
        last = own[-1].link
        released = any(it["ts"] > last.ts for it in Checked(append.subject, None, None, rows).incidents())
        return released or any(row.link.prev_chain_hash == last.row_hmac for row in rows)

    def derive(self, subject: str, append: Append | None, sealed: Latest | None, quarantine: str | None) -> Derived:
        waiting = append.lines if append else b""
        if append and append.offset == 0:  # The outbox holds the whole log.
            rows = self._chains.check(subject, waiting).rows
            return Derived(frozen=Frozen(Head(), quarantine) if quarantine else None, rows=rows)
        data, log = _read(self._paths.manifest(subject)), _read(self._paths.log(subject)) or b""
        parked = self._parked(subject, log, waiting, quarantine)
        base = log[: append.offset - len(parked)] if append else log
        chain = self._chains.check(subject, base)
        rest = self._chains.check(subject, parked + waiting, previous=_root(chain.rows), first=chain.lines + 1)
        rows, root = chain.rows + rest.rows, _root_in(data)
        witnesses = self._witnesses(subject, sealed, rows)
        is_foreign = not _vouched(rows) and MAC_PREFIX not in root + _root(rows)
        if not (witnesses or parked or append) and (is_foreign or (quarantine or "").startswith(NOT_ADOPTED)):
            return Derived(frozen=Frozen(Head(), quarantine or f"{NOT_ADOPTED}: no row vouches for its manifest"))

        known = {row.link.row_hmac for row in rows}
        lacking = [head for head in witnesses if head.root not in known]
        # A manifest in the outbox is written over the file, whatever a crash has left of that.
        pending = append.manifest if append else None
        parts = manifest.split(data or b"", _vouched(chain.rows))
        roots = {_root(chain.rows), *(row.link.row_hmac for row in rest.rows)}
        causes = [
            *filter(None, [quarantine]),
            *(["rows were parked for it"] if parked else []),
            *(["the log is missing or empty"] if not base else []),
            *(f"row {problem.row}: {problem.detail}" for problem in chain.problems + rest.problems),
            *(["the log is shorter than the outbox says"] if append and len(base) != append.offset else []),
            *(["the log lacks rows that the old index or a seal knows"] if lacking else []),
            *(["the manifest does not match the log"] if not (pending or (parts and parts[0] in roots)) else []),
        ]
        if not causes:
            body = parts[1] if parts else pending
            assert body is not None
            head = Head(len(chain.rows), len(base), _root(chain.rows), _newest(chain.rows), manifest.sha256(body))
            return Derived(head, body, rows=rows)

        in_parked = [row for row in rest.rows if row.number <= chain.lines + parked.count(b"\n")]
        # Never 0, where the next row would start a new log; nor within a line, to which it would be joined.
        size = len(log) + (not log.endswith(b"\n"))
        if rest.rows:
            at = _before(rest.rows, chain.rows, witnesses, chain.lines, size)
        else:
            at = _last_known(chain.rows, witnesses, root if root not in known else "", chain.lines, size)
        if append:
            at = structs.replace(at, size=max(append.offset - len(parked), 0))
        surest = max(lacking, key=lambda head: head.rows, default=at)
        wanted = _vouched(in_parked) or surest.manifest_sha or _vouched(chain.rows)
        found = (manifest.split(text or b"", wanted) for text in (data, self._old.bodies.get(subject)))
        body = next((parts[1] for parts in found if parts), pending)
        head = Head(
            at.rows + parked.count(b"\n"),
            at.size + len(parked),
            in_parked[-1].link.row_hmac if in_parked else at.root,
            max(at.ts, _newest(chain.rows + in_parked)),
            manifest.sha256(body or b""),
        )
        return Derived(head, body, Frozen(at, causes[0]), rows)

    def _parked(self, subject: str, log: bytes, waiting: bytes, quarantine: str | None) -> bytes:
        """The parked rows from before the outbox. A file that a release left behind has its rows in the log."""
        parked = _read(self._paths.parked_log(subject)) or b""
        if waiting:
            parked = parked.partition(waiting[: waiting.index(b"\n")])[0]
        parked = parked[: parked.rfind(b"\n") + 1]
        rows = self._chains.check(subject, parked).rows
        is_left_over = not quarantine and (not rows or rows[-1].link.row_hmac.encode() in log)
        return b"" if is_left_over else parked

    def _witnesses(self, subject: str, sealed: Latest | None, rows: list[Authentic]) -> list[Head]:
        """Heads that the log once had, unless it was written anew since, by a release from quarantine."""
        checked, found = Checked(subject, None, None, rows), []
        if head := self._old.heads.get(subject):
            if STAND_IN.encode() in (self._old.bodies.get(subject) or b""):
                head = structs.replace(head, manifest_sha="")
            releases = checked.incidents()
            if not any(it["ts"] > head.ts or it["detail"].get("root_before") == head.root for it in releases):
                found.append(head)
        if sealed and not sealer.resumed_after(checked, sealed.position, MAX_SAFE_INTEGER):
            found.append(Head(sealed.leaf.rows, 0, sealed.leaf.chain_root, "", sealed.leaf.manifest_sha256))
        return found


def _before(following: list[Authentic], rows: list[Authentic], witnesses: list[Head], lines: int, size: int) -> Head:
    """The head that parked and waiting rows go on from."""
    root = following[0].link.prev_chain_hash
    if root == GENESIS:
        return Head()
    distance = {root: 0} | {row.link.row_hmac: place for place, row in enumerate(following, 1)}
    counts = [head.rows - distance[head.root] for head in witnesses if head.root in distance]
    counts += [row.number for row in rows if row.link.row_hmac == root]
    sha = next((head.manifest_sha for head in witnesses if head.root == root), "")
    return Head(counts[0] if counts else lines + 1, size, root, "", sha)


def _last_known(rows: list[Authentic], witnesses: list[Head], claimed: str, lines: int, size: int) -> Head:
    """The furthest that the log is known to have reached. `claimed` is a root in the manifest that the log lacks."""
    last, best = rows[-1].number if rows else 0, max(witnesses, key=lambda head: head.rows, default=None)
    if best and best.rows >= last:
        return structs.replace(best, size=best.size or size)
    if re.fullmatch(f"({MAC_PREFIX})?[0-9a-f]{{64}}", claimed):
        return Head(max(lines, last + 1), size, claimed)
    return Head(max(lines, 1), size, _root(rows))


def _read(path: Path) -> bytes | None:
    with suppress(IsADirectoryError, BlockingIOError):
        return files.read_file(path)
    return None


def _root(rows: Sequence[Authentic]) -> str:
    return rows[-1].link.row_hmac if rows else GENESIS


def _root_in(data: bytes | None) -> str:
    try:
        return manifest.parse(data or b"")[0]
    except ValueError:
        return ""


def _vouched(rows: Sequence[Authentic]) -> str:
    return next(filter(None, (row.link.manifest_sha256 for row in reversed(rows))), "")


def _newest(rows: Sequence[Authentic]) -> str:
    return rows[-1].link.ts if rows else ""
