"""Recording automated decisions: each subject gets a sealed row with only their own part."""

import zlib
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from msgspec import Raw

from subjectd.config.text import Screening
from subjectd.evidence.decisions import SCOPE
from subjectd.formats import kinds, sealed, times
from subjectd.formats.canon import MAX_SAFE_INTEGER, Json, canon
from subjectd.protocol import frames
from subjectd.protocol.decisions import SPOOL_INFO, DecisionPart, DecisionRecord, DecisionReplay, FeaturesScreen
from subjectd.protocol.errors import Invalid, Tampered
from subjectd.services import access, erasure, holds, manifests, subjects, vault
from subjectd.services.app import App, Call, operation
from subjectd.services.pace import in_steps
from subjectd.text.others import Scrubber
from subjectd.text.screen import Screen, key_words

# Anything larger is prepared in a worker, so that it does not hold up appends.
_INLINE_BYTES = 16 * 1024
_NAME_PARTS = ("firstname", "givenname", "middlename", "lastname", "familyname", "surname")
_WHOLE_NAMES = ("name", "fullname", "candidatename", "legalname", "preferredname", "nickname", "maidenname")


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
        names = {part.candidate_id: _known_names(call, part) for part in request.subjects}
        bodies = _bodies(app.shared(_screen), request, names, daemon)
    else:
        names = {}
        async for step in in_steps(app, request.subjects):
            names |= {part.candidate_id: _known_names(call, part) for part in step}
        bodies = await app.workers.run(bodies_apart, app.settings.screening, request, names, daemon)
    change = call.change
    row = change.row(kinds.DECISION, request.decision_kind, trace_id=request.trace_id, detail={"pool": len(bodies)})
    row.group = request.group
    if request.occurred_at is not None:
        row.occurred_at = access.note_late(call, request.occurred_at)
    for part, body in zip(request.subjects, bodies, strict=True):
        subject = part.candidate_id
        if call.store.head(subject) is None:
            subjects.register(call, subject, "first_decision")
        row.sealed = _seal(call, subject, body)
        change.append(subject, row)
        holds.tag(change, subject, request.group or "")
    return {"recorded": len(bodies)}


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


def _known_names(call: Call, part: DecisionPart) -> list[str]:
    """From the identity store, and from the subject's own features. They are used to remove, never released."""
    try:
        stored = vault.open_scope(call.store, part.candidate_id, "identity")
    except Tampered:
        stored = {}
    names = []
    for fields in (stored, part.input_features if isinstance(part.input_features, dict) else {}):
        texts = {"".join(key_words(key)): value for key, value in fields.items() if isinstance(value, str)}
        names += [texts[key] for key in _WHOLE_NAMES if key in texts]
        names.append(" ".join(texts[key] for key in _NAME_PARTS if key in texts))
    return [name for name in names if name.strip()]


def bodies_apart(settings: Screening, request: DecisionRecord, names: dict[str, list[str]], daemon: str) -> list[bytes]:
    return _bodies(Screen(settings), request, names, daemon)


def _bodies(screen: Screen, request: DecisionRecord, names: dict[str, list[str]], daemon: str) -> list[bytes]:
    """Each subject's decision as canonical JSON, without its `ts`."""
    scrubber = Scrubber(names)
    shared = ("decision_kind", "model", "provider", "model_version_hash", "session_id", "group")
    common = {name: getattr(request, name) for name in shared}
    common |= {"daemon": daemon, "trace_id": request.trace_id or "", "comparator_pool_size": len(request.subjects)}
    if request.occurred_at:
        common["occurred_at"] = request.occurred_at
    bodies = []
    for part in request.subjects:
        screened = screen.screen(part.input_features, role=request.role)
        own = {
            "input_features": screened.features,
            "output": part.output,
            "rationale": part.rationale,
            "proxies_seen": screened.proxies,
        }
        redactions = [{"where": "input_features", "kind": "protected"}] if screened.removed else []
        for name, value in own.items():
            own[name], removed = scrubber.scrub(part.candidate_id, value)
            redactions += ({"where": name + path, "kind": kind} for path, kind in removed)
        # The attribute's name, not the caller's key: `gender_female` would give the value away.
        own |= {"protected_seen": screened.attributes, "selected": part.selected, "score": part.score}
        bodies.append(canon(common | _portable(own) | {"redactions": redactions}))
    return bodies


def _portable(value: Any) -> Any:
    """Integers that a double cannot hold become text, since canonical JSON has no other spelling for them."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    return str(value) if isinstance(value, int) and abs(value) > MAX_SAFE_INTEGER else value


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
