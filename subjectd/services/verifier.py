"""The background verifier: every log and the ledger, again and again, in short steps with long pauses."""

import time
from datetime import timedelta

import anyio
import structlog
from msgspec import Struct

from subjectd.evidence import patrol
from subjectd.evidence.installation import Verdict
from subjectd.formats import times
from subjectd.formats.canon import Json
from subjectd.services.app import App, every, in_status
from subjectd.services.keys import KEYS_IN_USE
from subjectd.store.records import Kind
from subjectd.store.store import QUARANTINES

log = structlog.get_logger()

_LONGEST_PAUSE_SECONDS = 600.0


class Pass(Struct, frozen=True):
    after: str | None = None  # The last subject that a pass under way has checked.
    finished_at: str | None = None


PASSES = Kind("verifier", Pass)


def _present(app: App) -> Pass:
    return app.store.records.get(PASSES, "pass") or Pass()


def _is_due(app: App) -> bool:
    present = _present(app)
    if present.after is not None or present.finished_at is None:
        return True
    # A pass that seems to lie in the future was made before the clock was set back.
    return (
        not timedelta()
        <= app.clock() - times.parse(present.finished_at)
        < timedelta(hours=app.settings.verifier.every_hours)
    )


@every(1)
async def reverify(app: App) -> None:
    began = time.monotonic()
    while True:
        settings = app.settings.verifier
        if not (settings.enabled and time.monotonic() - began >= settings.start_after_seconds and _is_due(app)):
            await anyio.sleep(1)
            continue
        started = time.monotonic()
        await _step(app)
        pause = min((time.monotonic() - started) * (1 / settings.duty - 1), _LONGEST_PAUSE_SECONDS)
        await anyio.sleep(pause if _present(app).after else max(pause, 1))


async def _step(app: App) -> None:
    store, present = app.store, _present(app)
    async with app.locks.hold(KEYS_IN_USE):
        await app.writer.commit()
        quarantined = set(store.records.all(QUARANTINES))
        verdict, after = await app.workers.run(patrol.step, store.paths, store.keys.macs, present.after or "")
    _report(app, verdict, quarantined)
    if after is None:
        _report(app, await app.workers.run(patrol.last_step, store.paths), quarantined)
        log.info("background verification pass done")
    change = store.change()
    change.put(PASSES, "pass", Pass(after, present.finished_at if after else change.stamp))
    await app.writer.commit(change)


def _report(app: App, verdict: Verdict, quarantined: set[str]) -> None:
    """A subject that was in quarantine when the step began may have been released since, and is left as it is."""
    app.counts["reverified_rows", ""] += verdict.rows
    for found in {(it.part, it.subject): it for it in reversed(verdict.problems)}.values():
        log.error("verification found damage", part=found.part, subject=found.subject, row=found.row, kind=found.kind)
        if found.subject in quarantined:
            continue
        app.counts["failed_verifications", ""] += 1
        if found.subject:
            app.store.quarantine(found.subject, found.detail)
        elif found.part == "ledger":
            change = app.store.change()
            change.event("ledger.damaged", "ledger", "ledger", {"event": found.row, "kind": found.kind})
            app.store.stage(change)


@in_status
def _status(app: App) -> Json:
    return {"last_verified_at": _present(app).finished_at}
