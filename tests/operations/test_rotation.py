import json
from datetime import timedelta

import pytest

from subjectd.formats.chain import ChainChecker
from subjectd.formats.rows import Accessor, Head, Row, Signer, advance
from subjectd.protocol.errors import Conflict, Forbidden, Invalid
from subjectd.services import offline
from subjectd.store import keys, rotation
from tests.operations.steps import NAME, damaged, name_of, populate, query
from tests.support import access, events, files_holding, paths, report, run_json


def take_up(places):
    with offline.opened(places) as store:
        store.pin_keys()


def test_every_key_rotates_under_a_running_daemon_and_old_evidence_verifies(daemon, tmp_path):
    places = paths(daemon)
    populate(daemon)
    run_json(daemon, "report", "A", "--out", tmp_path / "old.json")
    wrappings = [wrapped for (wrapped,) in query(places.keyring_db, "SELECT wrapped FROM keys")]
    for which in ("hmac", "signing", "master", "hmac"):
        run_json(daemon, "key", "rotate", which)
        access(daemon.client(), "A")
    assert [row.get("key_id") for row in daemon.rows("A")[-5:]] == [None, "k2", "k2", "k2", "k3"]
    assert len(wrappings) == 6
    assert not any(files_holding(daemon.folder, wrapped) for wrapped in wrappings)
    daemon.kill()
    daemon.start()
    assert name_of(daemon, "A") == f"{NAME} A"
    assert run_json(daemon, "report", "A", "--out", tmp_path / "new.json")["verified"]
    assert len(json.loads((tmp_path / "new.json").read_text())["decisions"]) == 1
    for file, key, status in (("old", "signing.1.pub", 0), ("new", "signing.pub", 0), ("old", "signing.pub", 1)):
        run_json(
            daemon, "verify-report", tmp_path / f"{file}.json", "--public-key", places.key_dir / key, expect=status
        )
    assert not damaged(daemon)
    assert len(events(daemon, "key.rotated")) == 4
    listed = [(it["number"], it["state"]) for it in run_json(daemon, "key", "list")["keys"] if "audit" in it["key"]]
    assert listed == [(1, "retired"), (2, "retired"), (3, "current")]
    with pytest.raises(Forbidden):
        daemon.client().call("key.reload")


def test_a_retired_key_signs_nothing_and_a_wrong_key_is_no_rotation(daemon):
    places = paths(daemon)
    access(daemon.client(), "A")
    daemon.stop()
    key, listing = places.key_dir / keys.HMAC_KEY, places.key_dir / "retired.keys"
    old = key.read_bytes()
    run_json(daemon, "key", "rotate", "hmac")
    new, announced = key.read_bytes(), listing.read_bytes()

    macs, log = keys.load_macs(places.key_dir), places.log("A").read_bytes()
    row = Row(accessor=Accessor("gateway", "lookup", "fill", ""), fields_accessed=[], result="success")
    forged, _ = Signer(macs[0]).chain(row, "A", advance(Head(), log), "2999-01-01T00:00:00.000000Z")
    assert [problem.kind for problem in ChainChecker(macs).check("A", log + forged).problems] == ["retired_key"]

    def put(secret, retired):
        rotation.install(places.key_dir, keys.HMAC_KEY, secret)
        listing.unlink()
        listing.touch(0o600)
        listing.write_bytes(retired)

    for secret, retired, message in (
        (old, announced, "has been retired"),
        (old, b"", "wrong key"),
        (new, b"", "lacks key 1"),
        (new, b"{", "is damaged"),
        (b"x" * 32, announced, "wrong key"),
    ):
        put(secret, retired)
        with pytest.raises((Conflict, Invalid), match=message):
            take_up(places)
    assert daemon.run("key", "rotate", "hmac").returncode == 1
    assert listing.read_bytes() == announced
    put(new, announced)
    take_up(places)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_rotation_that_is_cut_off_leaves_keys_that_work(clocked, steps):
    places = paths(clocked)
    populate(clocked, ["A"])
    clocked.stop()
    for name in rotation.ROTATABLE.values():
        secret = rotation.announce(places.key_dir, name)
        if steps > 1:
            rotation.install(places.key_dir, name, secret)
    assert not damaged(clocked)
    if steps > 2:
        with offline.opened(places) as store:  # The keyring has moved, and the state has not heard of it.
            store.keyring.rewrap(store.keys.master, store.keys.retired_secrets(keys.MASTER_KEY))
    clocked.start()
    assert name_of(clocked, "A") == f"{NAME} A"
    assert clocked.rows("A")[-1].get("key_id") == (None if steps == 1 else "k2")
    assert run_json(clocked, "key", "rotate", "signing")["number"] == (2 if steps == 1 else 3)
    assert all(entry.retired_at for entry in keys.load(places.key_dir).retired)
    assert report(clocked, "A")["chain_verification"]["verified"]


def test_a_key_is_not_retired_before_its_last_row_when_the_clock_was_set_back(clocked):
    clocked.now += timedelta(days=400)
    access(clocked.client(), "A")
    clocked.now -= timedelta(days=400)
    rotated = run_json(clocked, "key", "rotate", "hmac")
    access(clocked.client(), "A")
    assert rotated["retired_at"] == clocked.rows("A")[-1]["ts"]
    assert not damaged(clocked)
