import pytest

from subjectd.client import Conflict, Tampered
from tests.support import access, events, paths, report, run_json


@pytest.fixture
def client(daemon):
    """A has a name, then five accesses and a decision: eight rows."""
    client = daemon.client()
    client.create_subject("A", vertical="general")
    client.put_identity("A", purpose="intake", fields={"name": "Ada Sampleton"})
    for index in range(5):
        access(client, "A", "B", trace_id=f"t{index}")
    part = {"candidate_id": "A", "input_features": {}, "output": "hire"}
    assert client.record_decision([part], decision_kind="outcome", model="m", provider="p")
    client.flush()
    return client


def traces(rows):
    return [row["accessor"]["trace_id"] for row in rows if row["accessor"]["kind"] == "lookup"]


def test_a_cut_log_is_kept_its_rows_are_parked_and_a_release_lets_it_go_on(daemon, client):
    log = paths(daemon).log("A")
    lines = log.read_bytes().splitlines(keepends=True)
    damaged = b"".join(lines[:3] + lines[4:])
    log.write_bytes(damaged)
    access(client, "A", "B", trace_id="late")
    assert client.flush() == 1
    assert client.health() == "degraded"
    assert client.route("A")["local_only"]
    with pytest.raises(Tampered):
        client.resolve_identity("A", purpose="fill_validation", fields=["name"])
    daemon.kill()
    daemon.start()
    document = report(daemon, "A")
    assert document["chain_verification"]["verified"] is False
    assert document["chain_verification"]["problems"][0]["row"] == 4
    assert traces(document["audit_log_window"]["parked_rows"]) == ["late"]
    assert document["identity"]["name"] is None
    assert log.read_bytes() == damaged
    assert {problem["subject"] for problem in run_json(daemon, "verify", expect=1)["problems"]} == {"A"}

    incident = run_json(daemon, "quarantine", "release", "A", "--reason", "ticket-7")
    assert (incident["rows_lost"], incident["rows_intact"]) == (1, 3)
    assert (paths(daemon).kept / "A" / incident["incident_id"] / "log.jsonl").read_bytes() == damaged
    access(client, "A", trace_id="after")
    assert (client.flush(), client.health()) == (0, "ok")
    assert traces(daemon.rows("A")) == ["t0", "t2", "t3", "t4", "late", "after"]
    assert len(run_json(daemon, "verify")["incidents"]) == len(events(daemon, "subject.released")) == 1
    document = report(daemon, "A")
    assert "1 row lost" in document["completeness_attestation"]
    assert document["decisions"][0]["output"] == "hire"
    assert client.resolve_identity("A", purpose="fill_validation", fields=["name"])["fields"]
    with pytest.raises(Conflict):
        daemon.client("legal").call("quarantine.release", candidate_id="A", reason="again")


def test_a_hand_edited_manifest_is_never_signed_over(daemon, client):
    path = paths(daemon).manifest("A")
    edited = path.read_bytes().replace(b"pending_first_contact", b"given")
    path.write_bytes(edited)
    with pytest.raises(Tampered):
        client.set_consent("A", scope="biometric", status="pending")
    access(client, "A")
    client.flush()
    assert path.read_bytes() == edited
    assert report(daemon, "A")["manifest"]["consent"]["general_pii"]["status"] == "pending_first_contact"
    before = paths(daemon).log("A").read_bytes()
    assert run_json(daemon, "quarantine", "release", "A", "--reason", "ticket-8")["rows_lost"] == 0
    assert paths(daemon).log("A").read_bytes().startswith(before)
    assert b'"given"' not in path.read_bytes()
    assert run_json(daemon, "verify")["verified"]


def test_a_subject_whose_files_are_gone_can_be_erased_and_released(daemon, client):
    paths(daemon).log("A").unlink()
    paths(daemon).manifest("A").unlink()
    assert run_json(daemon, "erase", "A", "--reason", "request", "--yes")["scope"] == "all"
    assert report(daemon, "A")["manifest"]["status"] == "erased"
    assert run_json(daemon, "quarantine", "release", "A", "--reason", "ticket-9")["rows_lost"] == 8
    assert run_json(daemon, "subject", "show", "A")["status"] == "erased"


def test_a_report_never_shows_the_files_of_another_subject(daemon, client):
    for path in (paths(daemon).log, paths(daemon).manifest):
        path("A").write_bytes(path("B").read_bytes())
    document = report(daemon, "A")
    assert document["chain_verification"]["verified"] is False
    assert '"B"' not in str(document).replace("'", '"')
