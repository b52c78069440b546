"""Verifying a report with the public key alone.

1. A PDF's own signature holds, over every byte of the file.
2. The JSON parses one way only, and is a report.
3. Its signature holds.
4. It says that the subject's record verified when it was made.
5. Its proof holds (`proof_check`).
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from subjectd.evidence import proof_check
from subjectd.formats import signing
from subjectd.formats.canon import Json, parse_object
from subjectd.formats.erasure import RECEIPT_SCHEMA
from subjectd.protocol.errors import Tampered

REPORT = "subject_audit_response.v1"
NOTICE = "legal_notice.v1"


@dataclass
class Outcome:
    document: Json = field(default_factory=dict)
    proved: list[str] = field(default_factory=list)
    on_signature_alone: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def verified(self) -> bool:
        return bool(self.proved) and not self.problems


def check(
    data: bytes, keys: list[Ed25519PublicKey], checkpoint: str | None = None, incidents: Collection[str] = ()
) -> Outcome:
    """Check a report, as JSON or PDF, an erasure receipt or a notice. `checkpoint` is a note kept from earlier."""
    outcome = Outcome()
    try:
        if data.startswith(b"%PDF"):
            from subjectd.evidence.pdf import signature

            data = signature.open_signed(data, keys)
            outcome.proved.append("The PDF's pages are the ones that were signed.")
            outcome.on_signature_alone.append("That the PDF's pages say what its attached data says.")
        outcome.document = _signed_document(data, keys)
        outcome.proved.append("The signature is valid: nothing has changed since the key's holder signed it.")
        if outcome.document["schema"] == REPORT:
            _check_report(outcome, proof_check.Trust(keys, checkpoint, incidents))
        elif checkpoint is not None:
            raise Tampered("Only a report can be checked against a checkpoint.")
    except Tampered as error:
        outcome.problems.append(str(error))
    return outcome


def _signed_document(data: bytes, keys: list[Ed25519PublicKey]) -> Json:
    try:
        document = parse_object(data.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise Tampered(f"The file is not a well-formed report: {error}.") from None
    if document.get("schema") not in (REPORT, RECEIPT_SCHEMA, NOTICE):
        raise Tampered("The file is not a report, a receipt or a notice in a format that this version knows.")
    if not any(signing.document_verifies(key, document) for key in keys):
        raise Tampered("The signature does not hold: the file was changed, or it was signed with another key.")
    return document


def _check_report(outcome: Outcome, trust: proof_check.Trust) -> None:
    chain = outcome.document.get("chain_verification")
    if not isinstance(chain, dict) or chain.get("verified") is not True:
        raise Tampered("The report itself says that the subject's record failed verification (verified: false).")
    proved, unproved = proof_check.check(outcome.document, trust)
    outcome.on_signature_alone += unproved
    outcome.proved += proved
