"""The daemon's own state: status, flushing, and tidying up."""

import os

import anyio

from subjectd import __version__
from subjectd.formats import times
from subjectd.formats.canon import Json
from subjectd.protocol.admin import Flush, Status
from subjectd.services import once
from subjectd.services.app import ANY_TIER, REGISTRY, App, Call, every, operation
from subjectd.services.retention import MARKS
from subjectd.store.store import QUARANTINES


def health(app: App) -> str:
    writer = app.writer
    return "degraded" if writer.commit_error or writer.apply_error or app.store.records.all(QUARANTINES) else "ok"


@operation(Flush, ANY_TIER, writes=False)
async def flush(call: Call, request: Flush) -> Json:
    await call.app.writer.flush()
    return {"parked": sum(call.store.heads.parked().values())}


@operation(Status, ["admin", "legal"], writes=False)
def status(call: Call, request: Status) -> Json:
    app, store = call.app, call.store
    figures = {
        "status": health(app),
        "cause": app.writer.commit_error or app.writer.apply_error,
        "version": __version__,
        "instance": app.settings.instance,
        "pid": os.getpid(),
        "started_at": times.stamp_seconds(app.started_at),
        "connections": app.connections,
        "subjects": store.count_subjects(),
        "rows_since_start": store.rows_committed,
        "ledger_events": store.ledger_head.sequence,
        "backlog_bytes": store.backlog,
        "quarantined": len(store.records.all(QUARANTINES)),
        "parked_rows": sum(store.heads.parked().values()),
    }
    for section in REGISTRY.status:
        figures |= section(app)
    return figures


@every(2)
async def probe_disk(app: App) -> None:
    """After a failed commit, find out without a client's help when writing works again."""
    if app.writer.commit_error:
        change = app.store.change()
        change.put(MARKS, "probe", change.stamp)
        app.store.stage(change)
        app.writer.commit_now()


@every(5)
async def retire_workers(app: App) -> None:
    await app.workers.retire()


@every(3600)
async def forget_event_ids(app: App) -> None:
    after: str | None = ""
    while after is not None:
        after = once.forget_some(app.store, after)
        await app.writer.commit()
        await anyio.sleep(0.005)
