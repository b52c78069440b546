"""The statement that an operator and counsel both sign."""

import msgspec
from msgspec import Struct

from subjectd.formats.canon import canon
from subjectd.protocol.base import Code, Sha256
from subjectd.protocol.legal import Terms

SCHEMA = "legal_challenge.v1"


class Challenge(Struct, frozen=True, forbid_unknown_fields=True):
    schema: str
    instance: Code
    signing_key: str
    nonce: Sha256
    issued_at: str
    expires_at: str
    terms: Terms

    def message(self) -> bytes:
        """What is signed."""
        return canon(msgspec.to_builtins(self))
