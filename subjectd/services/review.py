"""The review queue: what the sweep has marked, and a person's decision on it."""

from msgspec import structs

from subjectd.formats.canon import Json
from subjectd.protocol.errors import Conflict, Held
from subjectd.protocol.lifecycle import ReviewApprove, ReviewList
from subjectd.services import access, erasure, holds, manifests, privacy_events, subjects
from subjectd.services.app import Call, operation

_MARKED = """
    body ->> '$.status' != 'erased' AND (
        body ->> '$.status' = 'retention_expired'
        OR body ->> '$.orphaned_at' IS NOT NULL
        OR body ->> '$.consent.biometric.status' IN ('expired', 'withdrawn')
            AND body ->> '$.consent.biometric.retention_until' IS NOT NULL
    )
"""


def reasons(manifest: Json) -> list[str]:
    biometric = manifests.consent(manifest, "biometric")
    found = {
        "retention_expired": manifest.get("status") == "retention_expired",
        "no_dataset_left": "orphaned_at" in manifest,
        f"biometric_{biometric['status']}": biometric["status"] in ("expired", "withdrawn")
        and biometric.get("retention_until"),
    }
    return [reason for reason, applies in found.items() if applies]


@operation(ReviewList, ["admin", "legal"], writes=False)
async def list_marked(call: Call, request: ReviewList) -> Json:
    found, after = await subjects.page(call.app, _MARKED, (), request.after, request.limit)
    items = []
    for manifest in found:
        why, held = reasons(manifest), bool(holds.on(call.store, manifest["candidate_id"]))
        # The law wants biometric data destroyed and held data kept. Counsel must decide which gives way.
        conflict = held and any(reason.startswith("biometric") for reason in why)
        items.append({**subjects.summary(manifest), "reasons": why, "held": held, "conflict": conflict})
    gaps = [{"gap_id": gap_id, **structs.asdict(gap)} for gap_id, gap in access.open_gaps(call.app).items()]
    return {"subjects": items, "gaps": gaps, "next": after}


@operation(ReviewApprove, ["legal"])
async def approve(call: Call, request: ReviewApprove) -> Json:
    subject = request.candidate_id

    def due(manifest: Json) -> str:
        why = [] if manifests.is_erased(manifest) else reasons(manifest)
        if why:
            only_biometric = all(reason.startswith("biometric") for reason in why)
            if only_biometric and request.scope not in (None, "biometric"):
                raise Conflict(f"only the biometric data of {subject} is due; `subjectd erase` erases on request")
            return request.scope or ("biometric" if only_biometric else "all")
        earlier = erasure.of(call.store, subject)
        if earlier and earlier[-1].by_review and manifests.is_erased(manifest):
            return earlier[-1].scope  # The approval is being repeated, and must not erase more than it did.
        raise Conflict(f"{subject} is not marked for review; `subjectd erase` erases on request")

    try:
        return await erasure.run(call, subject, request.reason, due, by_review=True)
    except Held as error:
        privacy_events.add(call.change, privacy_events.RETENTION_FAILED, "retention_review", subject, error=error.code)
        call.refuse(error)
