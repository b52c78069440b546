import shutil
import sqlite3
import threading
from contextlib import closing
from datetime import timedelta

import pytest

from subjectd.formats import checkpoint
from subjectd.protocol.errors import Conflict, Tampered
from subjectd.store import seals
from subjectd.testing import TemporaryDaemon
from tests.seals.insider import anchor, check, problems, rewrite, seal_afresh, seal_now
from tests.support import ClockedDaemon, access, paths, report, run_json, wait_for


def latest(daemon):
    return (daemon.client("admin").call("seal.list")["checkpoints"] or [None])[-1]


def test_a_seal_adds_a_leaf_for_each_changed_subject_only(daemon, tmp_path):
    access(daemon.client(), *(f"S{n}" for n in range(1200)))
    first = seal_now(daemon)
    assert (first["sealed"], first["size"]) == (1200, 1202)  # Two rounds.
    access(daemon.client(), "S7", "NEW")
    second = seal_now(daemon)
    assert (second["sealed"], second["size"]) == (2, 1205)
    assert seal_now(daemon) == {**second, "sealed": 0}
    assert check(daemon, report(daemon, "S7", since=first["checkpoint"]), first["checkpoint"]).verified
    anchor(daemon, tmp_path)
    assert not problems(daemon, tmp_path)


def test_the_daemon_seals_hourly_and_after_a_legal_action(clocked):
    access(clocked.client(), "A")
    assert clocked.client("admin").call("status")["last_seal_at"] is None
    clocked.now += timedelta(hours=1)
    hourly = wait_for(lambda: latest(clocked))
    assert clocked.client("admin").call("status")["last_seal_at"] == clocked.now.strftime("%Y-%m-%dT%H:%M:%SZ")
    clocked.client("legal").call("hold.place", candidate_id="A", reason="case-1")
    wait_for(lambda: latest(clocked) != hourly)
    assert checkpoint.parse(latest(clocked)).size == 4


def test_reports_and_verification_hold_while_rows_arrive(daemon, tmp_path):
    client, done = daemon.client(), threading.Event()
    access(client, "A", "B")
    kept = anchor(daemon, tmp_path)

    def write():
        while not done.wait(0.002):
            access(client, "A", "B")

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(5):
            assert check(daemon, report(daemon, "A", since=kept), kept).verified
            assert not problems(daemon) and not problems(daemon, tmp_path)
    finally:
        done.set()
        writer.join()


def test_changes_are_found_after_the_index_counts_from_zero_again(daemon):
    access(daemon.client(), "B")
    seal_now(daemon)
    access(daemon.client(), "A")
    daemon.stop()
    with closing(sqlite3.connect(paths(daemon).heads_db)) as index, index:
        index.execute("UPDATE heads SET seq = 0")
    daemon.start()
    access(daemon.client(), "B")
    assert seal_now(daemon)["sealed"] == 2


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """An installation and its anchors, and a copy from before the last rows."""
    base = tmp_path_factory.mktemp("original")
    with ClockedDaemon(base / "now") as daemon:
        access(daemon.client(), "A", "B")
        anchor(daemon, base / "anchors")
        daemon.stop()
        shutil.copytree(base / "now", base / "earlier")
        daemon.start()
        for _ in range(2):
            access(daemon.client(), "A", "B")
        kept = anchor(daemon, base / "anchors")
    return base, kept


@pytest.fixture
def copy(original, tmp_path):
    """A stopped copy, with `anchors` and the `kept` checkpoint."""
    base, kept = original
    shutil.copytree(base, tmp_path, dirs_exist_ok=True)
    daemon = TemporaryDaemon(tmp_path / "now")
    daemon.anchors, daemon.kept = tmp_path / "anchors", kept
    yield daemon
    daemon.close()


def drop_last(rows):
    return rows[:-1]


def alter(rows):
    return [*rows[:-1], {**rows[-1], "result": "denied"}]


def restore(daemon):
    shutil.rmtree(daemon.folder)
    (daemon.folder.parent / "earlier").rename(daemon.folder)


def restore_and_go_on(daemon):
    restore(daemon)
    daemon.start()
    for _ in range(3):
        access(daemon.client(), "A", "B")
        seal_now(daemon)
    daemon.stop()


def begin_again(edit):
    def attack(daemon):
        rewrite(daemon, "A", edit)
        seals.path(paths(daemon)).unlink()

    return attack


@pytest.mark.parametrize(
    "attack",
    [restore, restore_and_go_on, begin_again(drop_last), begin_again(alter)],
    ids=["restore", "restore and go on", "truncate", "rewrite"],
)
def test_anchors_catch_a_replaced_installation(copy, attack):
    assert not problems(copy, copy.anchors)
    attack(copy)
    copy.start()
    seal_now(copy)
    assert not problems(copy)
    assert problems(copy, copy.anchors) == {("seals", "anchor_mismatch")}
    with pytest.raises(Conflict, match="do not extend"):
        report(copy, "A", since=copy.kept)
    document = report(copy, "A")
    assert check(copy, document).verified and not check(copy, document, copy.kept).verified


@pytest.mark.parametrize(("edit", "second_slot"), [(drop_last, False), (alter, False), (alter, True)])
def test_anchors_catch_one_log_sealed_afresh(copy, edit, second_slot):
    rewrite(copy, "A", edit)
    seal_afresh(copy, "A", second_slot=second_slot)
    assert not problems(copy)
    slots = {("seals", "slots_mismatch")} if second_slot else set()
    assert problems(copy, copy.anchors) == {("A", "seal_mismatch")} | slots
    copy.start()
    assert not check(copy, report(copy, "A", since=copy.kept), copy.kept).verified
    assert second_slot or check(copy, report(copy, "B", since=copy.kept), copy.kept).verified


def test_anchors_catch_a_subject_removed_without_trace(copy):
    where = paths(copy)
    where.log("A").unlink()
    where.manifest("A").unlink()
    for path, statement in (
        (where.heads_db, "DELETE FROM heads WHERE id = 'A'"),
        (seals.path(where), "DELETE FROM slots WHERE subject = 'A'"),
    ):
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute(statement)
    assert not problems(copy)
    assert problems(copy, copy.anchors) == {("A", "unknown_subject")}


def test_seals_catch_a_ledger_cut_together_with_its_index(copy):
    where = paths(copy)
    (file,) = where.ledger.iterdir()
    file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:-1]))
    with closing(sqlite3.connect(where.heads_db)) as index, index:
        index.execute("UPDATE settled SET events = events - 1")
    assert problems(copy) == problems(copy, copy.anchors) == {("ledger", "seal_mismatch")}


def test_a_rewritten_log_is_never_sealed_over_and_a_release_does_not_launder_it(copy):
    rewrite(copy, "A", alter)
    assert problems(copy) == {("A", "seal_mismatch")}
    copy.start()
    access(copy.client(), "A", "B")
    result = run_json(copy, "seal", expect=1)
    assert (result["sealed"], [it["candidate_id"] for it in result["not_sealed"]]) == (1, ["A"])
    document = report(copy, "A", since=copy.kept)
    assert (document["chain_verification"]["verified"], document["proof"]) == (False, None)

    copy.client("legal").call("quarantine.release", candidate_id="A", reason="incident-1")
    after = anchor(copy, copy.anchors)
    document = report(copy, "A", since=copy.kept)
    assert not problems(copy)
    assert problems(copy, copy.anchors) == problems(copy, copy.anchors, ["0" * 64]) == {("A", "seal_mismatch")}
    (problem,) = check(copy, document, copy.kept).problems
    digest = problem.rpartition("--accept-incident ")[2]
    accepted = run_json(copy, "verify", "--anchors", copy.anchors, "--accept-incident", digest)
    assert "accepted" in {it["kind"] for it in accepted["incidents"]}
    outcome = check(copy, document, copy.kept, [digest])
    assert outcome.verified and "CHANGED" in outcome.on_signature_alone[-1]

    # Accepting that incident excuses nothing that was sealed after it.
    later = anchor(copy, copy.anchors)
    assert check(copy, report(copy, "A", since=after), after).verified
    copy.stop()
    rewrite(copy, "A", lambda rows: rows[:-2])
    seal_afresh(copy, "A")
    assert problems(copy, copy.anchors, [digest]) == {("A", "seal_mismatch")}
    copy.start()
    assert not check(copy, report(copy, "A", since=later), later, [digest]).verified


def test_damaged_seals_are_not_built_upon(copy):
    with closing(sqlite3.connect(seals.path(paths(copy)))) as connection, connection:
        connection.execute("UPDATE leaf_nodes SET hash = zeroblob(32)")
    copy.start()
    with pytest.raises(Tampered, match=r"seals\.db is damaged"):
        seal_now(copy)
    access(copy.client(), "A")


def test_a_folder_without_usable_anchors_fails_and_verifying_writes_nothing(copy, tmp_path):
    def snapshot():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = snapshot()
    assert run_json(copy, "verify", "--anchors", copy.anchors)["anchors"] == 2
    assert snapshot() == before
    (tmp_path / "empty").mkdir()
    forged = copy.kept.replace("\n6\n", "\n3\n")
    (copy.anchors / "forged").write_text(forged)
    for folder, why in (
        (tmp_path / "empty", "is empty"),
        (tmp_path / "none", "cannot be read"),
        (copy.anchors, "not signed"),
    ):
        (problem,) = run_json(copy, "verify", "--anchors", folder, expect=1)["problems"]
        assert why in problem["detail"]


def test_anchors_are_written_once_and_a_fork_is_named(copy):
    restore(copy)
    copy.start()
    before = {path: path.read_bytes() for path in copy.anchors.iterdir()}
    access(copy.client(), "A", "B", kind="other")
    result = run_json(copy, "seal", "--anchor-dir", copy.anchors, expect=1)
    assert result["anchored"] == 1 and "not a checkpoint of these seals" in result["problems"][0]
    assert all(path.read_bytes() == data for path, data in before.items())
    assert copy.client("admin").call("status")["last_anchor_at"] is None
