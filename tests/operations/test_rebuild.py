import shutil

import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from subjectd.config import settings
from subjectd.formats.challenge import Challenge
from subjectd.formats.signing import sign_bytes
from subjectd.protocol.errors import Conflict, ConsentError, Erased, Forbidden, Held, Tampered, Unauthenticated
from subjectd.services import tokens
from subjectd.services.rebuild import rebuild
from subjectd.store import keys, retired, rotation
from subjectd.store.store import Store
from tests.operations.steps import (
    NAME,
    contents,
    cut_last_row,
    damaged,
    edit,
    name_of,
    populate,
    quarantined,
    query,
    remove_database,
)
from tests.support import access, events, paths, report, run_json


def run(daemon, **options):
    return rebuild(settings.load(daemon.config_file), **options)


def leave_in_outbox(places, *subjects):
    """Commit a row for each, as a daemon that is killed before it applies them."""
    with Store(places, keys.load(places.key_dir)) as store:
        for subject in subjects:
            change = store.change()
            change.append(subject, change.row("lookup", "unsettled"))
            change.event("audit.gap_reviewed", "gap", subject)
            store.stage(change)
            store.commit()


def zero_pages(path):
    data = path.read_bytes()
    path.write_bytes(data[:8192] + bytes(len(data) - 8192))


BREAKS = {
    "missing": lambda path, old: remove_database(path),
    "empty": lambda path, old: path.write_bytes(b""),
    "garbage": lambda path, old: path.write_bytes(b"garbage" * 999),
    "zeroed": lambda path, old: zero_pages(path),
    "stale": lambda path, old: path.write_bytes(old),
}


@pytest.mark.parametrize("how", BREAKS)
def test_the_index_is_rebuilt_without_losing_an_acknowledged_row(clocked, how):
    places = paths(clocked)
    populate(clocked)
    clocked.stop()
    old = places.heads_db.read_bytes()
    clocked.start()
    clocked.client().set_consent("A", scope="general_pii", status="withdrawn")
    access(clocked.client(), "A", "NEW")
    clocked.stop()
    leave_in_outbox(places, "A", "B", "A")
    BREAKS[how](places.heads_db, old)
    result = run(clocked)
    assert (result.subjects, result.problems, result.state_rebuilt) == (4, [], False)
    clocked.start()
    access(clocked.client(), "A")
    assert [row["accessor"]["purpose"] for row in clocked.rows("A")[-4:]] == ["fill", "unsettled", "unsettled", "fill"]
    assert name_of(clocked, "B") == f"{NAME} B"
    assert len(events(clocked, "recovery.rebuilt")) == 1
    assert not damaged(clocked) and not events(clocked, "recovery.bytes_kept") + events(clocked, "ledger.damaged")


def test_after_a_kill_under_load(daemon):
    client = daemon.client()
    for number in range(300):
        access(client, "HOT", f"S{number % 40}")
        if number == 150:
            client.flush()
    daemon.kill()
    remove_database(paths(daemon).heads_db)
    refused = daemon.run("serve")
    assert refused.returncode == 1 and "subjectd rebuild" in refused.stderr
    assert run_json(daemon, "rebuild")["subjects"] == 41
    assert len(daemon.rows("HOT")) == 301


@pytest.mark.parametrize("index_lost", [False, True])
def test_damage_is_not_laundered(clocked, index_lost):
    places = paths(clocked)
    populate(clocked, "ABCDEFG")
    clocked.client("admin").call("seal.run")
    clocked.stop()
    if not index_lost:
        remove_database(places.state_dir / "seals.db")  # So that each witness is tested alone.
    edit(places.log("A"))
    edit(places.manifest("B"), b"pending_first_contact", b"given")
    cut_last_row(places, "C")
    places.log("D").unlink()
    places.manifest("D").unlink()
    places.log("E").write_bytes(places.log("E").read_bytes()[:-20])
    places.log("F").unlink()
    before = contents(places.subjects)
    if index_lost:
        remove_database(places.heads_db)
    for _ in range(2):
        result = run(clocked)
        assert {found.subject for found in result.problems} == set("ABCDEF")
    assert result.stand_ins == (list("BD") if index_lost else [])
    assert contents(places.subjects) == before
    clocked.start()
    assert quarantined(clocked) == set("ABCDEF")
    access(clocked.client(), *"ABCDEFG")
    legal = clocked.client("legal")
    lost = [legal.call("quarantine.release", candidate_id=it, reason="test")["rows_lost"] for it in "ABCDEF"]
    assert lost == [1, 0, 1, 4, 1, 4]
    assert not damaged(clocked)
    assert legal.get_subject("B")["consent"]["general_pii"]["status"] != "given"
    if index_lost:
        with pytest.raises(ConsentError):
            name_of(clocked, "B")


def test_parked_rows_survive_and_a_manifest_from_a_backup_ends_a_stand_in(clocked):
    places = paths(clocked)
    populate(clocked)
    sound = places.manifest("B").read_bytes()
    edit(places.manifest("B"), b"pending_first_contact", b"given")
    places.log("A").write_bytes(places.log("A").read_bytes()[:-20])
    access(clocked.client(), "A", "B", purpose="parked")
    assert clocked.client().flush() == 2
    clocked.stop()
    leave_in_outbox(places, "A", "B")
    remove_database(places.heads_db)
    assert run(clocked).stand_ins == ["B"]
    places.manifest("B").write_bytes(sound)
    assert run(clocked).stand_ins == []
    clocked.start()
    assert clocked.client().flush() == 4
    for subject in "AB":
        clocked.client("legal").call("quarantine.release", candidate_id=subject, reason="test")
        assert [row["accessor"]["purpose"] for row in clocked.rows(subject)[-3:]] == ["parked", "unsettled", "test"]
    assert name_of(clocked, "B") == f"{NAME} B"
    assert not damaged(clocked)


@pytest.mark.parametrize("how", ["zeroed", "stale", "folder"])
def test_the_state_is_rebuilt_from_the_files(clocked, how):
    places = paths(clocked)
    populate(clocked)
    clocked.stop()
    leave_in_outbox(places, "A")
    old = places.state_db.read_bytes()
    clocked.start()
    legal, admin, old_token = clocked.client("legal"), clocked.client("admin"), clocked.token_file().read_text().strip()
    access(clocked.client(), "A")
    legal.call("subject.erase", candidate_id="C", reason="request")
    legal.call("hold.place", group="job-1", reason="case-1")
    legal.call("hold.place", candidate_id="B", reason="case-2")
    legal.call("hold.lift", candidate_id="B", reason="case-2")
    admin.call("purpose.revoke", name="intake")
    rotation.install(places.key_dir, keys.HMAC_KEY, rotation.announce(places.key_dir, keys.HMAC_KEY))
    admin.call("key.reload")
    clocked.now = clocked.now.replace(year=clocked.now.year + 1, day=1)
    admin.call("token.rotate", name="gateway", sha256=tokens.digest("a new secret"))
    retired.replace_secret(clocked.token_file(), b"a new secret")
    purposes, holds, rows = admin.call("purpose.list"), legal.call("hold.list"), clocked.rows("A")
    clocked.stop()
    shutil.rmtree(places.state_dir) if how == "folder" else BREAKS[how](places.state_db, old)

    result = run(clocked)
    assert (result.state_rebuilt, result.problems) == (True, [])
    assert result.events_from_files and any("restore a backup" in note for note in result.notes)
    clocked.start()
    legal, admin = clocked.client("legal"), clocked.client("admin")
    by_name = {"key": lambda purpose: purpose["name"]}
    assert sorted(admin.call("purpose.list")["purposes"], **by_name) == sorted(purposes["purposes"], **by_name)
    assert (legal.call("hold.list"), clocked.rows("A")) == (holds, rows)
    with pytest.raises(Held):
        legal.call("subject.erase", candidate_id="A", reason="request")
    with pytest.raises(Erased):
        name_of(clocked, "C")
    with pytest.raises(Unauthenticated):
        type(admin)(token=old_token, socket_path=clocked.socket_path).flush()
    assert name_of(clocked, "A") == (f"{NAME} A" if how == "stale" else None)
    assert len(report(clocked, "A")["decisions"]) == 1
    assert len(events(clocked, "privacy.user.forgotten")) == len(events(clocked, "key.rotated")) == 1
    assert not damaged(clocked)


def test_datasets_views_and_tombstones_come_back(clocked, tmp_path):
    places = paths(clocked)
    (tmp_path / "w.csv").write_text("id,skill\nA,welding\nB,baking\n")
    run_json(clocked, "backfill", tmp_path / "w.csv", "--dataset", "w", "--key-column", "id", "--safe-columns", "skill")
    clocked.client("legal").call("subject.erase", candidate_id="B", reason="request")
    clocked.stop()
    shutil.rmtree(places.state_dir)
    places.erasure_list.unlink()
    (places.key_dir / "legal_audit.token").unlink()
    assert any("new secret" in note for note in run(clocked).notes)
    clocked.start()
    assert report(clocked, "A")["datasets"]["w"]["rows"] == [{"skill": "welding"}]
    assert report(clocked, "B")["erased"]["erasures"][0]["reason"] == "request"
    assert query(places.state_db, "SELECT * FROM tombstones") == [("w", "B", "B")]


@pytest.mark.parametrize("how", ["cut", "edited"])
def test_a_damaged_ledger_still_fails_when_the_state_is_lost_too(clocked, how):
    places = paths(clocked)
    populate(clocked)
    clocked.stop()
    (file,) = places.ledger.iterdir()
    *kept, last = file.read_bytes().splitlines(keepends=True)
    file.write_bytes(b"".join(kept) + (last.replace(b"default", b"another") if how == "edited" else b""))
    remove_database(places.state_db)
    assert {found.part for found in run(clocked).problems} == {"ledger"}
    clocked.start()
    assert clocked.client("admin").call("ledger.query")["events"]
    assert damaged(clocked) == {"ledger"}


def test_it_refuses_a_wrong_key_a_lost_keyring_and_a_lost_catalog(clocked):
    places = paths(clocked)
    populate(clocked)
    clocked.stop()
    right = keys.read_secret(places.key_dir / keys.HMAC_KEY)
    shutil.rmtree(places.state_dir)
    rotation.install(places.key_dir, keys.HMAC_KEY, b"x" * 32)
    with pytest.raises(Conflict, match="wrong key"):
        run(clocked)
    assert not any(places.state_dir.iterdir())
    rotation.install(places.key_dir, keys.HMAC_KEY, right)
    places.catalog.rename(places.data_dir / "away")
    with pytest.raises(Conflict, match="nothing to rebuild from"):
        run(clocked)
    (places.data_dir / "away").rename(places.catalog)
    places.keyring_db.write_bytes(b"garbage" * 999)
    with pytest.raises(Tampered, match="new-keyring"):
        run(clocked)
    assert run(clocked, new_keyring=True).problems == []
    clocked.start()
    assert report(clocked, "A")["counts"]["decisions_unreadable"] == 1


def test_two_person_access_stays_on(clocked):
    people, legal = [Ed25519PrivateKey.generate() for _ in range(2)], clocked.client("legal")
    operator, counsel = (key.public_key().public_bytes_raw().hex() for key in people)
    issued = legal.call("legal.challenge", terms={"action": "enable", "operator_key": operator, "counsel_key": counsel})
    message = msgspec.convert(issued, Challenge).message()
    legal.call("legal.submit", nonce=issued["nonce"], signatures=[sign_bytes(key, message) for key in people])
    clocked.stop()
    remove_database(paths(clocked).state_db)
    run(clocked)
    clocked.start()
    assert clocked.client("admin").call("legal.status")["keys"] == {"operator": operator, "counsel": counsel}
    with pytest.raises(Forbidden):
        clocked.client("legal").call("hold.list")
