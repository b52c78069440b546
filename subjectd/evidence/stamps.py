"""RFC 3161 time stamps on anchors: a third party's word that a checkpoint existed by then."""

from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from rfc3161_client import (
    HashAlgorithm,
    TimestampRequestBuilder,
    VerificationError,
    VerifierBuilder,
    decode_timestamp_response,
)

from subjectd.protocol.errors import Invalid, Tampered
from subjectd.protocol.text import read_text


def load_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read_text(path, "certificates").encode())
    except ValueError:
        raise Invalid(f"{path} holds no certificate in PEM form") from None


def obtain(note: bytes, roots: list[x509.Certificate], ask: Callable[[bytes], bytes]) -> bytes:
    """Have `ask` send a request for a stamp on `note`, and return the reply once it is checked."""
    request = TimestampRequestBuilder().data(note).hash_algorithm(HashAlgorithm.SHA256).build()
    reply = ask(request.as_bytes())
    check(note, reply, roots, request.nonce)
    return reply


def check(note: bytes, reply: bytes, roots: list[x509.Certificate], nonce: int | None = None) -> None:
    try:
        VerifierBuilder(roots=roots, nonce=nonce).build().verify_message(decode_timestamp_response(reply), note)
    except (ValueError, VerificationError) as error:
        raise Tampered(f"the time stamp does not hold: {error}") from None
