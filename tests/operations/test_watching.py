"""Doctor, metrics and the background verifier."""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from subjectd.config import settings
from subjectd.protocol.errors import Forbidden
from subjectd.services import doctor, offline, verifier
from subjectd.store import keys, rotation
from subjectd.testing import TemporaryDaemon
from tests.operations.steps import contents, edit, populate, quarantined
from tests.support import access, events, paths, report, run_json, wait_for

AT_ONCE = "[verifier]\nstart_after_seconds = 0\nduty = 1\n"


def examined(daemon, days=0):
    results = doctor.examine(settings.load(daemon.config_file), datetime.now(UTC) + timedelta(days))
    return {result.check: result for result in sorted(results, key=lambda it: ("ok", "warn", "fail").index(it.level))}


def test_doctor_finds_each_fault_and_says_how_to_mend_it(clocked, tmp_path):
    places = paths(clocked)
    populate(clocked)
    checks = {it["check"]: it["level"] for it in run_json(clocked, "doctor", "--strict", expect=1)["checks"]}
    assert (checks["backup"], checks["anchor"], checks["modes"], checks["keys"]) == ("warn", "warn", "ok", "ok")
    run_json(clocked, "backup", "--data", tmp_path / "d", "--keys", tmp_path / "k", "--keyring", tmp_path / "r")
    run_json(clocked, "seal", "--anchor-dir", tmp_path / "anchors")
    assert [examined(clocked, days)[it].level for days in (0, 3) for it in ("backup", "anchor")] == [
        *("ok", "ok", "warn", "warn")
    ]
    assert examined(clocked, -1)["clock"].level == "fail"
    edit(places.log("A"))
    report(clocked, "A")
    clocked.stop()

    before = contents(clocked.folder)
    assert "(A)" in examined(clocked)["quarantine"].finding
    assert contents(clocked.folder) == before
    (places.key_dir / "admin.token").chmod(0o644)
    assert os.system(examined(clocked)["modes"].mend.removeprefix("Run: ")) == 0
    assert examined(clocked)["modes"].level == "ok"
    rotation.install(places.key_dir, keys.MASTER_KEY, rotation.announce(places.key_dir, keys.MASTER_KEY))
    assert "key rotate master" in examined(clocked)["keys"].mend
    rotation.install(places.key_dir, keys.HMAC_KEY, b"x" * 32)
    assert "wrong key" in examined(clocked)["keys"].mend
    places.heads_db.write_bytes(b"garbage" * 999)
    assert "subjectd rebuild" in examined(clocked)["databases"].mend
    assert not run_json(clocked, "doctor", expect=1)["ok"]


@pytest.mark.parametrize(
    ("free_mib", "inodes", "free_inodes", "level"),
    [
        (5000, 10**6, 10**6, "ok"),
        (5000, 0, 0, "ok"),
        (900, 0, 0, "warn"),
        (5000, 10**6, 9000, "warn"),
        (100, 0, 0, "fail"),
        (5000, 10**6, 10, "fail"),
    ],
)
def test_room_on_a_disk_of_10000_mib(free_mib, inodes, free_inodes, level):
    disk = os.statvfs_result((1 << 20, 1 << 20, 10_000, free_mib, free_mib, inodes, free_inodes, free_inodes, 0, 255))
    assert doctor.judge_disk(Path("data"), disk)[0] == level


def samples(text):
    found = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {(sample.name.removeprefix("subjectd_"), *sample.labels.values()): sample.value for sample in found}


def test_metrics_count_what_happened_and_name_no_subject():
    with TemporaryDaemon(config='[metrics]\ntextfile = "subjectd.prom"\nevery_seconds = 0.1') as daemon:
        client, file = daemon.client(), daemon.folder / "subjectd.prom"
        access(client, "SECRET-1", "SECRET-2")
        late = {"kind": "k", "purpose": "p", "fields": [], "occurred_at": "2026-01-01T00:00:00Z"}
        client.call("access.record", candidate_ids=["SECRET-2"], **late)
        with pytest.raises(Forbidden):
            client.call("metrics")
        client.flush()
        edit(paths(daemon).log("SECRET-1"))
        report(daemon, "SECRET-1")
        text = daemon.run("metrics").stdout
        found = samples(text)
        assert "SECRET" not in text
        assert (found["rows_total",], found["request_seconds_count", "access.record"], found["subjects",]) == (6, 2, 2)
        ones = ("spooled_records_total", "open_gaps", "failed_verifications_total", "quarantined_subjects")
        assert [found[name,] for name in ones] == [1] * 4
        assert (found["refusals_total", "forbidden"], found["healthy",]) == (1, 0)
        wait_for(lambda: file.exists() and samples(file.read_text())["quarantined_subjects",] == 1)
        assert file.stat().st_mode & 0o777 == 0o644
        assert {"name": "subjectd_subjects", "labels": {}, "value": 2} in run_json(daemon, "metrics")["metrics"]


def test_the_background_verifier_goes_on_where_it_was_and_reports_damage(daemon):
    places = paths(daemon)
    access(daemon.client(), *(f"S{number:03}" for number in range(250)))
    assert daemon.client("admin").call("status")["last_verified_at"] is None
    daemon.stop()
    with offline.opened(places) as store:
        change = store.change()
        change.put(verifier.PASSES, "pass", verifier.Pass(after="S009"))
        store.stage(change)
    for subject in ("S009", "S010", "S249"):
        edit(places.log(subject))
    edit(next(places.ledger.iterdir()), b"installation.created", b"installation.creates")
    places.manifest("STRAY").write_text("{}")
    daemon.config_file.write_text(daemon.config_file.read_text() + AT_ONCE)
    daemon.start()
    admin = daemon.client("admin")
    wait_for(lambda: admin.call("status")["last_verified_at"])
    assert quarantined(daemon) == {"S010", "S249"}
    assert events(daemon, "ledger.damaged")
    logged = [json.loads(line) for line in daemon.log_file.read_text().splitlines() if "found damage" in line]
    assert {(it["level"], it["subject"] or it["part"]) for it in logged} == {
        ("error", place) for place in ("S010", "S249", "ledger", "catalog")
    }
    daemon.stop()
    daemon.config_file.write_text(daemon.config_file.read_text() + "every_hours = 0\n")
    daemon.start()
    wait_for(lambda: "S009" in quarantined(daemon))
