"""Exporting audit rows. Each page is in the ledger before it is released, so none can be fetched unrecorded."""

import hashlib

from subjectd.evidence import export
from subjectd.evidence.window import Window
from subjectd.formats.canon import Json
from subjectd.protocol.errors import NotFound
from subjectd.protocol.operations import ExportRows
from subjectd.services import tokens
from subjectd.services.app import Call, operation
from subjectd.services.keys import KEYS_IN_USE
from subjectd.store.store import QUARANTINES


@operation(ExportRows, ["legal"])
async def rows(call: Call, request: ExportRows) -> Json:
    app, store, window = call.app, call.store, Window.parse(request.start, request.end)
    if request.after is None:
        if unknown := [subject for subject in request.candidate_ids or () if store.head(subject) is None]:
            raise NotFound(f"there is no subject {unknown[0]}")
        await app.writer.flush()
    async with app.locks.hold(KEYS_IN_USE):
        quarantined = set(store.records.all(QUARANTINES))
        page = await app.workers.run(
            export.page, store.paths, store.keys.macs, request.candidate_ids, window, request.after
        )
    tokens.confirm(call)
    for subject in page.left_out.keys() - quarantined:
        app.counts["failed_verifications", ""] += 1
        store.quarantine(subject, page.left_out[subject].detail)
    metadata = {
        "rows": len(page.rows),
        "sha256": hashlib.sha256("".join(f"{line}\n" for _, line in page.rows).encode()).hexdigest(),
        "subjects_named": len(request.candidate_ids or ()) or None,
        "subjects_left_out": len(page.left_out),
        "last_page": page.next is None,
        **window.as_json(),
    }
    call.change.event("export.rows", "export", request.export_id, metadata, audience="legal", job_id=request.export_id)
    return {"rows": page.rows, "left_out": page.left_out, "next": page.next}
