"""Taking over a catalog that other runtimes wrote, while the daemon is stopped.

For each batch: store the heads of the files as they are, then commit an `adopted` row for each subject like any
other row. A head between the two has the sequence number 0, and the daemon does not start until a run has ended.
"""

import os
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import msgspec
from msgspec import Struct

from subjectd.evidence import foreign
from subjectd.evidence.installation import Finding, finding, subjects_on_disk
from subjectd.evidence.reindex import NOT_ADOPTED
from subjectd.formats import kinds, times
from subjectd.formats.canon import Json
from subjectd.formats.chain import ChainChecker, Problem
from subjectd.formats.erasure import Intent
from subjectd.formats.manifest import log_path
from subjectd.protocol.base import CODE_PATTERN
from subjectd.protocol.errors import Conflict
from subjectd.protocol.ids import uuid7
from subjectd.services import datasets, holds, manifests
from subjectd.services.app import App, at_start
from subjectd.services.retention import MARKS
from subjectd.store import db, files, keys, pinning
from subjectd.store.change import Change
from subjectd.store.store import QUARANTINES, Store

_BATCH = 5000
_UNDER_WAY = "adopting"


class Adoption(Struct):
    adopted: int = 0
    rows: int = 0
    known: int = 0  # Subjects that the store had already.
    refused: list[Finding] = []
    unregistered_datasets: dict[str, int] = {}  # With the number of links to each.
    unregistered_views: dict[str, int] = {}


def adopt(store: Store, progress: Callable[[int, int], None] = lambda done, total: None) -> Adoption:
    pinning.check(store.records, store.keys)
    store.flush_here()
    with db.transaction(store.heads.db):
        store.heads.db.execute("DELETE FROM manifests WHERE id IN (SELECT id FROM heads WHERE seq = 0)")
        store.heads.db.execute("DELETE FROM heads WHERE seq = 0")
    on_disk, known, chains = subjects_on_disk(store.paths), set(store.heads.ids()), ChainChecker(store.keys.macs)
    subjects, result = sorted(on_disk - known), Adoption(known=len(known))
    if not subjects and not known and store.records.get(MARKS, _UNDER_WAY) is None:
        raise Conflict(f"there is nothing to adopt; copy the manifests and logs into {store.paths.subjects} first")
    if not store.records.get(keys.PINS, keys.HMAC_KEY):
        _prove_key(store, chains, subjects)
    store.pin_keys()
    store.paths.subjects.chmod(0o700)
    _mark(store, store.change(), times.stamp(store.clock()))
    for start in range(0, len(subjects), _BATCH):
        accepted = {}
        for subject in subjects[start : start + _BATCH]:
            try:
                accepted[subject] = foreign.check(store.paths, chains, subject)
            except foreign.Refused as refusal:
                result.refused.append(finding("subject", subject, refusal.problem))
        _take_over(store, accepted)
        result.adopted += len(accepted)
        result.rows += sum(it.head.rows for it in accepted.values())
        progress(result.adopted + len(result.refused), len(subjects))
    _fence_off(store, result, on_disk, known)
    _count_unregistered(store, result)
    change = store.change()
    if subjects:
        counts = {"adopted": result.adopted, "rows": result.rows, "refused": len(result.refused)}
        change.event("installation.adopted", "installation", "catalog", counts)
    _mark(store, change, None)
    return result


def _mark(store: Store, change: Change, since: str | None) -> None:
    change.put(MARKS, _UNDER_WAY, since)
    store.stage(change)
    store.commit()


@at_start
async def refuse_half_adopted(app: App) -> None:
    if app.store.records.get(MARKS, _UNDER_WAY):
        raise Conflict("`subjectd adopt` was cut off; run it again, and it goes on where it stopped")


def _prove_key(store: Store, chains: ChainChecker, subjects: list[str]) -> None:
    """Subjects without a log verify under any key, so they must not be what pins one."""
    logs = []
    for subject in subjects:
        with suppress(foreign.Refused):
            if log := foreign.read_plain(store.paths.log(subject)):
                chain = chains.check(subject, log)
                if chain.rows:
                    return
                logs.append(subject)
    if logs:
        raise Conflict(
            f"wrong key: no row in any of the {len(logs)} logs ({', '.join(logs[:5])}) matches its HMAC under "
            f"{store.paths.key_dir / keys.HMAC_KEY}. Put the other services' key there, byte for byte. "
            "Nothing was adopted"
        )


def _take_over(store: Store, accepted: dict[str, foreign.Foreign]) -> None:
    for subject, it in accepted.items():
        os.chmod(store.paths.manifest(subject), 0o600)
        if it.head.rows or store.paths.log(subject).exists():
            os.chmod(store.paths.log(subject), 0o600)
    files.sync_filesystem(store.locks[0])  # A stored head promises that the bytes before it are durable.
    frozen = {subject: it for subject, it in store.heads.frozen().items() if subject not in accepted}
    with db.transaction(store.heads.db):
        store.heads.put({s: it.head for s, it in accepted.items()}, {s: it.body for s, it in accepted.items()}, 0)
        store.heads.put_progress(store.heads.settled(), frozen)
    change, hold_ids = store.change(), set(store.records.all(holds.HOLDS))
    for subject, it in accepted.items():
        row = change.row(kinds.ADOPTED, "adopt", detail={"rows": it.head.rows})
        if str(it.manifest.get("audit_log_path")).startswith("/"):  # No machine's path may reach a report.
            it.manifest["audit_log_path"] = log_path(subject)
        if it.manifest.get("status") == "withdrawn":  # Where status and consent disagree, the stricter one holds.
            manifests.consent(it.manifest, "general_pii")["status"] = "withdrawn"
        change.save(it.manifest, row, prefix=None if it.head.rows else "")
        if store.records.get(QUARANTINES, subject):
            _lift(change, subject)
        _keep_holds(change, it.manifest, hold_ids)
        if manifests.is_erased(it.manifest):
            _keep_erased(change, it.manifest)
    store.stage(change)
    store.flush_here()


def _lift(change: Change, subject: str) -> None:
    change.put(QUARANTINES, subject, None)
    change.event("subject.released", "subject", subject, {"reason": "adopt"}, audience="legal", subject=subject)


def _keep_holds(change: Change, manifest: Json, taken: set[str]) -> None:
    """Whatever a manifest lists as a hold stops erasure here too, until counsel lifts it."""
    subject = manifest["candidate_id"]
    for entry in manifest.get("holds") or ():
        code = entry if isinstance(entry, str) and re.match(CODE_PATTERN, entry) else None
        hold = holds.Hold(
            code if code and code not in taken else uuid7(), subject, None, code or "adopted", change.stamp
        )
        taken.add(hold.hold_id)
        change.put(holds.HOLDS, hold.hold_id, hold)
        change.event("hold.placed", "hold", hold.hold_id, {"reason": hold.reason}, audience="legal", subject=subject)


def _keep_erased(change: Change, manifest: Json) -> None:
    """Enter the erasure as one of the store's own, so that no import or decision brings the person back."""
    subject = manifest["candidate_id"]
    links = [(it["name"], it["key_column"], str(it["key_value"])) for it in manifest.get("datasets") or ()]
    at = times.stamp(times.parse(manifest.get("erased_at") or change.stamp))
    generation = manifest.get("erasure_generation") or 1
    intent = Intent(uuid7(), subject, "all", "adopted", generation, at, change.actor.name, links)
    for name, column, key in links:
        datasets.tombstone(change, subject, name, column, key, intent.reason)
    change.execute("INSERT INTO erasures VALUES (?, ?, ?, NULL)", intent.job_id, subject, msgspec.json.encode(intent))


def _fence_off(store: Store, result: Adoption, on_disk: set[str], known: set[str]) -> None:
    """Quarantine what was refused, so that a service which names the id cannot write over its files."""
    frozen = store.heads.frozen()
    if gone := frozen.keys() - on_disk - known:
        with db.transaction(store.heads.db):
            store.heads.put_progress(store.heads.settled(), {s: it for s, it in frozen.items() if s not in gone})
    change = store.change()
    for subject in store.records.all(QUARANTINES).keys() - on_disk - known:
        _lift(change, subject)
    store.stage(change)
    for found in result.refused:
        if found.subject and found.kind != "bad_id":
            store.quarantine(found.subject, f"{NOT_ADOPTED}: {found.detail}")
    store.flush_here()
    for subject in sorted(frozen.keys() & known & on_disk):
        if not frozen[subject].head.rows:
            detail = "services have recorded rows under this id since it was refused; release it from quarantine"
            result.refused.append(finding("subject", subject, Problem(None, "quarantined", detail)))


def _count_unregistered(store: Store, result: Adoption) -> None:
    links, views = Counter[str](), Counter[str]()
    for (body,) in store.heads.db.execute("SELECT body FROM manifests"):
        manifest = msgspec.json.decode(body)
        links.update(link["name"] for link in manifest.get("datasets") or ())
        views.update(manifest.get("safe_views") or ())
    records = store.records
    result.unregistered_datasets = {k: n for k, n in sorted(links.items()) if not records.get(datasets.DATASETS, k)}
    result.unregistered_views = {k: n for k, n in sorted(views.items()) if not records.get(datasets.VIEWS, k)}
