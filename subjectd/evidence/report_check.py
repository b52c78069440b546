"""Verifying a report with the public key alone.

1. A PDF's own signature holds, over every byte of the file.
2. The JSON parses one way only, and is a report.
3. Its signature holds.
4. It says that the subject's record verified when it was made.
"""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from subjectd.formats import signing
from subjectd.formats.canon import Json, parse_object
from subjectd.formats.erasure import RECEIPT_SCHEMA
from subjectd.protocol.errors import Tampered

REPORT = "subject_audit_response.v1"


@dataclass
class Outcome:
    document: Json = field(default_factory=dict)
    proved: list[str] = field(default_factory=list)
    on_signature_alone: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def verified(self) -> bool:
        return bool(self.proved) and not self.problems


def check(data: bytes, keys: list[Ed25519PublicKey]) -> Outcome:
    """Check a report, as JSON or PDF, or an erasure receipt."""
    outcome = Outcome()
    try:
        if data.startswith(b"%PDF"):
            from subjectd.evidence.pdf import signature

            data = signature.open_signed(data, keys)
            outcome.proved.append("The PDF's pages are the ones that were signed.")
        outcome.document = _signed_document(data, keys)
        outcome.proved.append("The signature is valid: nothing has changed since the key's holder signed it.")
        if outcome.document["schema"] == REPORT:
            _check_report(outcome)
    except Tampered as error:
        outcome.problems.append(str(error))
    return outcome


def _signed_document(data: bytes, keys: list[Ed25519PublicKey]) -> Json:
    try:
        document = parse_object(data.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise Tampered(f"The file is not a well-formed report: {error}.") from None
    if document.get("schema") not in (REPORT, RECEIPT_SCHEMA):
        raise Tampered("The file is not a report or a receipt in a format that this version knows.")
    if not any(signing.document_verifies(key, document) for key in keys):
        raise Tampered("The signature does not hold: the file was changed, or it was signed with another key.")
    return document


def _check_report(outcome: Outcome) -> None:
    chain = outcome.document.get("chain_verification")
    if not isinstance(chain, dict) or chain.get("verified") is not True:
        raise Tampered("The report itself says that the subject's record failed verification (verified: false).")
    outcome.on_signature_alone.append("The rows, the manifest, the dataset rows and the attestation.")
