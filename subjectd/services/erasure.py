"""Erasure, as a job that finishes after a crash at any step.

1. Commit the intent, with the manifest, the tombstones and the removal of the fields. No read returns them now.
2. Add the intent to the list of erasures beside the keyring, and destroy the keys.
3. Commit the signed receipt and the ledger's events.

The store and the keyring each know the erasures, so that restoring an older copy of either one undoes none.
"""

import hashlib
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

import msgspec
import structlog

from subjectd.formats import erasure, kinds, times
from subjectd.formats.canon import Json, canon
from subjectd.formats.erasure import KEY_SCOPES, Intent
from subjectd.protocol.errors import Held, SubjectdError, Unavailable
from subjectd.protocol.ids import uuid7
from subjectd.protocol.lifecycle import ErasurePreview, SubjectErase
from subjectd.services import datasets, holds, manifests, privacy_events, receipts
from subjectd.services.app import App, Call, at_start, every, in_status, operation
from subjectd.store import files
from subjectd.store.change import Actor, Change
from subjectd.store.store import Store

log = structlog.get_logger()


def of(store: Store, subject: str) -> list[Intent]:
    return _intents(store, "subject = ?", subject)


def _intents(store: Store, where: str, *values: str) -> list[Intent]:
    rows = store.db.execute(f"SELECT intent FROM erasures WHERE {where}", values)
    return sorted((msgspec.json.decode(data, type=Intent) for (data,) in rows), key=lambda intent: intent.generation)


@operation(ErasurePreview, ["legal"], writes=False)
def preview(call: Call, request: ErasurePreview) -> Json:
    """What the person who confirms an erasure should know first."""
    manifest = manifests.despite_damage(call.store, request.candidate_id)
    days = call.app.settings.retention.minimum_days
    query = "SELECT max(last) FROM members WHERE subject = ?"
    (last_decision,) = call.store.db.execute(query, (request.candidate_id,)).fetchone()
    cutoff, warnings = call.app.clock() - timedelta(days=days), []
    if not all(manifests.has_passed(when, cutoff) for when in (manifest.get("created_at"), last_decision) if when):
        warnings.append(f"Some of this subject's records are younger than the minimum retention of {days} days.")
    return {"warnings": warnings, "holds": holds.on(call.store, request.candidate_id)}


@operation(SubjectErase, ["legal"])
async def erase(call: Call, request: SubjectErase) -> Json:
    subject = request.candidate_id
    try:
        return await run(call, subject, request.reason, lambda manifest: request.scope)
    except Held as error:
        privacy_events.add(
            call.change, privacy_events.JOB_FAILED, "erasure", subject, error=error.code, reason=request.reason
        )
        call.refuse(error)


async def run(
    call: Call, subject: str, reason: str, scope_for: Callable[[Json], str], *, by_review: bool = False
) -> Json:
    """Erase, and return the receipt. Where it is done already, return the earlier one.

    `scope_for` decides from the manifest as it is once nothing else can change it, and may refuse.
    """
    app, store = call.app, call.store
    async with app.locks.hold(holds.DESTRUCTION):
        manifest = manifests.despite_damage(store, subject)
        scope = scope_for(manifest)
        intent = _covering(store, manifest, scope)
        if intent is None:
            holds.refuse_if_held(store, subject)
            links = [(it["name"], it["key_column"], str(it["key_value"])) for it in datasets.links(store, manifest)]
            generation, change = (manifest.get("erasure_generation") or 0) + 1, call.change
            links = [] if scope == "biometric" else links
            intent = Intent(
                uuid7(), subject, scope, reason, generation, change.stamp, change.actor.name, links, by_review
            )
            _begin(change, manifest, intent)
        await call.commit()
        receipt = await _finish(app, intent, call.actor)
    with suppress(Unavailable):  # It is committed, and the files will follow when the disk has room.
        await app.writer.flush()
    return receipt


def _covering(store: Store, manifest: Json, scope: str) -> Intent | None:
    """An earlier erasure that left nothing for this one to do."""
    if scope == "biometric" and manifests.consent(manifest, "biometric").get("retention_until"):
        return None  # Biometric consent was given again since.
    wide_enough = (
        it for it in reversed(of(store, manifest["candidate_id"])) if {*KEY_SCOPES[scope]} <= {*KEY_SCOPES[it.scope]}
    )
    return next(wide_enough, None)


def _begin(change: Change, manifest: Json, intent: Intent) -> None:
    subject = intent.candidate_id
    manifest["erasure_generation"] = max(intent.generation, manifest.get("erasure_generation") or 0)
    biometric = manifests.consent(manifest, "biometric")
    biometric["retention_until"] = None
    if biometric["status"] in ("pending", "given"):
        biometric["status"] = "withdrawn"
    if intent.scope != "biometric":
        manifest.update(status="erased", erased_at=manifest.get("erased_at") or intent.at[:19] + "Z")
    for name, column, key in intent.links:
        datasets.tombstone(change, subject, name, column, key, intent.reason)
    for scope in KEY_SCOPES[intent.scope]:
        change.execute("DELETE FROM identity WHERE subject = ? AND scope = ?", subject, scope)
    change.execute("INSERT INTO erasures VALUES (?, ?, ?, NULL)", intent.job_id, subject, msgspec.json.encode(intent))
    detail = {"job_id": intent.job_id, "scope": intent.scope, "generation": intent.generation}
    manifests.save(change, manifest, kinds.ERASURE, intent.reason, detail)


def _destroy(app: App, intents: list[Intent]) -> None:
    store = app.store
    app.writer.commit_now()  # The keyring may have new keys in an open transaction.
    try:
        files.append_line(store.paths.erasure_list, b"".join(map(erasure.line, intents)))
        for intent in intents:
            store.keyring.destroy(intent.job_id, intent.candidate_id, KEY_SCOPES[intent.scope], intent.generation)
    except (OSError, sqlite3.Error) as error:
        raise Unavailable(
            f"the erasure is recorded and will finish by itself, but the keyring cannot be written: {error}"
        ) from None
    store.keyring.purge()


async def _finish(app: App, intent: Intent, actor: Actor) -> Json:
    (stored,) = app.store.db.execute("SELECT receipt FROM erasures WHERE job = ?", (intent.job_id,)).fetchone()
    if stored is not None:
        return dict(msgspec.json.decode(stored))
    subject, job = intent.candidate_id, intent.job_id
    try:
        _destroy(app, [intent])
    except SubjectdError as error:
        if job not in app.shared(_failed_jobs):
            app.shared(_failed_jobs).add(job)
            change = app.store.change(actor)
            privacy_events.add(change, privacy_events.JOB_FAILED, "erasure", subject, job, error=error.code)
            await app.writer.commit(change)
        raise
    receipt, change = receipts.make(app, intent), app.store.change(actor)
    data, name = canon(receipt) + b"\n", f"receipts/{job}.json"
    change.write_file(name, data)
    change.execute("UPDATE erasures SET receipt = ? WHERE job = ?", data, job)
    evidence = {"reason": intent.reason, "receipt_ref": name, "artifact_hash": hashlib.sha256(data).hexdigest()}
    privacy_events.add(
        change, privacy_events.ERASED[intent.scope], "erasure", subject, job, action=intent.scope, **evidence
    )
    if intent.by_review:
        privacy_events.add(change, privacy_events.RETENTION_DONE, "retention_review", subject, job, **evidence)
    await app.writer.commit(change)
    return receipt


def _failed_jobs(app: App) -> set[str]:
    """Those whose failure is in the ledger already, so that retries do not fill it."""
    return set()


@at_start
async def reconcile(app: App) -> None:
    """Bring the store and the keyring to the same erasures, whichever of them was restored."""
    store = app.store
    listed = erasure.parse_list(files.read_file(store.paths.erasure_list) or b"")
    known = {job for (job,) in store.db.execute("SELECT job FROM erasures")}
    for intent in sorted((it for job, it in listed.items() if job not in known), key=lambda it: it.generation):
        subject, change = intent.candidate_id, store.change()
        log.warning("repeating an erasure that the restored data had not seen", subject=subject, job=intent.job_id)
        manifest = store.stored_manifest(subject) if store.head(subject) else None
        _begin(change, manifest or manifests.new(subject, times.parse(intent.at), app.settings.retention), intent)
        store.stage(change)
    await app.writer.commit()
    unfinished = {intent.job_id for intent in _intents(store, "receipt IS NULL")}
    if behind := known - unfinished - (listed.keys() & store.keyring.erasures()):
        _destroy(app, [intent for job in behind for intent in _intents(store, "job = ?", job)])
    with suppress(Unavailable):
        await finish_open(app)


@every(2)
async def finish_open(app: App) -> None:
    for intent in _intents(app.store, "receipt IS NULL"):
        async with app.locks.hold(holds.DESTRUCTION):
            await app.writer.commit()
            if _intents(app.store, "job = ?", intent.job_id):  # Its commit may have failed since it was listed.
                await _finish(app, intent, Actor(intent.actor))


@in_status
def _status(app: App) -> Json:
    return {
        "unfinished_erasures": app.store.db.execute("SELECT count(*) FROM erasures WHERE receipt IS NULL").fetchone()[0]
    }
