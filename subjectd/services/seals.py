"""Sealing: hourly, after a legal-tier action, and on request. Workers do the work, one round at a time."""

import sqlite3
import time
from contextlib import closing
from datetime import datetime, timedelta

import anyio
import structlog

from subjectd.evidence import sealer
from subjectd.formats import checkpoint, times
from subjectd.formats.canon import Json
from subjectd.protocol.errors import Conflict, Invalid, NotFound, Tampered
from subjectd.protocol.seals import AnchorRecord, SealList, SealRun
from subjectd.services.app import App, Call, every, in_status, operation
from subjectd.services.keys import KEYS_IN_USE
from subjectd.store import seals
from subjectd.store.records import Kind
from subjectd.store.store import QUARANTINES

log = structlog.get_logger()

ROUND = "seal round"  # Held by whatever writes seals.db, or must see it stand still.
_PASS = "seal pass"
_PAGE = 2000
_POLL_SECONDS = 0.25
_RETRY_SECONDS = 60.0

ANCHORS = Kind("anchor", str)


def notary(app: App) -> sealer.Notary:
    return sealer.Notary(app.store.paths, app.store.keys, app.settings.instance, times.stamp(app.clock()))


def quarantine(app: App, failed: dict[str, str]) -> None:
    for subject, reason in failed.items():
        if subject not in app.store.records.all(QUARANTINES):
            app.counts["failed_verifications", ""] += 1
            app.store.quarantine(subject, reason)


async def seal_all(app: App, *, always: bool = False) -> int:
    """Seal all that was acknowledged before the call, and return the number of subjects.

    The changed subjects are listed first, which is quick, so that this ends however fast appends come in.
    """
    async with app.locks.hold(_PASS):
        await app.writer.flush()
        found, sealed = sealer.COLLECT, 0
        while found == sealer.COLLECT:
            async with app.locks.hold(ROUND):
                found = await app.workers.run(sealer.collect, app.store.paths, sealer.COLLECT)
        while True:
            started = time.monotonic()
            async with app.locks.hold(KEYS_IN_USE, ROUND):
                done = await app.workers.run(sealer.seal_next, notary(app), always)
                quarantine(app, done.failed)
            await app.writer.commit()
            sealed, always = sealed + done.sealed, False
            if not done.more:
                return sealed
            if app.last_service_call > started:  # Leave the disk and the cores to appends half of the time.
                await anyio.sleep(min(time.monotonic() - started, 0.25))


@every(_RETRY_SECONDS)
async def seal_when_due(app: App) -> None:
    """It returns only by failing."""
    paths = app.store.paths
    # While one connection is open, SQLite keeps its log files, which readers would otherwise have to create.
    with closing(seals.connect(paths)):
        # A rebuilt index must be noticed before its numbers overtake the old ones.
        if ROUND not in app.locks:
            sealer.collect(paths, 0)
        last = _last_seal(app) or app.started_at
        while True:
            is_due = not timedelta() <= app.clock() - last < timedelta(minutes=app.settings.seals.every_minutes)
            if is_due or app.seal_wanted:
                app.seal_wanted, last = False, app.clock() if is_due else last
                await seal_all(app, always=is_due)
            await anyio.sleep(_POLL_SECONDS)


def _last_seal(app: App) -> datetime | None:
    with seals.reading(app.store.paths) as store:
        return times.parse(store.closing(size).time) if (size := store.size()) else None


def tree_size(app: App) -> int:
    with seals.reading(app.store.paths) as store:
        return store.size()


def size_of(app: App, note: str) -> int:
    """The size of a checkpoint, if it is one of this installation's."""
    try:
        claimed = checkpoint.parse(note)
    except ValueError as error:
        raise Invalid(f"`since` is {error}; give a file from an anchor folder") from None
    with seals.reading(app.store.paths) as store:
        if store.checkpoint(claimed.size) != claimed:
            raise Conflict(
                "the seals do not extend that checkpoint: it is another installation's, or this one was restored or "
                "rewritten since. `subjectd verify --anchors DIR` says more"
            )
    return claimed.size


@operation(SealRun, ["admin", "legal"], writes=False)
async def run(call: Call, request: SealRun) -> Json:
    sealed = await seal_all(call.app)
    skipped = sorted(call.store.records.all(QUARANTINES).items())
    with seals.reading(call.store.paths) as store:
        size = store.size()
        return {
            "sealed": sealed,
            "size": size,
            "checkpoint": store.note(size),
            "not_sealed": [{"candidate_id": subject, "reason": it.reason} for subject, it in skipped],
        }


@operation(SealList, ["admin", "legal"], writes=False)
def list_checkpoints(call: Call, request: SealList) -> Json:
    with seals.reading(call.store.paths) as store:
        found = store.notes(request.after, _PAGE)
    return {"checkpoints": [note for _, note in found], "next": found[-1][0] if len(found) == _PAGE else None}


@operation(AnchorRecord, ["admin", "legal"])
def record_anchor(call: Call, request: AnchorRecord) -> Json:
    with seals.reading(call.store.paths) as store:
        if store.note(request.size) is None:
            raise NotFound(f"there is no checkpoint of size {request.size}")
    call.change.put(ANCHORS, "last", call.change.stamp)
    return {"last_anchor_at": call.change.stamp}


@in_status
def _status(app: App) -> Json:
    try:
        sealed = _last_seal(app)
    except (Tampered, OSError, sqlite3.Error) as error:  # `status` must answer, most of all when something is wrong.
        log.error("the seals cannot be read", cause=str(error))
        sealed = None
    anchored = app.store.records.get(ANCHORS, "last")
    return {
        "last_seal_at": sealed and times.stamp_seconds(sealed),
        "last_anchor_at": anchored and times.stamp_seconds(times.parse(anchored)),
        "anchor_age_seconds": anchored and int((app.clock() - times.parse(anchored)).total_seconds()),
    }
