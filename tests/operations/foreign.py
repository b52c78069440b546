"""Files as other runtimes write them."""

import hashlib
import hmac
import json

import rfc8785

from tests.support import paths

KEY = b"the other services' key, with a line break\n"


def write(daemon, subject, stamps=("2026-05-03T12:00:00Z", "2026-05-03T12:00:00.123456789Z"), **fields):
    """A subject as the Rust and Go services write one: bare hex, and keys in their own order."""
    root, lines = "GENESIS", []
    for ts in stamps:
        accessor = {"kind": "gateway_lookup", "daemon": "gateway", "purpose": "fill", "trace_id": "<é&>"}
        row = {"schema": "subject_audit.v1", "ts": ts, "candidate_id": subject, "accessor": accessor}
        row |= {"fields_accessed": ["name"], "result": "success", "prev_chain_hash": root}
        root = hmac.new(KEY, root.encode() + rfc8785.dumps(row), hashlib.sha256).hexdigest()
        lines.append(json.dumps({**row, "row_hmac": root}) + "\n")
    if lines:
        paths(daemon).log(subject).write_text("".join(lines))
    manifest = {
        "schema": "subject_manifest.v1",
        "candidate_id": subject,
        "created_at": "2026-05-01T09:00:00.123456789Z",
        "status": "active",
        "vertical": "general",
        "consent": {"general_pii": {"status": "given", "version": "v0"}},
        "retention": {"general_pii_until": "2230-05-01T09:00:00Z", "policy": "4_year_default"},
        "audit_log_chain_root": root,
    } | fields
    manifest = {name: value for name, value in manifest.items() if value is not ...}
    paths(daemon).manifest(subject).write_text(json.dumps(manifest, indent=2))
