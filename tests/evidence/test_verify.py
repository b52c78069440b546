"""`verify` names every kind of damage, and raises no false alarm."""

import hashlib
import json
import os
import shutil
import threading

import pytest

from subjectd.evidence import installation
from subjectd.store import keys
from subjectd.testing import TemporaryDaemon
from tests.support import access, paths, run_json


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Subjects A, B and C with five rows each, and in `earlier/` A's files after three."""
    folder = tmp_path_factory.mktemp("v")
    with TemporaryDaemon(folder) as daemon:
        client = daemon.client()
        for index in range(4):
            if index == 2:
                client.flush()
                shutil.copytree(paths(daemon).subjects, folder / "earlier")
            access(client, "A", "B", "C", trace_id=f"t{index}")
    return folder


@pytest.fixture
def copy(original, tmp_path):
    stopped = TemporaryDaemon(shutil.copytree(original, tmp_path / "c"))
    yield stopped
    stopped.close()


def rows(change):
    return lambda p: p.log("A").write_bytes(b"".join(change(p.log("A").read_bytes().splitlines(keepends=True))))


def replace(path_of, old, new):
    def damage(p):
        data = path_of(p).read_bytes()
        assert old in data
        path_of(p).write_bytes(data.replace(old, new, 1))

    return damage


def put_back(*names):
    return lambda p: [shutil.copy(p.data_dir.parent / "earlier" / name, p.subjects) for name in names]


def copy_in(target):
    return lambda p: (shutil.copy(p.log("B"), p.log(target)), shutil.copy(p.manifest("B"), p.manifest(target)))


def log(p):
    return p.log("A")


def manifest(p):
    return p.manifest("A")


def ledger(p):
    return next(p.ledger.iterdir())


DAMAGE = {
    "edited row": (replace(log, b'"t1"', b'"tX"'), ("A", 3, "edited")),
    "respelt row": (replace(log, b'"t1"', b' "t1"'), ("A", 3, "edited")),
    "dropped row": (rows(lambda r: r[:2] + r[3:]), ("A", 3, "dropped")),
    "dropped first row": (rows(lambda r: r[1:]), ("A", 1, "dropped")),
    "reordered rows": (rows(lambda r: [r[0], r[2], r[1], *r[3:]]), ("A", 2, "reordered")),
    "repeated row": (rows(lambda r: [*r, r[-1]]), ("A", 6, "repeated")),
    "cut row": (rows(lambda r: [*r[:-1], r[-1][:-1]]), ("A", 5, "cut")),
    "last row dropped": (rows(lambda r: r[:-1]), ("A", 5, "rolled_back")),
    "emptied log": (rows(lambda r: []), ("A", 1, "rolled_back")),
    "blank line": (rows(lambda r: [*r, b"\n"]), ("A", 6, "edited")),
    "duplicate key": (replace(log, b'"result":', b'"result":"denied","result":'), ("A", 1, "duplicate_key")),
    "edited manifest": (replace(manifest, b"pending_backfill_review", b"given"), ("A", None, "manifest_edited")),
    "edited root": (replace(manifest, b"hmac-sha256:", b""), ("A", None, "manifest_edited")),
    "manifest with a duplicate key": (
        replace(manifest, b'"vertical"', b'"status":"x","vertical"'),
        ("A", None, "duplicate_key"),
    ),
    "manifest that is no JSON": (lambda p: p.manifest("A").write_text(""), ("A", None, "manifest_edited")),
    "deleted log": (lambda p: p.log("A").unlink(), ("A", None, "log_deleted")),
    "deleted manifest": (lambda p: p.manifest("A").unlink(), ("A", None, "manifest_deleted")),
    "deleted subject": (lambda p: (p.log("A").unlink(), p.manifest("A").unlink()), ("A", None, "subject_deleted")),
    "folder for a log": (lambda p: (p.log("A").unlink(), p.log("A").mkdir()), ("A", None, "unreadable")),
    "both rolled back": (put_back("A.json", "A.audit.jsonl"), ("A", 4, "rolled_back")),
    "manifest rolled back": (put_back("A.json"), ("A", None, "rolled_back")),
    "another's files": (copy_in("A"), ("A", 1, "other_subject")),
    "files under a new id": (copy_in("Z"), ("Z", None, "unknown_subject")),
    "edited event": (replace(ledger, b'"tier":"admin"', b'"tier":"legal"'), (None, 3, "edited")),
    "edited consent text": (lambda p: (p.catalog / "templates/v1.txt").write_text("Yes."), (None, None, "edited")),
    "deleted consent text": (lambda p: (p.catalog / "templates/v1.txt").unlink(), (None, None, "file_deleted")),
    "deleted ledger": (lambda p: ledger(p).unlink(), (None, 1, "rolled_back")),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named_and_nothing_else(copy, name):
    damage, expected = DAMAGE[name]
    places = paths(copy)
    damage(places)
    verdict = installation.verify(places, keys.load_macs(places.key_dir))
    found = [(it.subject, it.row, it.kind) for it in verdict.problems]
    assert not verdict.verified
    assert expected in found
    assert {subject for subject, _, _ in found} == {expected[0]}


def test_a_ledger_that_is_rewritten_with_fresh_hashes_fails(copy):
    from subjectd.formats import ledger as chain

    path, head, lines = ledger(paths(copy)), chain.LedgerHead(), []
    for event in map(json.loads, path.read_bytes().replace(b'"tier":"admin"', b'"tier":"legal"').splitlines()):
        line, head = chain.chain(head, event)
        lines.append(line)
    path.write_bytes(b"".join(lines))
    assert [problem["kind"] for problem in run_json(copy, "verify", expect=1)["problems"]] == ["rewritten"]


def test_the_command_names_every_damaged_subject_and_writes_nothing(copy):
    def state():
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in copy.folder.rglob("*") if path.is_file()}

    paths(copy).manifest("C").write_text(json.dumps(json.loads(paths(copy).manifest("C").read_bytes()), indent=2))
    assert run_json(copy, "verify")["rows"] == 15
    for subject in "AB":
        paths(copy).log(subject).unlink()
        paths(copy).manifest(subject).unlink()
    before = state()
    done = copy.run("verify")
    assert done.returncode == 1
    assert [line.split()[1] for line in done.stdout.splitlines() if line.startswith("DAMAGED")] == ["A:", "B:"]
    assert copy.run("verify", "C").returncode == 0
    assert copy.run("verify", "C", "NOBODY").returncode == 1
    assert copy.run("verify", "../C").returncode == 2
    assert state() == before


def test_a_wrong_key_and_an_empty_catalog_never_verify(copy, daemon):
    key = paths(copy).key_dir / "subject_audit.key"
    key.chmod(0o600)
    key.write_bytes(os.urandom(32))
    assert run_json(copy, "verify", expect=1)["problems"][0]["kind"] == "wrong_key"
    assert run_json(daemon, "verify", expect=1)["problems"][0]["kind"] == "empty"


def test_rows_in_the_outbox_of_a_killed_daemon_count_and_nothing_is_written(daemon):
    access(daemon.client(), "A")
    daemon.kill()
    before = {path: path.read_bytes() for path in paths(daemon).state_dir.glob("*.db*")}
    assert run_json(daemon, "verify")["rows"] == 2
    assert {path: path.read_bytes() for path in paths(daemon).state_dir.glob("*.db*")} == before


def test_no_false_alarm_while_the_daemon_writes(daemon):
    client, stop, places = daemon.client(record_timeout=60), threading.Event(), paths(daemon)
    access(client, "HOT")

    def write():
        count = 0
        while not stop.is_set():
            count += 1
            access(client, "HOT", f"NEW-{count % 150}")
            client.set_consent(f"NEW-{count % 150}", scope="general_pii", status="given", version="v1")
            client.append_event("PHI_ACCESSED", resource_type="a", resource_id="b", metadata={"artifact_ref": "c"})
            if count % 3 == 0:
                client.flush()

    writer = threading.Thread(target=write)
    writer.start()
    try:
        verdicts = [installation.verify(places, keys.load_macs(places.key_dir)) for _ in range(60)]
    finally:
        stop.set()
        writer.join()
    assert [verdict.problems for verdict in verdicts if not verdict.verified] == []
    assert verdicts[-1].rows > verdicts[0].rows
