"""Routing: whether a subject's data may leave the machine, and the verticals that decide it."""

from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.protocol.errors import NotFound, Tampered
from subjectd.protocol.lifecycle import SubjectClassify, SubjectRoute, VerticalQueue, VerticalSet
from subjectd.services import manifests, subjects
from subjectd.services.app import Call, operation
from subjectd.text.vertical import is_healthcare

_MAY_LEAVE = ("general", "finance", "other")
_INLINE_CHARACTERS = 4096


@operation(SubjectRoute, ["service"], writes=False)
def route(call: Call, request: SubjectRoute) -> Json:
    try:
        manifest = call.store.manifest(request.candidate_id)
    except (NotFound, Tampered):
        return {"vertical": "unknown", "consent_status": "unknown", "local_only": True}
    vertical, consent = (
        manifest.get("vertical", "unknown"),
        manifests.consent_now(manifest, "general_pii", call.app.clock()),
    )
    stopped = consent in ("withdrawn", "expired") or manifests.is_erased(manifest) or "restricted_at" in manifest
    return {"vertical": vertical, "consent_status": consent, "local_only": stopped or vertical not in _MAY_LEAVE}


@operation(SubjectClassify, ["service"])
async def classify(call: Call, request: SubjectClassify) -> Json:
    """Text can only raise a subject to `healthcare`. It is not stored."""
    patterns = call.app.settings.routing
    if len(request.text) <= _INLINE_CHARACTERS:
        matches = is_healthcare(request.text, patterns)
    else:
        matches = await call.app.workers.run(is_healthcare, request.text, patterns)
    manifest = manifests.living(call.store, request.candidate_id)
    if matches and manifest.get("vertical") != "healthcare":
        manifest.update(vertical="healthcare", vertical_unreviewed=True)
        manifests.save(call.change, manifest, kinds.CHANGED, "classification", {"vertical": "healthcare"})
    return {"vertical": manifest.get("vertical", "unknown")}


@operation(VerticalQueue, ["admin"], writes=False)
async def queue(call: Call, request: VerticalQueue) -> Json:
    where = (
        "body ->> '$.status' != 'erased' AND (body ->> '$.vertical' = 'unknown' OR body ->> '$.vertical_unreviewed')"
    )
    found, after = await subjects.page(call.app, where, (), request.after, request.limit)
    return {"subjects": [subjects.summary(manifest) for manifest in found], "next": after}


@operation(VerticalSet, ["admin"])
def set_vertical(call: Call, request: VerticalSet) -> Json:
    changed = 0
    for subject in dict.fromkeys(request.candidate_ids):
        manifest = manifests.living(call.store, subject)
        if manifest.pop("vertical_unreviewed", False) or manifest.get("vertical") != request.vertical:
            manifest["vertical"] = request.vertical
            manifests.save(call.change, manifest, kinds.CHANGED, request.reason, {"vertical": request.vertical})
            changed += 1
    metadata = {"subjects": changed, "reason": request.reason}
    call.change.event("vertical.reviewed", "vertical", request.vertical, metadata)
    return {"changed": changed}
