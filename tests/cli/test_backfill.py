"""Backfill through the real command and daemon. All people here are fictional."""

import csv
import fcntl
import json
import os

import pyarrow.parquet as pq
import pytest

from tests.datasets.commands import Operator
from tests.datasets.tables import parquet

STAFF = "id,name,email,role\n1,Ann Marker,ann@example.org,Welder\n2,Bo Lee,bo@example.org,=1+1\n2,Bo Lee,,Driver\n"


@pytest.fixture
def operator(shared_daemon, tmp_path):
    return Operator(shared_daemon, tmp_path)


def test_a_backfill_makes_subjects_and_can_be_repeated(operator):
    source = operator.file(STAFF + ",No Key,,Cook\nA B,Spaced,,Cook\n")
    result = operator.backfill(source, "--safe-columns", "role")
    assert (result["rows"], result["keys"], result["created"], result["missing"]) == (5, 2, 2, 0)
    assert result["unusable_rows"] == {"no_key": [5], "not_an_id": [6]}
    manifest = operator.manifest("2")
    assert manifest["datasets"] == [{"name": operator.name, "key_column": "id", "key_value": "2"}]
    assert (manifest["status"], manifest["safe_views"]) == ("pending_consent", [f"{operator.name}_safe"])
    assert operator.rows("2") == [{"role": "=1+1"}, {"role": "Driver"}]

    again = operator.backfill(source, "--safe-columns", "role")
    assert (again["created"], again["unchanged"], again["files"]) == (0, 2, result["files"])
    assert [copy.stat().st_mode & 0o777 for copy in operator.copies()] == [0o600]
    ledger = "".join(path.read_text() for path in operator.daemon.folder.glob("data/_catalog/ledger/*"))
    assert result["source_sha256"] in ledger

    second = operator.backfill(parquet(operator.folder / "more", {"id": [2.0, 3.0]}), dataset=operator.name + "b")
    assert (second["created"], second["linked"]) == (1, 1)


def test_a_dry_run_writes_nothing_and_prints_no_pii(operator):
    done = operator.attempt(operator.file(STAFF + "Marker X,,,\n"), "--dry-run")
    assert done.returncode == 0
    assert "name (name), email (e-mail address)" in done.stdout and "row 5" in done.stdout
    assert "Marker" not in done.stdout + done.stderr and "@" not in done.stdout + done.stderr
    assert operator.is_untouched()


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (STAFF + "5.54563E+15,Marker,,\n", [], "row 5"),
        (STAFF, ["--safe-columns", "rol"], "nearest names are 'role'"),
        (STAFF, ["--id-prefix", "../"], "--id-prefix"),
        ("id\nmarker@example.org\n", [], "--make-ids"),
        ("id\n078-05-1120\n", [], "--make-ids"),
        (STAFF + "1,Other Marker,,\n", ["--identity-columns", "name"], "row 5"),
    ],
)
def test_bad_input_stops_before_anything_is_written(operator, text, options, cause):
    done = operator.attempt(operator.file(text), *options)
    assert done.returncode == 2 and cause in done.stderr
    assert "marker" not in done.stderr.lower()
    assert operator.is_untouched()


def test_made_ids_keep_the_key_out_of_the_catalog_and_are_found_again(operator):
    options = ("--make-ids", "--safe-columns", "role")
    operator.backfill(operator.file("id,role\nHidden@example.org,Welder\nZoë Hidden,Cook\n"), *options)
    again = operator.backfill(operator.file("id,role\n hidden@EXAMPLE.org,Welder\nZoe\u0308  Hidden,Cook\n"), *options)
    assert (again["created"], again["unchanged"]) == (0, 2)
    roles = {operator.rows(key)[0]["role"]: key for key in operator.subjects()}
    assert set(roles) == {"Welder", "Cook"}
    operator.erase(roles["Welder"])
    assert operator.backfill(operator.file("id,role\nhidden@example.org,x\nZoë Hidden,y\n"), *options)["erased"] == 1
    assert operator.stored("role") == ["y"]
    assert not operator.files_holding(b"idden")


def test_identity_columns_leave_the_table(operator):
    source, stripped = operator.file(STAFF), operator.folder / "stripped.csv"
    result = operator.backfill(source, "--identity-columns", "NAME,email=work_email", "--stripped-copy", stripped)
    assert result["values"] == result["values_stored"] == 4
    resolved = operator.daemon.client().call(
        "identity.resolve", candidate_id=operator.id("1"), purpose="fill_validation", fields=["name"]
    )
    assert resolved["fields"] == {"name": "Ann Marker"}
    cells = list(csv.reader(stripped.read_text("utf-8-sig").splitlines()))
    assert cells == [["id", "role"], ["1", "Welder"], ["2", "'=1+1"], ["2", "Driver"]]
    operator.backfill(source)
    assert [pq.read_schema(copy).names for copy in operator.copies()] == [["id", "role"]]
    assert not operator.files_holding(b"Ann Marker")


def test_values_that_consent_forbids_fail_the_check(operator):
    stripped = operator.folder / "stripped.parquet"
    source = operator.file("id,fingerprint\n1,abc\n")
    done = operator.attempt(source, "--identity-columns", "fingerprint", "--stripped-copy", stripped)
    assert done.returncode == 1 and "consent" in done.stderr
    assert not stripped.exists()


def test_an_erased_person_does_not_come_back(operator):
    source = operator.file(STAFF)
    operator.backfill(source)
    assert source.name in json.dumps(operator.erase("1"))
    assert operator.command("dataset", "compact", operator.name)["rows_removed"] == 1
    assert operator.stored("id") == ["2", "2"]

    assert operator.backfill(source)["erased"] == 1
    assert operator.stored("id") == ["2", "2"]
    assert operator.manifest("1")["status"] == "erased"
    for table, prefix in ((source, "other-"), (parquet(operator.folder / "p", {"id": [1, 2]}), operator.id(""))):
        result = operator.backfill(table, "--id-prefix", prefix, dataset=f"{operator.name}.{table.name}")
        assert (result["erased"], result["missing"]) == (1, 0)
        assert "1" not in map(str, pq.read_table(result["files"][0])["id"].to_pylist())


def test_a_newer_export_drops_no_row_unasked_and_none_under_a_hold(operator):
    operator.backfill(operator.file(STAFF), "--safe-columns", "role")
    shorter = operator.file("id,name,email,role\n1,Ann Marker,ann@example.org,Welder\n3,Cy,,Cook\n")
    assert "lacks 2 of the rows" in operator.attempt(shorter).stderr
    assert "--id-prefix" in operator.attempt(shorter, "--replace", "--id-prefix", "x").stderr

    legal = operator.daemon.client("legal")
    for key in "12":
        legal.call("hold.place", candidate_id=operator.id(key), reason="case-1")
    refused = operator.attempt(shorter, "--replace")
    assert refused.returncode == 1 and "legal hold" in refused.stderr
    assert operator.stored("id") == ["1", "2", "2"]
    legal.call("hold.lift", candidate_id=operator.id("2"), reason="case-1")
    assert operator.backfill(shorter, "--replace")["created"] == 1
    assert operator.stored("id") == ["1", "3"]


def test_an_interrupted_backfill_resumes_and_its_leftovers_go(operator):
    source = operator.file(STAFF)
    operator.command("dataset", "register", source, "--dataset", operator.name, "--key-column", "id")
    first = {"candidate_id": operator.id("1"), "key_value": "1"}
    operator.daemon.client("admin").call("backfill.batch", dataset=operator.name, keys=[first])
    left, busy = (parquet(operator.home / f"import-{digit * 16}/part", {"id": [1]}) for digit in "01")
    lock = os.open(busy.parent, os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    assert operator.backfill(source, "--dry-run")["to_do"] == 1
    result = operator.backfill(source)
    os.close(lock)
    assert (result["created"], result["unchanged"]) == (1, 1)
    assert busy.exists() and not left.exists()


def test_a_moved_file_is_reported_and_mended_by_importing_again(operator):
    source = parquet(operator.folder / "t", {"id": [1], "role": ["Cook"]})
    operator.backfill(source, "--safe-columns", "role")
    (copy,) = operator.copies()
    assert copy.read_bytes() == source.read_bytes()
    copy.unlink()
    assert "moved" in operator.section("1")["problem"]
    operator.backfill(source)
    assert operator.rows("1") == [{"role": "Cook"}]
