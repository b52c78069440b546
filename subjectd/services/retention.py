"""Retention: deadlines, and the daily sweep that marks subjects for review. Nothing here deletes."""

from datetime import datetime, time, timedelta

import structlog

from subjectd.config.core import Retention
from subjectd.formats import kinds, times
from subjectd.formats.canon import Json, canon
from subjectd.protocol.errors import Invalid, Tampered
from subjectd.protocol.lifecycle import RetentionExtend, RetentionSweep, SubjectInteraction
from subjectd.services import manifests, privacy_events, subjects
from subjectd.services.app import App, Call, every, in_status, operation
from subjectd.services.pace import in_steps
from subjectd.store.change import DAEMON, Actor
from subjectd.store.records import Kind

log = structlog.get_logger()

# When each scheduled job last ran, and the retention settings that were last recorded.
MARKS = Kind("mark", str)

_CLOCK_SLACK = timedelta(minutes=5)
_DUE = "SELECT id FROM manifests WHERE due <= julianday(?)"


def note_interaction(manifest: Json, when: datetime, settings: Retention) -> None:
    """The person was in touch. That moves the biometric deadline, which a lookup by a service never does."""
    if manifest.get("last_interaction") and not manifests.has_passed(manifest["last_interaction"], when):
        when = times.parse(manifest["last_interaction"])
    manifest["last_interaction"] = times.stamp_seconds(when)
    biometric = manifests.consent(manifest, "biometric")
    if biometric["status"] == "given":
        biometric["retention_until"] = times.stamp_seconds(times.add_years(when, settings.biometric_years))


@operation(SubjectInteraction, ["service"])
def interaction(call: Call, request: SubjectInteraction) -> Json:
    now = call.change.now
    when = now if request.at is None else manifests.moment(request.at, "at")
    if when > now + _CLOCK_SLACK:
        raise Invalid("an interaction cannot lie in the future")
    manifest = manifests.living(call.store, request.candidate_id)
    # Consent that ran out before the interaction stays expired.
    manifests.consent(manifest, "biometric")["status"] = manifests.consent_now(manifest, "biometric", when)
    note_interaction(manifest, when, call.app.settings.retention)
    manifests.save(
        call.change, manifest, kinds.RETENTION, "interaction", {"last_interaction": manifest["last_interaction"]}
    )
    return {"last_interaction": manifest["last_interaction"]}


@operation(RetentionExtend, ["legal"])
def extend(call: Call, request: RetentionExtend) -> Json:
    subject, change = request.candidate_id, call.change
    manifest = manifests.living(call.store, subject)
    if request.policy:
        kept = manifests.under_policy(call.app.settings.retention, request.policy, change.now)
    else:
        kept = {
            "general_pii_until": times.stamp_seconds(manifests.moment(request.until or "", "until")),
            "policy": "custom",
        }
    until, before = times.parse(kept["general_pii_until"]), manifests.retained_until(manifest)
    if until <= change.now or (before and not manifests.has_passed(before, until)):
        raise Invalid(f"the new date must lie in the future, and not before the present one ({before})")
    manifests.expire(manifest, change.now)
    manifest["retention"] = (manifest.get("retention") or {}) | kept
    manifest.pop("orphaned_at", None)
    manifests.save(change, manifest, kinds.RETENTION, request.reason, kept)
    change.event(
        "retention.extended", "subject", subject, kept | {"reason": request.reason}, audience="legal", subject=subject
    )
    return kept


@operation(RetentionSweep, ["admin", "legal"])
async def sweep_now(call: Call, request: RetentionSweep) -> Json:
    return await sweep(call.app, call.actor)


async def sweep(app: App, actor: Actor) -> Json:
    async with app.locks.hold("sweep"):
        store, started, counts = app.store, times.stamp(app.clock()), {"marked": 0, "failed": 0}
        await app.writer.flush()
        due = await app.workers.run(subjects.select, store.paths, _DUE, (started,))
        async for step in in_steps(app, due):
            change = store.change(actor)
            for subject in step:
                try:
                    manifest = store.manifest(subject)
                except Tampered as error:
                    privacy_events.add(
                        change, privacy_events.RETENTION_FAILED, "retention_sweep", subject, error=error.code
                    )
                    counts["failed"] += 1
                    continue
                if manifests.expire(manifest, change.now):
                    manifests.save(change, manifest, kinds.RETENTION, "sweep", {"marked_for_review": True})
                    counts["marked"] += 1
            await app.writer.commit(change)
        change = store.change(actor)
        change.put(MARKS, "sweep", started)
        change.event("retention.swept", "sweep", started, counts)
        await app.writer.commit(change)
        await app.writer.flush()
    log.info("retention sweep done", **counts)
    return counts


def last_scheduled(now: datetime, sweep_at: str) -> datetime:
    today = datetime.combine(now.date(), time.fromisoformat(sweep_at), now.tzinfo)
    return today if today <= now else today - timedelta(days=1)


@every(1)
async def sweep_daily(app: App) -> None:
    """Runs once after each scheduled time, however long the daemon was down, and again if the clock is set back."""
    now, last = app.clock(), app.store.records.get(MARKS, "sweep")
    if last is None or not last_scheduled(now, app.settings.retention.sweep_at) <= times.parse(last) <= now + timedelta(
        days=1
    ):
        await sweep(app, DAEMON)


@every(1)
async def record_policies(app: App) -> None:
    """Policies live in the configuration, so a change to them is recorded when the daemon first sees it."""
    settings = app.settings.retention
    current = {
        "default": settings.default_policy,
        "years": settings.policies,
        "biometric_years": settings.biometric_years,
    }
    if app.store.records.get(MARKS, "policies") != canon(current).decode():
        change = app.store.change()
        change.put(MARKS, "policies", canon(current).decode())
        change.event("policy.changed", "policy", "retention", current)
        await app.writer.commit(change)


@in_status
def _status(app: App) -> Json:
    return {"last_sweep": app.store.records.get(MARKS, "sweep")}
