"""Recording automated decisions: each subject gets a sealed row with only their own part."""

import zlib
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from msgspec import Raw, structs

from subjectd.config.text import Screening
from subjectd.evidence.decisions import SCOPE
from subjectd.formats import kinds, sealed, times
from subjectd.formats.canon import Json, canon
from subjectd.protocol import frames
from subjectd.protocol.decisions import SPOOL_INFO, DecisionPart, DecisionRecord, DecisionReplay, FeaturesScreen
from subjectd.protocol.errors import Invalid, Tampered
from subjectd.services import access, erasure, holds, manifests, subjects, vault
from subjectd.services.app import App, Call, operation
from subjectd.services.pace import in_steps
from subjectd.text import own_part
from subjectd.text.screen import Screen

# Anything larger is prepared in a worker, so that it does not hold up appends.
_INLINE_BYTES = 16 * 1024


def _screen(app: App) -> Screen:
    return Screen(app.settings.screening)


@operation(FeaturesScreen, ["service"], writes=False)
async def screen(call: Call, request: FeaturesScreen) -> Json:
    if _is_small(request):
        screened = call.app.shared(_screen).screen(request.features, role=request.role)
    else:
        screened = await call.app.workers.run(screen_apart, call.app.settings.screening, request)
    return {"features": screened.features, "removed": screened.removed, "proxies": screened.proxies}


def screen_apart(settings: Screening, request: FeaturesScreen) -> Any:
    return Screen(settings).screen(request.features, role=request.role)


def _is_small(request: object) -> bool:
    return len(msgspec.json.encode(request)) <= _INLINE_BYTES


@operation(DecisionRecord, ["service"])
async def record(call: Call, request: DecisionRecord) -> Json:
    """Like an access, this reports what has happened: consent, erasure and quarantine do not refuse it."""
    app, daemon = call.app, call.token.name
    if request.occurred_at is not None:
        request.occurred_at = times.stamp(manifests.moment(request.occurred_at, "occurred_at"))
    if _is_small(request):
        known = {part.candidate_id: _known(call, part) for part in request.subjects}
        parts = own_part.cut(app.shared(_screen), request, known, daemon)
    else:
        known = {}
        async for step in in_steps(app, request.subjects):
            known |= {part.candidate_id: _known(call, part) for part in step}
        parts = await app.workers.run(own_part.cut_apart, app.settings.screening, request, known, daemon)
    change = call.change
    row = change.row(kinds.DECISION, request.decision_kind, detail={"pool": len(parts)})
    row.group = request.group
    if request.occurred_at is not None:
        row.occurred_at = access.note_late(call, request.occurred_at)
    for subject, trace_id, body in parts:
        if call.store.head(subject) is None:
            subjects.register(call, subject, "first_decision")
        row.accessor = structs.replace(row.accessor, trace_id=trace_id)
        row.sealed = _seal(call, subject, body)
        change.append(subject, row)
        holds.tag(change, subject, request.group or "")
    return {"recorded": len(parts)}


def _seal(call: Call, subject: str, body: bytes) -> Raw | None:
    """Of an erased subject only the fact of the decision is kept."""
    erasures = erasure.of(call.store, subject)
    if any(intent.scope != "biometric" for intent in erasures):
        return None
    head, key = (
        call.change.head(subject),
        call.store.subject_key(subject, SCOPE, erasures[-1].generation if erasures else 0),
    )
    assert head is not None
    # `ts` sorts after every other key of a decision, so this is still canonical.
    plaintext = b'%b,"ts":"%b"}' % (body[:-1], max(call.change.stamp, head.ts).encode())
    return Raw(canon(sealed.seal(key.secret, SCOPE, key.generation, subject, head.rows + 1, plaintext)))


def _known(call: Call, part: DecisionPart) -> own_part.Known:
    """Stored values are used here to remove them from other people's parts, and are never released."""
    try:
        return own_part.known(vault.open_scope(call.store, part.candidate_id, "identity"), part.input_features)
    except Tampered:
        return own_part.known(part.input_features)


@operation(DecisionReplay, ["service"])
async def replay(call: Call, request: DecisionReplay) -> Json:
    suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
    try:
        packed = suite.decrypt(request.box, call.store.keys.spool, info=SPOOL_INFO)
        payload = zlib.decompressobj().decompress(packed, frames.MAX_FRAME)
        frames.check_depth(payload)
        call.request = decision = msgspec.json.decode(payload, type=DecisionRecord)
    except (InvalidTag, ValueError, zlib.error):
        raise Invalid("the spooled decision is malformed, or was encrypted to another spool.pub") from None
    return await record(call, decision)
