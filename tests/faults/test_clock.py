"""The daemon's clock steps back and forward. The machine's is never touched."""

from datetime import timedelta

import pytest

from subjectd.evidence import report_check
from subjectd.store import keys
from tests.support import access, paths, run_json

_STEPS = [timedelta(seconds=-1), timedelta(days=-400), timedelta(days=3650), timedelta(days=-3650), timedelta(days=401)]


def test_steps_lose_no_row_erase_nobody_and_leave_evidence_that_verifies(clocked, tmp_path):
    client, legal, public = clocked.client(), clocked.client("legal"), keys.load_public_keys(paths(clocked).key_dir)
    access(client, "A", "GONE")
    for subject in ("A", "GONE"):
        client.put_identity(subject, purpose="intake", fields={"name": "Fictional Person"})
    legal.call("subject.erase", candidate_id="GONE", reason="request")
    kept = clocked.client("admin").call("seal.run")["checkpoint"]
    for number, step in enumerate(_STEPS):
        clocked.now += step
        access(client, "A", f"NEW-{number}", trace_id=f"t{number}")
        clocked.client("admin").call("retention.sweep")
        if number == 2:
            clocked.stop()
            clocked.start()
        made = legal.call("report.create", candidate_id="A", since=kept)["report"]
        outcome = report_check.check(made.encode(), public, kept)
        assert outcome.verified, outcome.problems
        assert "Fictional Person" in made
        assert legal.call("subject.get", candidate_id="GONE")["status"] == "erased"
    rows = clocked.rows("A")
    assert [row["ts"] for row in rows] == sorted(row["ts"] for row in rows)
    traces = [row["accessor"]["trace_id"] for row in rows if row["accessor"]["kind"] == "lookup"]
    assert traces == ["", *(f"t{number}" for number in range(len(_STEPS)))]
    run_json(clocked, "seal", "--anchor-dir", tmp_path / "anchors")
    assert run_json(clocked, "verify", "--anchors", tmp_path / "anchors")["verified"]


@pytest.mark.parametrize("days", [-400, 6])
def test_a_retry_across_a_step_is_stored_once(clocked, days):
    access(clocked.client(), "A", event_id="e")
    clocked.now += timedelta(days=days)
    clocked.stop()
    clocked.start()  # Expired event ids are dropped at the start.
    access(clocked.client(), "A", event_id="e")
    assert [row["accessor"]["kind"] for row in clocked.rows("A")].count("lookup") == 1
