"""Faults that users of similar systems have reported. docs/faults.md maps each to its tests; these had none."""

import json
import re
import shutil

import pytest

from subjectd.protocol.errors import SubjectdError
from tests.faults.test_tiers import EXPECTED
from tests.support import REPOSITORY, Wire, access, files_holding, paths, report, run_json

MARKER = "marker.7f3a@example.com"
PEOPLE = {"name": "people"}
_PURPOSES = ("fill_validation", "legal_request")


def test_each_reported_fault_names_tests_that_exist():
    section = (REPOSITORY / "docs/faults.md").read_text().partition("## Faults reported")[2].partition("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| ")][1:]
    assert len(rows) == 15
    for row in rows:
        named = re.findall(r"`([\w/]+\.py)::(\w+)`", row)
        assert named, row
        for file, test in named:
            assert f"\ndef {test}(" in (REPOSITORY / "tests" / file).read_text(), (file, test)


def damaged(daemon):
    return {problem["subject"] for problem in run_json(daemon, "verify", expect=1)["problems"]}


def test_rows_for_a_log_that_was_replaced_are_parked_and_not_lost(daemon, tmp_path):
    client, log = daemon.client(), paths(daemon).log("A")
    access(client, "A", trace_id="first")
    client.flush()
    shutil.copy(log, tmp_path / "older")
    access(client, "A", trace_id="second")
    client.flush()
    shutil.move(tmp_path / "older", log)
    access(client, "A", trace_id="third")
    assert client.flush() == 1
    assert damaged(daemon) == {"A"}
    assert report(daemon, "A")["audit_log_window"]["parked_rows"][0]["accessor"]["trace_id"] == "third"


@pytest.mark.parametrize("steps", [("seal", "append"), ("append", "seal")], ids="-".join)
def test_a_log_rolled_back_with_its_manifest_still_fails_after_appends_and_seals(daemon, steps):
    client, places = daemon.client(), paths(daemon)
    access(client, "A", "B")
    client.flush()
    earlier = {path: path.read_bytes() for path in (places.log("A"), places.manifest("A"))}
    access(client, "A", "B")
    daemon.stop()
    for path, data in earlier.items():
        path.write_bytes(data)
    daemon.start()
    for step in steps:
        if step == "append":
            access(client, "A", "B")
        else:
            assert [it["candidate_id"] for it in daemon.client("admin").call("seal.run")["not_sealed"]] == ["A"]
        assert damaged(daemon) == {"A"}


@pytest.fixture
def planted(daemon, tmp_path):
    """A subject with the marker in its identity, in a decision and in a dataset."""
    (tmp_path / "t.csv").write_text(f"key,note\n1,{MARKER.replace('@', ' at ')}\n2,other\n")
    columns = ("--key-column", "key", "--id-prefix", "W-", "--safe-columns", "note")
    run_json(daemon, "backfill", tmp_path / "t.csv", "--dataset", "people", *columns)
    client = daemon.client()
    client.put_identity("W-1", purpose="intake", fields={"name": MARKER, "email": MARKER})
    parts = [{"candidate_id": it, "input_features": {}, "output": 1, "selected": True} for it in ("W-1", "W-2")]
    parts[0]["rationale"] = MARKER
    assert client.record_decision(parts, decision_kind="outcome", model="m", provider="p", group="g")
    return daemon


def operations_that_show_the_marker(daemon, since):
    """Asks every operation that only reads, in each tier that may, and a report for earlier times too."""
    about = {"candidate_id": "W-1"}
    asked = [(op, arguments) for op, (_, arguments) in EXPECTED.items() if op.endswith((".list", ".query", ".poll"))]
    asked += [(op, about) for op in ("subject.get", "subject.route", "erasure.preview", "report.create")]
    asked += [(op, EXPECTED[op][1]) for op in ("export.rows", "metrics", "status", "notice.pending", "vertical.queue")]
    asked += [("report.create", about | {"since": since, "start": "2000-01-01"}), ("dataset.tombstones", PEOPLE)]
    asked += [("identity.resolve", about | {"purpose": it, "fields": ["name"]}) for it in _PURPOSES]
    asked += [("report.create", {"candidate_id": "W-2"}), ("impact.run", {"dataset": "people", "by": ["note"]})]
    showing = set()
    for op, arguments in asked:
        for tier in EXPECTED[op][0].split():
            with Wire(daemon, tier) as wire:
                reply = wire.ask(op, **arguments)
            assert reply["ok"] or op == "identity.resolve", reply
            showing |= {op} if "marker.7f3a" in json.dumps(reply) else set()
    return showing


def test_no_way_of_reading_returns_erased_data(planted):
    since = planted.client("admin").call("seal.run")["checkpoint"]
    assert operations_that_show_the_marker(planted, since) == {"report.create", "identity.resolve", "impact.run"}
    planted.client("legal").call("subject.erase", candidate_id="W-1", reason="request")
    assert operations_that_show_the_marker(planted, since) == set()


def test_an_erasure_while_a_dataset_is_offline_is_truthful_and_can_be_repeated(planted, tmp_path):
    legal, folder = planted.client("legal"), paths(planted).datasets / "people"
    shutil.move(folder, tmp_path / "offline")
    receipt = legal.call("subject.erase", candidate_id="W-1", reason="request")
    assert any("people" in it["what"] and "bytes stay" in it["why"] for it in receipt["remains"])
    with pytest.raises(SubjectdError, match="cannot be compacted"):
        legal.call("dataset.compact", name="people")
    assert not legal.call("ledger.query", event_type="dataset.compacted")["events"]

    shutil.move(tmp_path / "offline", folder)
    assert "marker.7f3a" not in json.dumps(report(planted, "W-1"))
    assert legal.call("subject.erase", candidate_id="W-1", reason="request") == receipt
    assert legal.call("dataset.compact", name="people")["rows_removed"] == 1
    assert files_holding(planted.folder, b"marker.7f3a") == []
    assert report(planted, "W-2")["datasets"]["people"]["rows"] == [{"note": "other"}]
