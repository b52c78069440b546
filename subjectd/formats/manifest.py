"""The manifest file. Its body, everything but the chain root, is what rows vouch for."""

import hashlib

from subjectd.formats.canon import Json, canon, parse_object

SCHEMA = "subject_manifest.v1"
ROOT = "audit_log_chain_root"

# The root stands first, so that a new one changes only the file's first disk sector.
_OPENING = b'{"%b":"' % ROOT.encode()


def body_of(manifest: Json) -> bytes:
    return canon({name: value for name, value in manifest.items() if name != ROOT})


def sha256(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()


def file_bytes(body: bytes, root: str) -> bytes:
    return b'%b%b",%b\n' % (_OPENING, root.encode(), body[1:])


def split(data: bytes, expected_sha: str) -> tuple[str, bytes] | None:
    """The root and the body of a manifest file, or None unless the body has the expected hash."""
    root, _, rest = data[len(_OPENING) : -1].partition(b'",')
    body = b"{" + rest
    is_plain = data.startswith(_OPENING) and data.endswith(b"\n") and root.replace(b"hmac-sha256:", b"", 1).isalnum()
    if is_plain and sha256(body) == expected_sha:
        return root.decode(), body
    try:
        found, body = parse(data)
    except ValueError:
        return None
    return (found, body) if sha256(body) == expected_sha else None


def parse(data: bytes) -> tuple[str, bytes]:
    """The root ("" where there is none) and the body of a manifest in any spelling. Raises ValueError."""
    manifest = parse_object(data)
    root = manifest.get(ROOT)
    try:
        return root if isinstance(root, str) else "", body_of(manifest)
    except RecursionError:
        raise ValueError("nested too deeply") from None


def log_path(subject: str) -> str:
    return f"data/_catalog/subjects/{subject}.audit.jsonl"
