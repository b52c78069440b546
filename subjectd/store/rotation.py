"""Rotating a key in the key folder. Each step replaces one file, and a crash between any two leaves keys that work.

1. `announce` adds the present key to `retired.keys`, with the fingerprint of the new one.
2. `install` writes the new key.
3. The store takes it up (`pinning`), and only then knows the time of the old key's last row.
4. `finish` writes that time into `retired.keys`, for verifiers, and brings the public keys up to date.
"""

import fcntl
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import structs

from subjectd.protocol.errors import Invalid
from subjectd.store import files, keys, retired
from subjectd.store.keys import HMAC_KEY, MASTER_KEY, SIGNING_KEY
from subjectd.store.retired import Retired

ROTATABLE = {"hmac": HMAC_KEY, "signing": SIGNING_KEY, "master": MASTER_KEY}


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other rotations and backups away from the key folder."""
    try:
        fd = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise Invalid(f"cannot open the key folder {folder}: {error.strerror}") from None
    try:
        fcntl.flock(fd, fcntl.LOCK_EX)
        yield
    finally:
        os.close(fd)


def announce(folder: Path, name: str) -> bytes:
    """Returns the new secret."""
    present, secret = keys.load(folder), secrets.token_bytes(keys.MIN_KEY_BYTES)
    material = {
        HMAC_KEY: present.macs[-1].secret,
        SIGNING_KEY: present.signing.public_key().public_bytes_raw(),
        MASTER_KEY: present.master,
    }[name]
    number = len(present.retired_secrets(name)) + 1
    entry = Retired(name, number, present.fingerprints()[name], keys.fingerprint(secret), material)
    retired.write(folder, [*present.retired, entry])
    return secret


def install(folder: Path, name: str, secret: bytes) -> None:
    data = keys.private_pem(Ed25519PrivateKey.from_private_bytes(secret)) if name == SIGNING_KEY else secret
    retired.replace_secret(folder / name, data)


def finish(folder: Path, retired_at: Mapping[str, str]) -> None:
    """`retired_at` is by fingerprint, as the store has recorded it."""
    entries = [structs.replace(it, retired_at=retired_at[it.fingerprint]) for it in keys.load(folder).retired]
    if entries != retired.read(folder):
        retired.write(folder, entries)
    for name, pem in public_files(folder).items():
        if files.read_file(folder / name) != pem:
            retired.replace_secret(folder / name, pem, 0o444)


def public_files(folder: Path) -> dict[str, bytes]:
    """What `signing.pub` should hold, and `signing.N.pub` for each earlier key."""
    *earlier, current = map(keys.public_pem, keys.load_public_keys(folder))
    return {f"signing.{number}.pub": pem for number, pem in enumerate(earlier, 1)} | {"signing.pub": current}
