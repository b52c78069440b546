"""Turning an id into a person: storing and releasing identity fields, each time with a row."""

from collections.abc import Sequence
from typing import NoReturn

from subjectd.formats import kinds
from subjectd.formats.canon import Json
from subjectd.protocol.errors import NotFound, SubjectdError
from subjectd.protocol.lifecycle import IdentityPut, IdentityResolve
from subjectd.services import manifests, purposes, vault
from subjectd.services.app import Call, operation


@operation(IdentityPut, ["service"])
def put(call: Call, request: IdentityPut) -> Json:
    subject, fields = request.candidate_id, sorted(request.fields)
    try:
        purpose = purposes.allowing(call, request.purpose, "write", fields)
        manifest = manifests.living(call.store, subject)
        purposes.spend(call, purpose)
        vault.write(call, manifest, request.fields)
    except SubjectdError as error:
        deny(call, error, [subject], kinds.PUT, request.purpose, fields, request.trace_id)
    detail = {"purpose_version": purpose.version}
    call.change.append(
        subject, call.change.row(kinds.PUT, purpose.name, fields, trace_id=request.trace_id, detail=detail)
    )
    return {"stored": len(fields)}


@operation(IdentityResolve, ["service", "legal"])
def resolve(call: Call, request: IdentityResolve) -> Json:
    """The reply leaves only once the row is committed. A field that was never stored is left out of it."""
    subject, fields, change = request.candidate_id, request.fields, call.change
    try:
        purpose = purposes.allowing(call, request.purpose, "read", fields)
        manifest = manifests.living(call.store, subject)
        if call.token.tier == "service":
            vault.check_consent(manifest, vault.classes(call.app, fields), change.now)
        values = vault.read(call.app, subject, fields)
        purposes.spend(call, purpose)
    except SubjectdError as error:
        deny(call, error, [subject], kinds.RESOLVE, request.purpose, fields, request.trace_id)
    detail = {"purpose_version": purpose.version}
    change.append(subject, change.row(kinds.RESOLVE, purpose.name, fields, trace_id=request.trace_id, detail=detail))
    result = {"fields": values, "erasure_generation": manifest.get("erasure_generation") or 0}
    if call.token.tier == "legal" and (earlier := vault.superseded(call.store, subject, fields)):
        result["superseded"] = earlier
    return result


def deny(
    call: Call,
    error: SubjectdError,
    subjects: Sequence[str],
    kind: str,
    purpose: str,
    fields: Sequence[str],
    trace_id: str | None,
) -> NoReturn:
    """Record a refusal and raise it. One about an id that has no log goes into the ledger."""
    change = call.change
    result = "not_found" if isinstance(error, NotFound) else "denied"
    row = change.row(kind, purpose, fields, result=result, trace_id=trace_id, detail={"refusal": error.code})
    unknown = 0
    for subject in subjects:
        if call.store.head(subject):
            change.append(subject, row)
        else:
            unknown += 1
    if unknown:
        # The id is left out: one that nobody registered may be a name typed into the wrong place.
        change.event(
            "identity.refused", "purpose", purpose, {"kind": kind, "refusal": error.code, "unknown_ids": unknown}
        )
    call.refuse(error)
