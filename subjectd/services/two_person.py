"""Two-person legal access: the daemon issues a challenge, and acts on it once both people have signed it.

The setting is a record in the store and not in the configuration, so that no edit of a file turns it off.
"""

import secrets
from datetime import timedelta

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import structs

from subjectd.formats import challenge, signing, times
from subjectd.formats.canon import Json
from subjectd.formats.challenge import Challenge
from subjectd.protocol.errors import Conflict, Forbidden, Invalid, NotFound, RateLimited
from subjectd.protocol.legal import Emergency, Enable, Grant, LegalChallenge, LegalStatus, LegalSubmit, Rekey, Terms
from subjectd.services import legal_gate, notices, purposes, tokens
from subjectd.services.app import REGISTRY, App, Call, Granted, Token, in_status, operation
from subjectd.services.tokens import SIGNERS, TOKENS
from subjectd.store.records import Kind

CHALLENGE_LIFE = timedelta(minutes=5)
WAIT = timedelta(minutes=15)
DATASET_FIELD = "dataset:"
_MOST_OPEN = 100

CHALLENGES = Kind("challenge", Challenge)


@operation(LegalChallenge, ["admin", "legal"])
def issue(call: Call, request: LegalChallenge) -> Challenge:
    _check(call, request.terms)
    change, known = call.change, call.store.records.all(CHALLENGES)
    expired = [nonce for nonce, it in known.items() if it.expires_at < change.stamp]
    if len(known) - len(expired) >= _MOST_OPEN:
        raise RateLimited(f"{_MOST_OPEN} challenges are open; wait five minutes")
    for nonce in expired:
        change.put(CHALLENGES, nonce, None)
    issued = Challenge(
        schema=challenge.SCHEMA,
        instance=call.app.settings.instance,
        signing_key=signing.key_fingerprint(call.store.keys.signing.public_key()),
        nonce=secrets.token_hex(32),
        issued_at=change.stamp,
        expires_at=times.stamp(change.now + CHALLENGE_LIFE),
        terms=request.terms,
    )
    change.put(CHALLENGES, issued.nonce, issued)
    return issued


@operation(LegalSubmit, ["admin", "legal"])
def submit(call: Call, request: LegalSubmit) -> Json:
    change, issued = call.change, call.store.records.get(CHALLENGES, request.nonce)
    if issued is None or not issued.issued_at <= change.stamp <= issued.expires_at:
        raise Forbidden("the challenge is unknown, used or more than five minutes old; ask for a new one")
    terms = issued.terms
    _check(call, terms)
    if missing := _unsigned(call, issued, request.signatures):
        change.event("legal.refused", "challenge", issued.nonce, {"unsigned_by": missing})
        notices.queue(call, "legal.refused", "two_person")
        call.refuse(Forbidden(f"there is no valid signature on this challenge by: {', '.join(missing)}"))
    change.put(CHALLENGES, issued.nonce, None)
    result = _carry_out(call, terms)
    event = f"legal.{terms.__struct_config__.tag}"
    # With the challenge and the signatures in the ledger, anyone can check later that both agreed.
    signed = {"challenge": msgspec.to_builtins(issued), "signatures": request.signatures}
    change.event(event, "challenge", issued.nonce, signed, audience="legal")
    notices.queue(call, event, "two_person_emergency" if isinstance(terms, Emergency) else "two_person")
    call.app.seal_wanted = True
    return {"action": terms.__struct_config__.tag, **result}


def _unsigned(call: Call, issued: Challenge, signatures: list[str]) -> list[str]:
    """Who has not signed. New keys sign too, which shows that someone holds them."""
    needed = dict(call.store.records.all(SIGNERS))
    if isinstance(issued.terms, Enable):
        needed |= {"new operator": issued.terms.operator_key, "new counsel": issued.terms.counsel_key}
    message = issued.message()
    keys = {role: Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)) for role, key in needed.items()}
    return [role for role, key in keys.items() if not any(signing.bytes_verify(key, message, it) for it in signatures)]


def _check(call: Call, terms: Terms) -> None:
    """Checked when the challenge is issued, and again when it is answered."""
    if type(terms) is Enable:
        if tokens.needs_two(call.store):
            raise Conflict("two-person access is on already; `subjectd legal rekey` changes the keys")
        if call.token.tier != "legal":
            raise Forbidden("turning on two-person access needs the legal token")
    elif not tokens.needs_two(call.store):
        raise Conflict("two-person access is off; `subjectd legal enable` turns it on")
    if isinstance(terms, Enable | Rekey):
        own = call.store.keys.signing.public_key().public_bytes_raw().hex()
        if len({terms.operator_key, terms.counsel_key, own}) < 3:
            raise Invalid("the operator and counsel each need a key of their own, and neither may be the daemon's")
    elif isinstance(terms, Grant):
        _check_grant(call, terms)
    elif isinstance(terms, Emergency):
        _waiting(call, terms.name)


def _check_grant(call: Call, terms: Grant) -> None:
    scope = terms.scope
    tokens.refuse_taken(call, terms.name, terms.sha256)
    if not scope.subjects and not scope.unlimited:
        raise Invalid("name at least one subject")
    offered = {it.name for it in REGISTRY.operations.values() if "legal" in it.tiers}
    for name in (*scope.operations, *scope.unlimited):
        if name not in offered or not legal_gate.is_grantable(name):
            raise Invalid(f"{name} is not a legal-tier operation that can be granted")
    if unknown := sum(call.store.head(subject) is None for subject in scope.subjects):
        raise NotFound(f"not every named subject exists: {unknown} unknown")
    purpose = call.store.records.get(purposes.PURPOSES, scope.purpose)
    if purpose is None or purpose.revoked_at or purpose.tier != "legal":
        raise Invalid(f"{scope.purpose} is not a purpose of the legal tier; `subjectd purpose list` shows them")
    if beyond := [it for it in scope.fields if it not in purpose.read and not it.startswith(DATASET_FIELD)]:
        raise Invalid(f"the purpose {purpose.name} may not read {', '.join(beyond)}")


def _waiting(call: Call, name: str) -> tuple[str, Token, Granted]:
    sha256, token = tokens.named(call, name)
    if token.grant is None or token.grant.not_before <= call.change.stamp:
        raise Conflict(f"{name} is not a granted token that is still waiting")
    return sha256, token, token.grant


def _carry_out(call: Call, terms: Terms) -> Json:
    change = call.change
    if isinstance(terms, Grant):
        start = change.now + WAIT
        granted = Granted(terms.scope, times.stamp(start), times.stamp(start + timedelta(hours=terms.hours)))
        tokens.add(change, terms.sha256, Token(terms.name, "legal", change.stamp, grant=granted))
    elif isinstance(terms, Emergency):
        sha256, token, waiting = _waiting(call, terms.name)
        life = times.parse(waiting.expires_at) - times.parse(waiting.not_before)
        granted = Granted(waiting.scope, change.stamp, times.stamp(change.now + life), emergency=True)
        change.put(TOKENS, sha256, structs.replace(token, grant=granted))
    else:
        return _register(call, terms if isinstance(terms, Enable) else None)
    return {"name": terms.name, "not_before": granted.not_before, "expires_at": granted.expires_at}


def _register(call: Call, keys: Enable | None) -> Json:
    """Set the keys or drop them. What the earlier keys granted, or were asked to, ends with them."""
    change = call.change
    change.put(SIGNERS, "operator", keys.operator_key if keys else None)
    change.put(SIGNERS, "counsel", keys.counsel_key if keys else None)
    for nonce in call.store.records.all(CHALLENGES):
        change.put(CHALLENGES, nonce, None)
    for sha256, token in _grants(call).items():
        tokens.end(change, sha256, token)
    return {"two_person": keys is not None}


def _grants(call: Call) -> dict[str, Token]:
    return {sha256: it for sha256, it in call.store.records.all(TOKENS).items() if it.grant and not it.revoked_at}


@operation(LegalStatus, ["admin", "legal"], writes=False)
def describe(call: Call, request: LegalStatus) -> Json:
    now = times.stamp(call.app.clock())
    return {
        "two_person": tokens.needs_two(call.store),
        "keys": dict(call.store.records.all(SIGNERS)),
        "grants": [
            {"name": token.name, **structs.asdict(token.grant)}
            for token in _grants(call).values()
            if token.grant and now < token.grant.expires_at
        ],
    }


@in_status
def _status(app: App) -> Json:
    return {"two_person": tokens.needs_two(app.store)}
