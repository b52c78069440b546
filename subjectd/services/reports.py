"""Answering a request for everything about one subject."""

import hashlib

from subjectd.evidence import report
from subjectd.evidence.window import Window
from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.protocol.errors import SubjectdError, Tampered
from subjectd.protocol.ids import uuid7
from subjectd.protocol.subjects import ReportCreate
from subjectd.services import datasets, erasure, holds, impact, manifests, privacy_events, seals, vault
from subjectd.services.app import Call, operation
from subjectd.services.compaction import DATASET_FILES
from subjectd.services.two_person import DATASET_FIELD
from subjectd.store.store import QUARANTINES


@operation(ReportCreate, ["legal"])
async def create(call: Call, request: ReportCreate) -> Json:
    subject, window, job = request.candidate_id, Window.parse(request.start, request.end), uuid7()
    try:
        # No erasure runs meanwhile, so a report never releases what a receipt already calls gone.
        async with call.app.locks.hold(DATASET_FILES, holds.DESTRUCTION):
            built = await _build(call, request, window, job)
    except SubjectdError as error:
        privacy_events.add(call.change, privacy_events.REPORT_FAILED, "report", subject, job, error=error.code)
        call.refuse(error)
    digest = hashlib.sha256(built.report).hexdigest()
    privacy_events.add(call.change, privacy_events.REPORT_DONE, "report", subject, job, artifact_hash=digest)
    return {"report": built.report.decode(), "pdf": built.pdf}


async def _build(call: Call, request: ReportCreate, window: Window, job: str) -> report.Built:
    app, store, subject = call.app, call.store, request.candidate_id
    manifest = manifests.despite_damage(store, subject)
    since = None if request.since is None else seals.size_of(app, request.since)
    scope, identity = call.token.grant.scope if call.token.grant else None, _identity(call, subject)
    if scope and identity["name"] and "name" not in scope.fields:
        identity |= {"name": None, "problem": "the grant does not cover the name"}
    linked = {(link["name"], str(link["key_value"])) for link in datasets.links(store, manifest)}
    shown = {name for name, _ in linked if scope is None or _field(name) in scope.fields}
    fields = ["name"] if identity["name"] else []
    if not manifests.is_erased(manifest):
        fields += sorted(map(_field, shown))
    purpose = scope.purpose if scope else "legal_request"
    call.change.append(subject, call.change.row(kinds.REPORT, purpose, fields, trace_id=job, detail=window.as_json()))
    await call.commit()
    await app.writer.flush()
    appendix = await impact.appendix(app, subject)
    order = report.Order(
        subject=subject,
        window=window,
        since=since,
        granted_datasets=shown if scope else None,
        datasets=dict(store.records.all(datasets.DATASETS)),
        views=dict(store.records.all(datasets.VIEWS)),
        identity=identity,
        under_hold=bool(holds.on(store, subject)),
        erasures=[
            {name: getattr(intent, name) for name in ("job_id", "scope", "reason", "at", "generation")}
            for intent in erasure.of(store, subject)
        ],
        tombstoned={(name, key) for name, key in linked if datasets.is_tombstoned(store, name, key)},
        appendix=appendix,
        pdf=request.pdf,
    )
    async with app.locks.hold(seals.ROUND):
        built = await app.workers.run(report.build, seals.notary(app), order)
        seals.quarantine(app, built.failed)
    return built


def _field(dataset: str) -> str:
    return f"{DATASET_FIELD}{dataset}"[:128]


def _identity(call: Call, subject: str) -> Json:
    """Who the report is about. Of the other fields it names only which are held."""
    if call.store.records.get(QUARANTINES, subject):
        return {"name": None, "fields_held": [], "problem": "the subject is quarantined"}
    try:
        fields = {
            name: value
            for scope in vault.SCOPES
            for name, value in vault.open_scope(call.store, subject, scope).items()
        }
    except Tampered:
        return {"name": None, "fields_held": [], "problem": "its key is missing from the keyring"}
    return {"name": str(fields["name"]) if "name" in fields else None, "fields_held": sorted(fields)}
