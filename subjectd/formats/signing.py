"""Ed25519 signatures on JSON documents: reports, receipts and notices."""

import base64
import hashlib

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from subjectd.formats.canon import Json, canon

PREFIX = "ed25519:"


def sign_bytes(key: Ed25519PrivateKey, message: bytes) -> str:
    return PREFIX + base64.b64encode(key.sign(message)).decode()


def bytes_verify(key: Ed25519PublicKey, message: bytes, signature: object) -> bool:
    if not isinstance(signature, str):
        return False
    try:
        raw = base64.b64decode(signature.removeprefix(PREFIX), validate=True)
        key.verify(raw, message)
    except (ValueError, InvalidSignature):
        return False
    # Base64 has spare bits, so only the one spelling counts.
    return signature == PREFIX + base64.b64encode(raw).decode()


def signed(key: Ed25519PrivateKey, document: Json) -> Json:
    """The document with a `signature` over its canonical form."""
    return {**document, "signature": sign_bytes(key, canon(document))}


def document_verifies(key: Ed25519PublicKey, document: Json) -> bool:
    try:
        message = canon({name: value for name, value in document.items() if name != "signature"})
    except (ValueError, RecursionError):
        return False
    return bytes_verify(key, message, document.get("signature"))


def key_fingerprint(key: Ed25519PublicKey) -> str:
    return hashlib.sha256(key.public_bytes_raw()).hexdigest()[:32]


def load_public_key(pem: bytes) -> Ed25519PublicKey:
    """Raises ValueError unless `pem` is an Ed25519 public key."""
    try:
        key = load_pem_public_key(pem)
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise ValueError("not an Ed25519 public key in PEM form")
    return key
