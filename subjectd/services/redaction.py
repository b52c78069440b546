"""Redacting text before it leaves the machine."""

from subjectd.config.text import Redacting
from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.protocol.decisions import TextRedact
from subjectd.protocol.errors import ConsentError, SubjectdError
from subjectd.services import identity, manifests, purposes, vault
from subjectd.services.app import Call, operation

Stored = dict[str, dict[str, str]]


@operation(TextRedact, ["service"])
async def redact(call: Call, request: TextRedact) -> Json:
    """`text` may be a list, for the strings of a nested payload. The result then has `texts` in its place."""
    stored = _stored_values(call, request) if request.candidate_ids else {}
    await call.commit()
    texts = [request.text] if isinstance(request.text, str) else request.text
    results = await call.app.workers.run(redact_all, texts, stored, call.app.settings.redaction, request.mode == "drop")
    call.app.counts["redactions", request.mode] += sum(len(result["spans"]) for result in results)
    return results[0] if isinstance(request.text, str) else {"texts": results}


def _stored_values(call: Call, request: TextRedact) -> Stored:
    """Matching stored values would let a caller guess them, so it is checked and recorded as a resolve."""
    subjects, name, change = list(dict.fromkeys(request.candidate_ids or ())), request.purpose or "", call.change
    stored: Stored = {}
    try:
        purpose = purposes.allowing(call, name, "read", ())
        for subject in subjects:
            manifest = manifests.living(call.store, subject)
            vault.check_consent(manifest, (), change.now)
            values = vault.read(call.app, subject, [field for field in purpose.read if _covered(call, manifest, field)])
            stored[subject] = {field: str(value) for field, value in values.items() if type(value) in (str, int)}
        purposes.spend(call, purpose, len(subjects))
    except SubjectdError as error:
        identity.deny(call, error, subjects, kinds.REDACT, name, (), request.trace_id)
    detail = {"purpose_version": purpose.version}
    for subject, fields in stored.items():
        change.append(subject, change.row(kinds.REDACT, name, sorted(fields), trace_id=request.trace_id, detail=detail))
    return stored


def _covered(call: Call, manifest: Json, field: str) -> bool:
    try:
        vault.check_consent(manifest, vault.classes(call.app, [field]), call.change.now)
    except ConsentError:
        return False
    return True


def redact_all(texts: list[str], stored: Stored, settings: Redacting, drop: bool) -> list[Json]:
    from subjectd.text.redact import redact

    return [redact(text, stored, settings, drop=drop) for text in texts]
