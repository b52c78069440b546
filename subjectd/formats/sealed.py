"""Content that only one subject's key opens: AES-256-GCM, bound to the subject and the row's place."""

import base64
import hashlib
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from subjectd.formats.canon import Json, canon

NONCE_BYTES = 12
SALT_BYTES = 16


def encrypt(key: bytes, plaintext: bytes, context: bytes) -> bytes:
    nonce = os.urandom(NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, plaintext, context)


def decrypt(key: bytes, box: bytes, context: bytes) -> bytes:
    """Raises ValueError where the key, the context or the bytes are not the ones used to encrypt."""
    try:
        return AESGCM(key).decrypt(box[:NONCE_BYTES], box[NONCE_BYTES:], context)
    except InvalidTag:
        raise ValueError("the ciphertext does not open under this key") from None


def commitment(salt: bytes, plaintext: bytes) -> str:
    """Stays in the row after the key is gone, and tells nothing without the salt, which goes with the key."""
    return hashlib.sha256(salt + plaintext).hexdigest()


def seal(key: bytes, scope: str, generation: int, subject: str, row: int, plaintext: bytes) -> Json:
    salt = os.urandom(SALT_BYTES)
    box = encrypt(key, salt + plaintext, canon([subject, row, scope, generation]))
    return {
        "scope": scope,
        "generation": generation,
        "row": row,
        "ciphertext": base64.b64encode(box).decode(),
        "sha256": commitment(salt, plaintext),
    }


def unseal(key: bytes, sealed: Json, subject: str, row: int) -> tuple[bytes, bytes]:
    """The salt and the plaintext. Raises ValueError."""
    context = canon([subject, row, sealed["scope"], sealed["generation"]])
    opened = decrypt(key, base64.b64decode(sealed["ciphertext"]), context)
    salt, plaintext = opened[:SALT_BYTES], opened[SALT_BYTES:]
    if commitment(salt, plaintext) != sealed["sha256"]:
        raise ValueError("the plaintext does not match its hash")
    return salt, plaintext
