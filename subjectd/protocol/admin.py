"""Requests about the connection, the daemon and its tokens."""

from subjectd.protocol.base import CandidateId, Code, Name, Request, Sha256, Tier, Write


class Hello(Request, tag="hello"):
    protocol: int
    token: str | None = None


class Health(Request, tag="health"):
    pass


class Flush(Write, tag="flush"):
    pass


class Status(Request, tag="status"):
    pass


class TokenCreate(Write, tag="token.create"):
    """The caller makes the secret and sends its hash, so the daemon never has one to store."""

    name: Name
    tier: Tier
    sha256: Sha256
    tenant_id: Code = "default"
    project_id: Code = "default"


class TokenRotate(Write, tag="token.rotate"):
    name: Name
    sha256: Sha256
    operator: Code | None = None
    witness: Code | None = None


class TokenRevoke(Write, tag="token.revoke"):
    name: Name


class TokenList(Request, tag="token.list"):
    pass


class QuarantineList(Request, tag="quarantine.list"):
    pass


class QuarantineRelease(Write, tag="quarantine.release"):
    candidate_id: CandidateId
    reason: Code
