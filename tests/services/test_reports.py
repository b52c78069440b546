import base64
import json
import socket
from datetime import UTC, datetime

import pytest
import rfc8785
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from subjectd.client import Forbidden
from subjectd.testing import TemporaryDaemon
from tests.support import ClockedDaemon, Wire, access, paths, report, run_json


def test_a_report_is_audited_signed_as_the_format_says_and_fails_when_changed(daemon, tmp_path):
    access(daemon.client(), "A-1", "B-2")
    with pytest.raises(Forbidden):
        daemon.client("admin").call("report.create", candidate_id="A-1")
    out, key = tmp_path / "report.json", paths(daemon).key_dir / "signing.pub"
    run_json(daemon, "report", "A-1", "--out", out)
    text, document = out.read_text(), json.loads(out.read_bytes())
    assert document["audit_log_window"]["rows"] == daemon.rows("A-1")
    assert [row["accessor"]["kind"] for row in daemon.rows("A-1")] == ["subject_created", "lookup", "audit_response"]
    assert document["manifest"] == json.loads(paths(daemon).manifest("A-1").read_bytes())
    assert not [word for word in ("B-2", str(daemon.folder), f"@{socket.gethostname()}") if word in text]
    signature = base64.b64decode(document.pop("signature").removeprefix("ed25519:"))
    load_pem_public_key(key.read_bytes()).verify(signature, rfc8785.dumps(document))

    def check(content, public_key=key):
        out.write_text(content)
        done = daemon.run("verify-report", out, "--public-key", public_key)
        assert "Traceback" not in done.stderr
        return done.returncode

    assert check(text) == check(json.dumps(json.loads(text))) == 0
    assert check(text.replace('"fill"', '"fall"')) == 1
    assert check(text.replace("{", '{"candidate_id": "X",', 1)) == 1
    assert check(json.dumps(document)) == check("") == check("[]") == 1
    other = TemporaryDaemon()
    assert check(text, paths(other).key_dir / "signing.pub") == 1
    other.close()
    assert check(text, daemon.config_file) == 2
    assert daemon.run("report", "NOBODY", "--out", tmp_path / "none").returncode == 1
    assert daemon.run("report", "A-1", "--out", tmp_path / "no" / "folder").returncode == 2
    assert len(daemon.rows("A-1")) == 3


def test_the_window_is_inclusive_and_counts_when_an_access_occurred(tmp_path):
    with ClockedDaemon(now=datetime(2026, 3, 1, tzinfo=UTC)) as daemon, Wire(daemon) as wire:
        moments = {
            "before": "03-03T23:59:59.999999",
            "first": "03-04T00:00",
            "last": "03-05T23:59:59.999999",
            "after": "03-06T00:00",
        }
        for trace, moment in moments.items():
            daemon.now = datetime.fromisoformat(f"2026-{moment}Z")
            access(daemon.client(), "A", trace_id=trace)
        late = {"candidate_ids": ["A"], "kind": "k", "purpose": "p", "fields": [], "trace_id": "spooled"}
        assert wire.ask("access.record", **late, occurred_at="2026-03-05T12:00:00+01:00")["ok"]
        run_json(daemon, "report", "A", "--out", tmp_path / "r", "--from", "2026-03-04", "--to", "March 5, 2026")
        document = json.loads((tmp_path / "r").read_bytes())
        assert [row["accessor"]["trace_id"] for row in document["audit_log_window"]["rows"]] == [
            "first",
            "last",
            "spooled",
        ]
        assert "outside the window: 4 rows" in document["completeness_attestation"]
        assert "Known gap: 1 row reached the daemon late" in document["completeness_attestation"]
        for window in (("--from", "03/04/2026"), ("--from", "2026-03-05", "--to", "2026-03-04")):
            assert daemon.run("report", "A", "--out", tmp_path / "r", *window).returncode == 2


def test_a_long_log_is_never_cut_off(daemon):
    request = {"op": "access.record", "candidate_ids": ["A"], "kind": "k", "purpose": "p", "fields": ["x" * 128] * 4}
    with Wire(daemon) as wire:
        for _ in range(60):
            wire.send(*[request] * 200)
            assert all(wire.receive()["ok"] for _ in range(200))
    document = report(daemon, "A")
    assert len(document["audit_log_window"]["rows"]) == document["chain_verification"]["rows_checked"] == 12_002


def test_a_broken_chain_gives_a_signed_report_that_says_so(daemon, tmp_path):
    access(daemon.client(), "A")
    daemon.client().flush()
    paths(daemon).log("A").write_bytes(paths(daemon).log("A").read_bytes().replace(b'"fill"', b'"fall"'))
    assert run_json(daemon, "report", "A", "--out", tmp_path / "r")["verified"] is False
    document = json.loads((tmp_path / "r").read_bytes())
    assert "FAILED verification (row 2" in document["completeness_attestation"]
    assert "fall" not in json.dumps(document["audit_log_window"])
    outcome = run_json(
        daemon, "verify-report", tmp_path / "r", "--public-key", paths(daemon).key_dir / "signing.pub", expect=1
    )
    assert "signature is valid" in outcome["proved"][0]
    assert daemon.client().health() == "degraded"
