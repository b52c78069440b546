"""Tokens. They are stored by the hash of their secret, and looked up on every request."""

import hashlib
import secrets

from msgspec import structs

from subjectd.formats import times
from subjectd.formats.canon import Json
from subjectd.protocol.admin import TokenCreate, TokenList, TokenRevoke, TokenRotate
from subjectd.protocol.base import Tier
from subjectd.protocol.errors import Conflict, Forbidden, Invalid, NotFound, Unauthenticated
from subjectd.services.app import Call, Token, operation
from subjectd.store.change import DAEMON, Change
from subjectd.store.records import Kind
from subjectd.store.store import Store

TOKENS = Kind("token", Token)
SIGNERS = Kind("signer", str)  # The operator's and counsel's public keys, while two-person access is on.

# The tokens of a new installation, each in `<name>.token`.
INITIAL: dict[str, Tier] = {"gateway": "service", "admin": "admin", "legal_audit": "legal"}


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def authenticate(store: Store, sha256: str | None) -> Token:
    if sha256 is None:
        raise Unauthenticated("send `hello` with a token first")
    token = store.records.get(TOKENS, sha256)
    if token is None or token.revoked_at:
        raise Unauthenticated("the token is unknown, rotated or revoked")
    if token.tier == "legal":
        _check_legal(store, token)
    return token


def needs_two(store: Store) -> bool:
    return bool(store.records.all(SIGNERS))


def _check_legal(store: Store, token: Token) -> None:
    now = times.stamp(store.clock())
    if token.grant is None:
        if needs_two(store):
            raise Forbidden("two-person access is on, so a legal token file is refused; see `subjectd legal request`")
    elif now < token.grant.not_before:
        raise Forbidden(f"the token waits until {token.grant.not_before}")
    elif now >= token.grant.expires_at:
        raise Unauthenticated(f"the token expired at {token.grant.expires_at}")


def confirm(call: Call) -> None:
    """Authenticate again after a long wait, so that a token revoked meanwhile releases nothing."""
    found = _live(call.store).get(call.token.name)
    authenticate(call.store, found[0] if found else "")


def add(change: Change, sha256: str, token: Token) -> None:
    change.put(TOKENS, sha256, token)
    change.event("token.created", "token", token.name, {"tier": token.tier})


def end(change: Change, sha256: str, token: Token) -> None:
    change.put(TOKENS, sha256, structs.replace(token, revoked_at=change.stamp))
    change.event("token.revoked", "token", token.name, {"tier": token.tier})


def _live(store: Store) -> dict[str, tuple[str, Token]]:
    return {token.name: (sha256, token) for sha256, token in store.records.all(TOKENS).items() if not token.revoked_at}


def named(call: Call, name: str) -> tuple[str, Token]:
    found = _live(call.store).get(name)
    if found is None:
        raise NotFound(f"there is no live token named {name}")
    return found


def _may_issue(call: Call, tier: Tier) -> None:
    """No tier includes another, so an administrator must not be able to make itself a legal token."""
    if tier == "legal" and needs_two(call.store):
        raise Forbidden("while two-person access is on, a legal token comes only from `subjectd legal request`")
    if (tier == "legal") != (call.token.tier == "legal"):
        raise Forbidden(f"a {tier} token is managed with {'a legal' if tier == 'legal' else 'an admin'} token")


def _unused(call: Call, sha256: str) -> str:
    if call.store.records.get(TOKENS, sha256):
        raise Conflict("this secret has been used before; make a new one")
    return sha256


def refuse_taken(call: Call, name: str, sha256: str) -> None:
    if name in {token.name for token in call.store.records.all(TOKENS).values()} | {DAEMON.name}:
        raise Conflict(f"the name {name} is taken; rows name their token, so a name is never used twice")
    _unused(call, sha256)


@operation(TokenCreate, ["admin", "legal"])
def create(call: Call, request: TokenCreate) -> Json:
    _may_issue(call, request.tier)
    refuse_taken(call, request.name, request.sha256)
    token = Token(request.name, request.tier, call.change.stamp, request.tenant_id, request.project_id)
    add(call.change, request.sha256, token)
    return structs.asdict(token)


@operation(TokenRotate, ["admin", "legal"])
def rotate(call: Call, request: TokenRotate) -> Json:
    old, token = named(call, request.name)
    _may_issue(call, token.tier)
    if token.tier == "legal" and not (request.operator and request.witness):
        raise Invalid("rotating a legal token needs an operator and a witness")
    if request.operator and request.operator.lower() == (request.witness or "").lower():
        raise Invalid("the witness must be someone other than the operator")
    change = call.change
    change.put(TOKENS, old, structs.replace(token, revoked_at=change.stamp))
    change.put(TOKENS, _unused(call, request.sha256), structs.replace(token, created_at=change.stamp))
    metadata = {"tier": token.tier, "operator": request.operator, "witness": request.witness}
    change.event("token.rotated", "token", token.name, metadata)
    return {"name": token.name, "tier": token.tier}


@operation(TokenRevoke, ["admin", "legal"])
def revoke(call: Call, request: TokenRevoke) -> Json:
    sha256, token = named(call, request.name)
    if call.token.tier == "legal":
        _may_issue(call, token.tier)
    lasting = [other for _, other in _live(call.store).values() if other.tier == token.tier and not other.grant]
    if token.tier != "service" and lasting == [token]:
        raise Conflict(f"{token.name} is the last {token.tier} token, and nothing could replace it; rotate it instead")
    end(call.change, sha256, token)
    return {"name": token.name, "tier": token.tier}


@operation(TokenList, ["admin", "legal"], writes=False)
def list_tokens(call: Call, request: TokenList) -> Json:
    ordered = sorted(
        call.store.records.all(TOKENS).values(), key=lambda token: (not token.revoked_at, token.created_at)
    )
    latest = {token.name: token for token in ordered}
    return {"tokens": [structs.asdict(latest[name]) for name in sorted(latest)]}
