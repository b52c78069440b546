"""Holds, erasure and compaction."""

import hashlib
import json
import shutil
import sqlite3
import threading
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from subjectd.client import Erased, Held, NotFound, SubjectdError, Unavailable
from tests.support import access, events, files_holding, paths, report, run_json, wait_for

MARKER = "Zq7Marker"
ORDINARY = ("name", "email", "phone", "address", "ssn", "dob")
PRIVACY_KEYS = {"job_id", "job_type", "status", "subject_user_id", "occurred_at", "actor_type"}


def fill(daemon, subject, marker=MARKER, group="shift"):
    client = daemon.client()
    daemon.client("admin").call("purpose.set", name="bio", read=["face"], write=["face"])
    access(client, subject)
    client.set_consent(subject, scope="biometric", status="given", version="v1")
    client.put_identity(subject, purpose="intake", fields={name: f"{marker}-{name}" for name in ORDINARY})
    client.put_identity(subject, purpose="bio", fields={"face": marker})
    part = {"candidate_id": subject, "input_features": {marker: 1}, "output": marker, "rationale": marker}
    assert client.record_decision([part], decision_kind="outcome", model="m", provider="p", group=group)
    return client


def erase(daemon, subject, scope="all"):
    return daemon.client("legal").call("subject.erase", candidate_id=subject, reason="request", scope=scope)


def wrapped_keys(daemon, subject):
    with closing(sqlite3.connect(paths(daemon).keyring_db)) as ring:
        rows = ring.execute("SELECT scope, wrapped FROM keys WHERE subject = ?", (subject,)).fetchall()
    return {scope: wrapped for scope, wrapped in rows if any(wrapped)}


def backfill(daemon, folder):
    table = pa.table({"key": pa.array([1, 2, 2, 3], pa.int16()), "note": ["one", MARKER, MARKER, "three"]})
    pq.write_table(table, folder / "w.parquet", compression="none")
    keyed = ("--key-column", "key", "--id-prefix", "W-", "--safe-columns", "note")
    run_json(daemon, "backfill", folder / "w.parquet", "--dataset", "workers", *keyed)
    return table


def stored_table(daemon):
    (dataset,) = daemon.client("admin").call("dataset.list")["datasets"]
    return pq.read_table(paths(daemon).data_dir / dataset["files"][0]["path"])


def test_after_an_erasure_no_file_holds_the_marker_or_a_wrapped_key(daemon, tmp_path):
    table = backfill(daemon, tmp_path)
    client = fill(daemon, "W-2")
    # Enough other keys to split the keyring's pages, which is how SQLite leaves copies behind.
    parts = [{"candidate_id": f"O-{n}", "input_features": {}, "output": 0} for n in range(3000)]
    assert daemon.client(record_timeout=60).record_decision(parts, decision_kind="outcome", model="m", provider="p")
    wrapped = wrapped_keys(daemon, "W-2")
    assert len(wrapped) == 3
    assert all(files_holding(daemon.folder, key) for key in wrapped.values())
    assert MARKER in json.dumps(report(daemon, "W-2")["decisions"])

    assert daemon.run("erase", "W-2", "--reason", "request", stdin="n\n").returncode == 1
    done = daemon.run("erase", "W-2", "--reason", "request", "--receipt", tmp_path / "receipt.json", stdin="y\n")
    assert "minimum retention" in done.stderr
    assert "w.parquet" in done.stdout
    assert [files_holding(daemon.folder, key) for key in wrapped.values()] == [[], [], []]
    document = report(daemon, "W-2")
    assert MARKER not in json.dumps(document)
    assert (document["manifest"]["erasure_generation"], len(document["erased"]["rows"])) == (1, 1)
    assert "erased on" in document["completeness_attestation"]

    assert run_json(daemon, "dataset", "compact", "workers")["rows_removed"] == 2
    assert stored_table(daemon).equals(table.take([0, 3]))
    assert files_holding(daemon.folder, MARKER.encode()) == []
    assert report(daemon, "W-3")["datasets"]["workers"]["rows"] == [{"note": "three"}]
    assert run_json(daemon, "verify")["verified"]

    key = paths(daemon).key_dir / "signing.pub"
    assert daemon.run("verify-report", tmp_path / "receipt.json", "--public-key", key).returncode == 0
    assert erase(daemon, "W-2") == json.loads((tmp_path / "receipt.json").read_bytes())
    (event,) = events(daemon, "privacy.user.forgotten")
    kept = (paths(daemon).catalog / event["metadata"]["receipt_ref"]).read_bytes()
    assert event["metadata"]["artifact_hash"] == hashlib.sha256(kept).hexdigest()
    (tombstone,) = (paths(daemon).catalog / "tombstones" / "workers").iterdir()
    assert json.loads(tombstone.read_bytes())["row_key_value"] == "2"
    for attempt in (
        lambda: client.create_subject("W-2"),
        lambda: client.create_subject(datasets=[{"name": "workers", "key_column": "key", "key_value": 2}]),
        lambda: client.put_identity("W-2", purpose="intake", fields={"name": "Back"}),
        lambda: client.resolve_identity("W-2", purpose="fill_validation", fields=["name"]),
        lambda: client.set_consent("W-2", scope="general_pii", status="given", version="v1"),
    ):
        with pytest.raises(Erased):
            attempt()
    access(client, "W-2")
    part = {"candidate_id": "W-2", "input_features": {}, "output": MARKER}
    assert client.record_decision([part], decision_kind="outcome", model="m", provider="p")
    assert wrapped_keys(daemon, "W-2") == {}


def test_each_scope_takes_only_its_own(daemon, tmp_path):
    backfill(daemon, tmp_path)
    client = fill(daemon, "W-1")
    first = erase(daemon, "W-1", "biometric")
    assert erase(daemon, "W-1", "biometric") == first
    assert wrapped_keys(daemon, "W-1").keys() == {"identity", "decisions"}
    assert client.resolve_identity("W-1", purpose="fill_validation", fields=["name"])["erasure_generation"] == 1
    assert report(daemon, "W-1")["datasets"]["workers"]["row_present"]
    client.set_consent("W-1", scope="biometric", status="given", version="v1")
    assert client.resolve_identity("W-1", purpose="bio", fields=["face"])["fields"] == {}
    client.put_identity("W-1", purpose="bio", fields={"face": "new"})
    daemon.kill()
    daemon.start()
    assert client.resolve_identity("W-1", purpose="bio", fields=["face"])["fields"] == {"face": "new"}
    assert erase(daemon, "W-1", "biometric")["erasure_generation"] == 2

    erase(daemon, "W-1", "identity")
    document = report(daemon, "W-1")
    assert (document["manifest"]["status"], document["identity"]["name"]) == ("erased", None)
    assert (document["decisions"][0]["output"], document["datasets"]["workers"]["rows"]) == (MARKER, [])
    assert erase(daemon, "W-1")["erasure_generation"] == 4
    assert report(daemon, "W-1")["decisions"] == []
    privacy = [event for event in events(daemon) if event["event_type"].startswith("privacy.")]
    assert {"privacy.evidence.deleted", "privacy.user.anonymized", "privacy.dsar.completed"} < {
        e["event_type"] for e in privacy
    }
    assert all(event["metadata"].keys() >= PRIVACY_KEYS for event in privacy)


def test_holds_overlap_cover_later_members_and_stop_every_destructive_path(daemon, tmp_path):
    backfill(daemon, tmp_path)
    client, legal = fill(daemon, "W-1", group="other"), daemon.client("legal")

    def seen_by_a_service():
        resolved = client.resolve_identity("W-1", purpose="fill_validation", fields=["name"])
        return resolved, client.route("W-1"), client.query_events(), client.poll_changes()

    before = seen_by_a_service()
    run_json(daemon, "hold", "place", "--group", "shift", "--reason", "charge")
    for reason in ("case-1", "case-2", "case-2"):
        run_json(daemon, "hold", "place", "W-1", "--reason", reason)
    assert seen_by_a_service() == before
    run_json(daemon, "hold", "lift", "W-1", "--reason", "settled", expect=1)
    assert run_json(daemon, "hold", "lift", "W-1", "--reason", "case-1")["remaining"] == 1
    with pytest.raises(NotFound):
        legal.call("hold.lift", candidate_id="W-1", reason="case-1")
    fill(daemon, "W-3")
    assert [report(daemon, subject)["under_hold"] for subject in ("W-1", "W-2", "W-3")] == [True, False, True]
    for subject in ("W-1", "W-3"):
        for scope in ("all", "identity", "biometric"):
            with pytest.raises(Held):
                erase(daemon, subject, scope)
        with pytest.raises(Held):
            legal.call("subject.unlink", candidate_id=subject, dataset="workers", reason="x")
        assert len(wrapped_keys(daemon, subject)) == 3
    assert events(daemon, "privacy.jobs.failed")[0]["metadata"].keys() >= PRIVACY_KEYS

    erase(daemon, "W-2")
    legal.call("hold.place", candidate_id="W-2", reason="late")
    assert legal.call("dataset.compact", name="workers") == {"rows_removed": 0, "keys_kept_for_holds": 1}
    assert stored_table(daemon).num_rows == 4
    legal.call("hold.lift", candidate_id="W-1", reason="settled")
    legal.call("hold.lift", group="shift", reason="charge")
    assert erase(daemon, "W-1")["scope"] == erase(daemon, "W-3")["scope"] == "all"


def test_in_a_race_a_hold_stops_the_erasure_or_comes_after_all_of_it(daemon):
    legal = daemon.client("legal")

    def attempt(op, subject):
        try:
            legal.call(op, candidate_id=subject, reason="race")
        except SubjectdError as error:
            assert isinstance(error, Held)

    for number in range(12):
        subject, ops = f"R-{number}", ["hold.place", "subject.erase"][:: 1 if number % 2 else -1]
        fill(daemon, subject)
        threads = [threading.Thread(target=attempt, args=[op, subject]) for op in ops]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
        order = [event["event_type"] for event in legal.query_events(subject_id=subject)]
        assert order in (["hold.placed", "privacy.jobs.failed"], ["privacy.user.forgotten", "hold.placed"])
        assert len(wrapped_keys(daemon, subject)) == (3 if order[0] == "hold.placed" else 0)


@pytest.mark.parametrize("restored", [["keyring"], ["data", "state"]])
def test_restoring_an_older_copy_does_not_bring_a_subject_back(daemon, tmp_path, restored):
    client = fill(daemon, "A")
    wrapped = wrapped_keys(daemon, "A")
    daemon.stop()
    shutil.copytree(daemon.folder, tmp_path / "old")
    daemon.start()
    fill(daemon, "YOUNGER")
    erase(daemon, "A")
    erase(daemon, "YOUNGER")
    daemon.stop()
    for name in restored:
        shutil.rmtree(daemon.folder / name)
        shutil.copytree(tmp_path / "old" / name, daemon.folder / name)
    daemon.start()
    assert [files_holding(daemon.folder, key) for key in wrapped.values()] == [[], [], []]
    assert MARKER not in json.dumps(report(daemon, "A"))
    for subject in ("A", "YOUNGER"):
        with pytest.raises(Erased):
            client.create_subject(subject)
    assert run_json(daemon, "verify")["verified"]


def test_an_erasure_that_cannot_finish_says_so_and_finishes_by_itself(daemon, tmp_path):
    backfill(daemon, tmp_path)
    client = fill(daemon, "W-1")
    shutil.rmtree(paths(daemon).datasets / "workers")
    with closing(sqlite3.connect(paths(daemon).keyring_db, isolation_level=None)) as reader:
        reader.executescript("BEGIN; SELECT * FROM keys")
        with pytest.raises(Unavailable, match="finish by itself"):
            erase(daemon, "W-1")
        assert run_json(daemon, "status")["unfinished_erasures"] == 1
        with pytest.raises(Erased):
            client.resolve_identity("W-1", purpose="fill_validation", fields=["name"])
    wait_for(lambda: events(daemon, "privacy.user.forgotten"))
    assert "dataset compact workers" in json.dumps(erase(daemon, "W-1")["remains"])
    assert "cannot be compacted" in daemon.run("dataset", "compact", "workers").stderr


def test_unlinking_the_last_dataset_puts_the_subject_up_for_review(daemon, tmp_path):
    backfill(daemon, tmp_path)
    assert run_json(daemon, "subject", "unlink", "W-1", "--dataset", "workers", "--reason", "mistake")["orphaned"]
    assert report(daemon, "W-1")["datasets"] == {}
    assert run_json(daemon, "review", "list")["subjects"][0]["reasons"] == ["no_dataset_left"]
    for kind in ("unlinked", "orphaned"):
        assert events(daemon, f"privacy.user.{kind}")[0]["metadata"].keys() >= PRIVACY_KEYS


def test_a_subscriber_misses_nothing_while_offline_or_across_a_restart(daemon):
    client = fill(daemon, "A")
    client.set_consent("A", scope="general_pii", status="withdrawn")
    changes = client.subscribe()
    first = next(changes)
    assert (first["kind"], first["candidate_id"], first["scope"]) == ("withdrawal", "A", "general_pii")
    later = threading.Thread(target=lambda: (daemon.stop(), daemon.start(), erase(daemon, "A")))
    later.start()
    second = next(changes)
    later.join()
    assert (second["kind"], second["scope"]) == ("erasure", "all")
    assert client.poll_changes(first["cursor"]) == [second]
    assert client.poll_changes(second["cursor"]) == []


def test_compaction_keeps_a_row_that_a_held_subject_shares_with_an_erased_one(daemon, tmp_path):
    backfill(daemon, tmp_path)
    legal = daemon.client("legal")
    daemon.client().create_subject("TWIN", datasets=[{"name": "workers", "key_column": "key", "key_value": "1"}])
    legal.call("hold.place", candidate_id="TWIN", reason="case")
    erase(daemon, "W-1")
    assert legal.call("dataset.compact", name="workers") == {"rows_removed": 0, "keys_kept_for_holds": 1}
    legal.call("hold.lift", candidate_id="TWIN", reason="case")
    shown = report(daemon, "TWIN")["datasets"]["workers"]
    assert (shown["status"], shown["rows"]) == ("erased", [])


def test_a_value_that_a_service_removes_under_a_hold_is_kept_for_counsel(daemon):
    client, legal = fill(daemon, "A"), daemon.client("legal")
    client.put_identity("A", purpose="intake", fields={"name": "Before"})
    legal.call("hold.place", candidate_id="A", reason="case")
    client.put_identity("A", purpose="intake", fields={"name": None, "email": "new"})
    assert client.resolve_identity("A", purpose="fill_validation", fields=["name"]) == {
        "fields": {},
        "erasure_generation": 0,
    }
    kept = legal.resolve_identity("A", purpose="legal_request", fields=["name"])["superseded"]
    assert [(value["field"], value["value"]) for value in kept] == [("name", "Before")]
    assert "" not in report(daemon, "A")["identity"]["fields_held"]


def test_repeating_an_approval_erases_no_more(daemon):
    legal = daemon.client("legal")
    daemon.client().create_subject("A", retention_until="2020-01-01")
    fill(daemon, "A")
    first = legal.call("review.approve", candidate_id="A", reason="due", scope="identity")
    assert legal.call("review.approve", candidate_id="A", reason="due") == first
    assert wrapped_keys(daemon, "A").keys() == {"decisions"}
