"""Records that wait on disk for the daemon: one synced file each, named so that they sort by time.

A file is removed only after the daemon has acknowledged it. Its event id makes a second replay harmless, so any
number of processes may share a spool without a lock.
"""

import os
import zlib
from pathlib import Path

from subjectd.protocol.decisions import SPOOL_INFO
from subjectd.protocol.ids import uuid7


class Spool:
    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).absolute()

    def add(self, payload: bytes) -> None:
        if not self.folder.is_dir():
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            _sync(self.folder.parent)
        path = self.folder / f"{uuid7()}.json"
        draft = path.with_suffix(".draft")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(payload)
            _sync(draft)
            draft.rename(path)
        except OSError:
            draft.unlink(missing_ok=True)
            raise
        _sync(self.folder)

    def waiting(self) -> list[Path]:
        try:
            return [self.folder / name for name in sorted(os.listdir(self.folder)) if name.endswith(".json")]
        except OSError:
            return []


def _sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def encrypted(payload: bytes, public_key: Path) -> dict[str, object]:
    """The request that replays a decision which only the daemon can read (HPKE, RFC 9180)."""
    from cryptography.hazmat.primitives import hpke
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
    from cryptography.hazmat.primitives.serialization import load_pem_public_key

    key = load_pem_public_key(public_key.read_bytes())
    if not isinstance(key, X25519PublicKey):
        raise ValueError(f"{public_key} is not an X25519 public key")
    suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
    # Compressed, so that a decision which filled a frame still fits one in base64.
    return {"op": "decision.replay", "box": suite.encrypt(zlib.compress(payload, 1), key, info=SPOOL_INFO)}
