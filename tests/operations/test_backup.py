import os
import shutil
import threading
import tomllib
from datetime import UTC, datetime, timedelta

import pytest

from subjectd.config import settings
from subjectd.protocol.errors import Conflict, Erased, Invalid, Tampered, Unauthenticated
from subjectd.services import backup, restore, setup
from subjectd.store import copies, keys
from subjectd.store.copies import Destinations
from tests.operations.steps import NAME, contents, damaged, edit, name_of, populate, quarantined, query
from tests.support import ClockedDaemon, access, events, files_holding, paths, report, run_json


@pytest.fixture
def to(tmp_path):
    return Destinations(tmp_path / "d", tmp_path / "k", tmp_path / "r")


def flags(to):
    return "--data", to.data, "--keys", to.keys, "--keyring", to.keyring


def make(daemon, to, days=0):
    return backup.make(settings.load(daemon.config_file), to, lambda: datetime.now(UTC) + timedelta(days))


def restored(to, target, name=None, **options):
    """Onto a new installation, as the package makes one."""
    return restore.restore(restore.choose(to, name), paths(target), **options)


@pytest.fixture
def target():
    fresh = ClockedDaemon()
    yield fresh
    fresh.close()


def test_a_restore_onto_an_empty_folder_gives_the_same_report(clocked, to, tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("r"), to.data.parent / "workers.csv"
    table.write_text("id,skill\nA,welding\nB,baking\n")
    populate(clocked)
    run_json(clocked, "backfill", table, "--dataset", "workers", "--key-column", "id", "--safe-columns", "skill")
    end = clocked.now.isoformat()
    clocked.now += timedelta(seconds=1)
    made = run_json(clocked, "backup", *flags(to))
    before = report(clocked, "A", end=end)
    assert (made["verified"], made["subjects"]) == (True, 3)
    assert events(clocked, "backup.completed")[0]["resource_id"] == made["name"]
    assert clocked.client("admin").call("status")["last_backup_at"]
    loaded = keys.load(paths(clocked).key_dir)
    wrapped = query(paths(clocked).keyring_db, "SELECT wrapped FROM keys")[0][0]
    for secret in (loaded.macs[0].secret, loaded.master, b"PRIVATE KEY", clocked.token_file().read_bytes()):
        assert files_holding(to.keys, secret)
        assert not files_holding(to.data, secret) + files_holding(to.keyring, secret)
    assert files_holding(to.keyring, wrapped) and not files_holding(to.data, wrapped) + files_holding(to.keys, wrapped)

    run_json(clocked, "restore", *flags(to), "--into", folder)
    with ClockedDaemon(folder, now=clocked.now) as again:
        after = report(again, "A", end=end)
        assert len(events(again, "backup.restored")) == 1
        assert not damaged(again)
    assert before["datasets"]["workers"]["rows"] == [{"skill": "welding"}] and before["decisions"]
    for section in ("manifest", "identity", "datasets", "audit_log_window", "decisions", "access_summary", "counts"):
        if section == "manifest":  # A report's own row moves the root.
            del before[section]["audit_log_chain_root"], after[section]["audit_log_chain_root"]
        assert after[section] == before[section]


def test_backups_under_load_verify_and_hold_what_was_acknowledged(daemon, to, target):
    done, acknowledged = threading.Event(), []

    def write():
        client = daemon.client()
        while not done.is_set():
            subject = f"S{len(acknowledged) % 150}"
            access(client, subject, "HOT")
            client.put_identity(subject, purpose="intake", fields={"name": f"{NAME} {len(acknowledged)}"})
            client.update_subject("HOT", lawful_basis=f"basis-{len(acknowledged)}")
            acknowledged.append(subject)
            if len(acknowledged) % 20 == 0:
                client.flush()
            done.wait(0.002)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(6):
            done.wait(0.1)
            before = len(acknowledged)
            assert make(daemon, to)[0].problems == []
    finally:
        done.set()
        writer.join()
    restored(to, target)
    target.start()
    assert sum(row["accessor"]["kind"] == "lookup" for row in target.rows("HOT")) >= before > 0
    assert name_of(target, acknowledged[before - 1]).startswith(NAME)
    assert not damaged(target)


def test_an_old_backup_undoes_no_erasure_and_no_rotation(clocked, to, target):
    populate(clocked)
    first, old_token = make(clocked, to)[0].name, clocked.token_file().read_text().strip()
    clocked.client("legal").call("subject.erase", candidate_id="B", reason="request")
    for command in (("key", "rotate", "hmac"), ("key", "rotate", "master"), ("token", "rotate", "gateway")):
        run_json(clocked, *command)
    make(clocked, to)
    clocked.client("legal").call("subject.erase", candidate_id="C", reason="request")

    chosen = restore.choose(to, first, keyring_name=first)
    result = restore.restore(chosen, paths(target), [paths(clocked).erasure_list])
    assert result.erasures_to_repeat == 2
    assert (paths(target).key_dir / os.path.basename(result.set_aside[0]) / "master.key").exists()
    target.start()
    assert name_of(target, "A") == f"{NAME} A"
    assert target.rows("A")[-1]["key_id"] == "k2"
    for subject in "BC":
        with pytest.raises(Erased):
            name_of(target, subject)
    assert query(paths(target).keyring_db, "SELECT DISTINCT subject FROM keys WHERE wrapped > zeroblob(60)") == [("A",)]
    with pytest.raises(Unauthenticated):
        type(target.client())(token=old_token, socket_path=target.socket_path).flush()
    assert not damaged(target)


def test_keys_and_a_keyring_that_outlived_the_data_are_kept(clocked, to):
    places = paths(clocked)
    populate(clocked)
    make(clocked, to)
    clocked.client("legal").call("subject.erase", candidate_id="B", reason="request")
    run_json(clocked, "key", "rotate", "master")
    with pytest.raises(Conflict, match="already running"):
        restored(to, clocked)
    clocked.stop()
    before = contents(places.catalog)
    with pytest.raises(Conflict, match="installation with data"):
        restored(to, clocked)
    assert clocked.run("restore", *flags(to), "--into", clocked.folder).returncode == 1
    assert contents(places.catalog) == before
    shutil.rmtree(places.data_dir)
    shutil.rmtree(places.state_dir)
    assert restored(to, clocked).set_aside == []
    clocked.start()
    assert name_of(clocked, "A") == f"{NAME} A"
    assert report(clocked, "B")["manifest"]["status"] == "erased"


def test_a_backup_of_damage_says_so_and_launders_nothing(clocked, to, target):
    places = paths(clocked)
    populate(clocked, "ABCDE")
    clocked.stop()
    edit(places.log("A"))
    edit(places.manifest("B"), b"pending_first_contact", b"given")
    places.log("C").write_bytes(places.log("C").read_bytes() + b"junk\n")
    places.manifest("D").unlink()
    made = run_json(clocked, "backup", *flags(to), expect=1)
    assert {found["subject"] for found in made["problems"]} == set("ABCD")
    assert query(places.state_db, "SELECT 1 FROM records WHERE name = 'backup'") == []
    with pytest.raises(Tampered, match="accept-damage"):
        restored(to, target)
    assert not any(paths(target).subjects.iterdir())
    restored(to, target, accept_damage=True)
    target.start()
    assert damaged(target) == quarantined(target) == set("ABCD")
    assert paths(target).manifest("B").read_bytes() == places.manifest("B").read_bytes()


def test_a_backup_that_was_changed_afterwards_is_refused(clocked, to, target):
    populate(clocked)
    folder = to.data / make(clocked, to)[0].name
    for name, old, new in (
        ("data/_catalog/subjects/A.audit.jsonl", b'"fill"', b'"idle"'),
        ("state/state.db", b'"tier":"admin"', b'"tier":"legal"'),
        ("sha256.json", b"A.audit", b"Z.audit"),
        ("backup.json", b'"subjects":3', b'"subjects":4'),
    ):
        sound = (folder / name).read_bytes()
        edit(folder / name, old, new)
        with pytest.raises(Tampered):
            restored(to, target, accept_damage="audit" not in name)
        (folder / name).write_bytes(sound)
    assert restored(to, target).subjects == 3


def test_copies_expire_but_not_the_last_sound_one_nor_another_installations(clocked, to, target):
    populate(clocked)
    other = make(target, to)[0].name
    first, second = (make(clocked, to, days)[0].name for days in (0, 2))
    third, expired = make(clocked, to, 31)
    assert expired == 2
    assert {path.name for path in to.keyring.iterdir()} == {other, second, third.name}
    edit(paths(clocked).log("A"))
    last = make(clocked, to, 90)[0].name
    assert {path.name for path in to.keyring.iterdir()} == {other, last}
    assert {path.name for path in to.data.iterdir()} == {other, third.name, last}
    assert {copy.path.name for copy in copies.listed(to.keys, "keys")} == {other, first}
    with pytest.raises(Invalid, match="several installations"):
        restore.choose(to)
    assert restored(to, target, third.name).problems == []


def test_destinations_must_be_three_places_outside_the_installation(shared_daemon, to, tmp_path):
    (tmp_path / "link").symlink_to(to.data)
    for keyring in (to.data, to.keys / "inner", tmp_path, tmp_path / "link", paths(shared_daemon).state_dir / "b"):
        with pytest.raises(Invalid):
            make(shared_daemon, Destinations(to.data, to.keys, keyring))
    assert not to.data.exists()
    done = shared_daemon.run("backup")
    assert done.returncode == 2 and "no backup destination is configured" in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_what_root_writes_stays_the_daemons(clocked, to, target):
    populate(clocked)
    make(clocked, to)
    places = paths(target)
    os.chown(places.state_dir, 4242, 4242)
    restored(to, target)
    for command in (("key", "rotate", "master"), ("rebuild",), ("backup", *flags(to))):
        run_json(target, *command)
        for folder in (places.data_dir, places.state_dir, places.keyring_dir):
            assert [path for path in (folder, *folder.rglob("*")) if path.stat().st_uid != 4242] == [], command
    assert {path.stat().st_uid for path in places.key_dir.iterdir()} == {0}


@pytest.mark.parametrize(
    "text",
    [
        '[paths]\nstate_dir = "/x"\n[seals] # ours\nanchor_dir = "/a"\n[retention]\nminimum_days = 9',
        'seals.anchor_dir = "/a"',
    ],
)
def test_a_restored_configuration_names_none_of_the_originals_places(text):
    carried = tomllib.loads(setup.carry_over(text))
    assert carried["paths"]["state_dir"] == "state" and "seals" not in carried
    assert carried.get("retention") == tomllib.loads(text).get("retention")
