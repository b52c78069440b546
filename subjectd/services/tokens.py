"""Tokens. They are stored by the hash of their secret, and looked up on every request."""

import hashlib
import secrets

from msgspec import structs

from subjectd.formats.canon import Json
from subjectd.protocol.admin import TokenCreate, TokenList, TokenRevoke, TokenRotate
from subjectd.protocol.base import Tier
from subjectd.protocol.errors import Conflict, Forbidden, Invalid, NotFound, Unauthenticated
from subjectd.services.app import Call, Token, operation
from subjectd.store.change import DAEMON, Change
from subjectd.store.records import Kind
from subjectd.store.store import Store

TOKENS = Kind("token", Token)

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
    return token


def add(change: Change, sha256: str, token: Token) -> None:
    change.put(TOKENS, sha256, token)
    change.event("token.created", "token", token.name, {"tier": token.tier})


def _live(store: Store) -> dict[str, tuple[str, Token]]:
    return {token.name: (sha256, token) for sha256, token in store.records.all(TOKENS).items() if not token.revoked_at}


def _named(call: Call, name: str) -> tuple[str, Token]:
    found = _live(call.store).get(name)
    if found is None:
        raise NotFound(f"there is no live token named {name}")
    return found


def _may_issue(call: Call, tier: Tier) -> None:
    """No tier includes another, so an administrator must not be able to make itself a legal token."""
    if (tier == "legal") != (call.token.tier == "legal"):
        raise Forbidden(f"a {tier} token is managed with {'a legal' if tier == 'legal' else 'an admin'} token")


def _unused(call: Call, sha256: str) -> str:
    if call.store.records.get(TOKENS, sha256):
        raise Conflict("this secret has been used before; make a new one")
    return sha256


@operation(TokenCreate, ["admin", "legal"])
def create(call: Call, request: TokenCreate) -> Json:
    _may_issue(call, request.tier)
    taken = {token.name for token in call.store.records.all(TOKENS).values()} | {DAEMON.name}
    if request.name in taken:
        raise Conflict(f"the name {request.name} is taken; rows name their token, so a name is never used twice")
    token = Token(request.name, request.tier, call.change.stamp, request.tenant_id, request.project_id)
    add(call.change, _unused(call, request.sha256), token)
    return structs.asdict(token)


@operation(TokenRotate, ["admin", "legal"])
def rotate(call: Call, request: TokenRotate) -> Json:
    old, token = _named(call, request.name)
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
    sha256, token = _named(call, request.name)
    if call.token.tier == "legal":
        _may_issue(call, token.tier)
    if token.tier != "service" and sum(other.tier == token.tier for _, other in _live(call.store).values()) == 1:
        raise Conflict(f"{token.name} is the last {token.tier} token, and nothing could replace it; rotate it instead")
    call.change.put(TOKENS, sha256, structs.replace(token, revoked_at=call.change.stamp))
    call.change.event("token.revoked", "token", token.name, {"tier": token.tier})
    return {"name": token.name, "tier": token.tier}


@operation(TokenList, ["admin", "legal"], writes=False)
def list_tokens(call: Call, request: TokenList) -> Json:
    ordered = sorted(
        call.store.records.all(TOKENS).values(), key=lambda token: (not token.revoked_at, token.created_at)
    )
    latest = {token.name: token for token in ordered}
    return {"tokens": [structs.asdict(latest[name]) for name in sorted(latest)]}
