"""Requests about two-person legal access, and the terms that the two people sign."""

from typing import Annotated

from msgspec import Meta, Struct, field

from subjectd.protocol.base import CandidateId, Code, FieldNames, Name, Part, Request, Sha256, Write

PublicKey = Sha256  # The 32 bytes of an Ed25519 public key, in hex.
Operations = Annotated[list[Code], Meta(max_length=64)]


class Scope(Part):
    """What a granted token may do. `operations` hold for the named subjects, and `unlimited` ones for anybody."""

    subjects: Annotated[list[CandidateId], Meta(max_length=1000)]
    purpose: Code
    fields: FieldNames
    operations: Operations = field(default_factory=lambda: ["report.create", "identity.resolve", "subject.get"])
    unlimited: Operations = []
    daily_cap: Annotated[int, Meta(ge=1, le=100_000)] = 100


class _Terms(Struct, tag_field="action", forbid_unknown_fields=True):
    pass


class Enable(_Terms, tag="enable"):
    operator_key: PublicKey
    counsel_key: PublicKey


class Rekey(Enable, tag="rekey"):
    pass


class Disable(_Terms, tag="disable"):
    pass


class Grant(_Terms, tag="grant"):
    """The signatures cover the hash of the token's secret, so whoever hands them in cannot take the token."""

    name: Name
    sha256: Sha256
    reason: Code
    scope: Scope
    hours: Annotated[int, Meta(ge=1, le=24)] = 8


class Emergency(_Terms, tag="emergency"):
    name: Name
    reason: Code


Terms = Enable | Rekey | Disable | Grant | Emergency


class LegalChallenge(Request, tag="legal.challenge"):
    terms: Terms


class LegalSubmit(Write, tag="legal.submit"):
    nonce: Sha256
    signatures: Annotated[list[Annotated[str, Meta(max_length=128)]], Meta(max_length=4)]


class LegalStatus(Request, tag="legal.status"):
    pass
