"""The key folder: making and reading the installation's keys."""

import hashlib
import hmac
import os
import secrets
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from subjectd.formats.rows import MacKey
from subjectd.protocol.errors import Invalid
from subjectd.store import files, retired
from subjectd.store.records import Kind
from subjectd.store.retired import Retired

HMAC_KEY, SIGNING_KEY, MASTER_KEY = "subject_audit.key", "signing.key", "master.key"
INDEX_KEY, SPOOL_KEY = "index.key", "spool.key"
MIN_KEY_BYTES = 32

# The fingerprint of each key file, from its first use on.
PINS = Kind("pin", str)


@dataclass(frozen=True)
class Keys:
    macs: list[MacKey]  # Oldest first. Only the last signs.
    signing_seed: bytes = field(repr=False)
    master: bytes = field(repr=False)
    index: bytes = field(repr=False)
    spool_seed: bytes = field(repr=False)
    retired: Sequence[Retired] = ()  # Those of each name stand oldest first.

    @property
    def signing(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(self.signing_seed)

    @property
    def spool(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.spool_seed)

    def fingerprints(self) -> dict[str, str]:
        pinned = {
            HMAC_KEY: self.macs[-1].secret,
            SIGNING_KEY: self.signing_seed,
            MASTER_KEY: self.master,
            INDEX_KEY: self.index,
        }
        return {name: fingerprint(secret) for name, secret in pinned.items()}

    def retired_secrets(self, name: str) -> list[bytes]:
        return [entry.material for entry in self.retired if entry.name == name]

    def with_retired(self, entries: Sequence[Retired]) -> "Keys":
        return replace(self, macs=_macs(self.macs[-1].secret, entries), retired=entries)


def fingerprint(secret: bytes) -> str:
    return hmac.digest(secret, b"subjectd key fingerprint", hashlib.sha256).hex()[:32]


def load(folder: Path) -> Keys:
    # A rotation writes `retired.keys` first, so read last it is never older than the keys.
    current = Keys(
        macs=[MacKey(read_secret(folder / HMAC_KEY))],
        signing_seed=_read_private(folder / SIGNING_KEY, Ed25519PrivateKey),
        master=read_secret(folder / MASTER_KEY),
        index=read_secret(folder / INDEX_KEY),
        spool_seed=_read_private(folder / SPOOL_KEY, X25519PrivateKey),
    )
    listed = retired.read(folder)
    return current.with_retired(
        [entry for name, found in current.fingerprints().items() for entry in retired.before(listed, name, found)]
    )


def load_macs(folder: Path) -> list[MacKey]:
    secret = read_secret(folder / HMAC_KEY)
    return _macs(secret, retired.before(retired.read(folder), HMAC_KEY, fingerprint(secret)))


def _macs(current: bytes, entries: Sequence[Retired]) -> list[MacKey]:
    earlier = [MacKey(it.material, it.number, it.retired_at) for it in entries if it.name == HMAC_KEY]
    return [*earlier, MacKey(current, len(earlier) + 1)]


def load_public_keys(folder: Path) -> list[Ed25519PublicKey]:
    """Every key that has signed for this installation, the current one last."""
    seed = _read_private(folder / SIGNING_KEY, Ed25519PrivateKey)
    earlier = retired.before(retired.read(folder), SIGNING_KEY, fingerprint(seed))
    current = Ed25519PrivateKey.from_private_bytes(seed).public_key()
    return [*(Ed25519PublicKey.from_public_bytes(entry.material) for entry in earlier), current]


def read_secret(path: Path) -> bytes:
    try:
        mode, secret = path.stat().st_mode, path.read_bytes()
    except FileNotFoundError:
        raise Invalid(
            f"the key {path} is missing. Put it back from the key backup; a new installation gets its keys "
            "from `subjectd init`"
        ) from None
    except OSError as error:
        raise Invalid(f"cannot read the key {path}: {error.strerror}. Run this as its owner, or with sudo") from None
    if mode & stat.S_IRWXO:
        raise Invalid(f"the key {path} is world-readable or open to all users. Run: chmod 0400 {path}")
    if len(secret) < MIN_KEY_BYTES:
        raise Invalid(
            f"the key {path} is too short: {len(secret)} bytes, and at least {MIN_KEY_BYTES} are needed. "
            "Put it back from the key backup"
        )
    return secret


def _read_private(path: Path, kind: type[Ed25519PrivateKey] | type[X25519PrivateKey]) -> bytes:
    try:
        key = serialization.load_pem_private_key(read_secret(path), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, kind):
        raise Invalid(f"the key {path} is not an {kind.__name__} in PEM form. Put it back from the key backup")
    return key.private_bytes_raw()


def create_missing(folder: Path) -> None:
    """Make each key that is not there yet. An existing one is never replaced."""
    for name in (HMAC_KEY, MASTER_KEY, INDEX_KEY):
        if not os.path.lexists(folder / name):
            files.write_file(folder / name, secrets.token_bytes(MIN_KEY_BYTES), 0o400)
    for name, key in ((SIGNING_KEY, Ed25519PrivateKey.generate()), (SPOOL_KEY, X25519PrivateKey.generate())):
        if not os.path.lexists(folder / name):
            files.write_file((folder / name).with_suffix(".pub"), public_pem(key.public_key()), 0o444)
            files.write_file(folder / name, private_pem(key), 0o400)
    if not os.path.lexists(folder / retired.FILE):
        files.write_file(folder / retired.FILE, b"", 0o400)


def public_pem(key: Ed25519PublicKey | X25519PublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)


def private_pem(key: Ed25519PrivateKey | X25519PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
