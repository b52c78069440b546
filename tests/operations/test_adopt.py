import json

import pytest

from subjectd.protocol.errors import Conflict, Erased, Held
from subjectd.services import adoption, offline
from subjectd.store import keys
from subjectd.store.store import Store
from tests.operations.foreign import KEY, write
from tests.operations.steps import contents, damaged, edit, quarantined, query, remove_database
from tests.support import ClockedDaemon, access, events, paths, report, run_json, shared_file


@pytest.fixture
def stopped():
    daemon = ClockedDaemon()
    put_key(daemon, KEY)
    yield daemon
    daemon.close()


def put_key(daemon, secret):
    path = paths(daemon).key_dir / keys.HMAC_KEY
    path.unlink()
    path.touch(0o600)
    path.write_bytes(secret)


def adopt(daemon):
    with offline.opened(paths(daemon)) as store:
        return adoption.adopt(store)


def test_the_known_answer_is_adopted_and_goes_on_in_bare_hex(stopped):
    vector = json.loads(shared_file("chain-vector.json").read_text())
    row, subject = vector["row"], vector["row"]["candidate_id"]
    put_key(stopped, bytes.fromhex(vector["key_hex"]))
    write(stopped, subject, (), audit_log_chain_root=row["row_hmac"])
    paths(stopped).log(subject).write_text(json.dumps(row) + "\n")
    assert run_json(stopped, "adopt")["adopted"] == 1
    first, second = stopped_rows = [json.loads(line) for line in paths(stopped).log(subject).read_text().splitlines()]
    assert first == row and second["prev_chain_hash"] == row["row_hmac"] and second["manifest_sha256"]
    assert [len(it["row_hmac"]) for it in stopped_rows] == [64, 64]


def test_a_catalog_is_taken_over_as_it_is(stopped):
    places, link = paths(stopped), {"name": "workers", "key_column": "id", "key_value": 7}
    write(stopped, "A", datasets=[link], safe_views=["workers_safe"], theirs={"score": 1.5, "é": [None]})
    write(stopped, "AHEAD", ("2199-01-01T00:00:00Z", "2199-01-01T00:00:00-05:00"))
    for subject, root in (("N1", ""), ("N2", ...), ("N3", "GENESIS"), ("N4", None)):
        write(stopped, subject, (), audit_log_chain_root=root, consent=None, datasets=None)
    write(stopped, "GONE", status="erased", datasets=[{**link, "key_value": "8"}])
    write(stopped, "HELD", holds=["case-7"])
    places.log("A").chmod(0o444)
    log, manifest = places.log("A").read_bytes(), json.loads(places.manifest("A").read_bytes())

    result = run_json(stopped, "adopt")
    assert (result["adopted"], result["refused"], result["unregistered_datasets"]) == (8, [], {"workers": 2})
    once = contents(places.catalog)
    assert (adopt(stopped).known, contents(places.catalog)) == (8, once)

    stopped.start()
    client, legal = stopped.client(), stopped.client("legal")
    access(client, "A", "AHEAD", "N1", "N2", "N3", "N4")
    assert [row["accessor"]["kind"] for row in stopped.rows("N2")] == ["adopted", "lookup"]
    assert {len(row["row_hmac"]) for subject in ("A", "N1", "N4") for row in stopped.rows(subject)} == {64}
    assert stopped.rows("AHEAD")[-1]["ts"] == "2199-01-01T05:00:00.000000Z"
    assert places.log("A").read_bytes().startswith(log)
    assert json.loads(places.manifest("A").read_bytes()) == manifest | {
        "audit_log_chain_root": stopped.rows("A")[-1]["row_hmac"]
    }
    client.set_consent("A", scope="general_pii", status="withdrawn")
    assert legal.get_subject("A")["theirs"] == manifest["theirs"]
    assert all(report(stopped, subject)["chain_verification"]["verified"] for subject in ("A", "N1", "GONE"))
    with pytest.raises(Erased):
        client.put_identity("GONE", purpose="intake", fields={"name": "x"})
    part = {"candidate_id": "GONE", "input_features": {}, "output": 1}
    assert client.record_decision([part], decision_kind="outcome", model="m", provider="p").ok
    assert "sealed" not in stopped.rows("GONE")[-1]
    assert query(places.state_db, "SELECT dataset, key FROM tombstones") == [("workers", "8")]
    with pytest.raises(Held):
        legal.call("subject.erase", candidate_id="HELD", reason="request")
    assert events(stopped, "installation.adopted")[0]["metadata"] == {"adopted": 8, "rows": 8, "refused": 0}
    stopped.stop()
    remove_database(places.heads_db)
    assert run_json(stopped, "rebuild")["subjects"] == 8


def test_what_is_not_accepted_is_listed_and_never_touched(stopped):
    places = paths(stopped)
    for subject in ("GOOD", "EDITED", "NO-MANIFEST", "NO-LOG", "CUT", "LINK", "bad id", "NOT-JSON", "TWICE"):
        write(stopped, subject)
    edit(places.log("EDITED"), b'"fill"', b'"idle"')
    places.manifest("NO-MANIFEST").unlink()
    places.log("NO-LOG").unlink()
    places.log("CUT").write_bytes(places.log("CUT").read_bytes()[:-9])
    places.log("LINK").rename(stopped.folder / "elsewhere")
    places.log("LINK").symlink_to(stopped.folder / "elsewhere")
    places.manifest("NOT-JSON").write_text("[")
    edit(places.manifest("TWICE"), b'"status": "active"', b'"status": "active", "status": "erased"')
    write(stopped, "ROOT", audit_log_chain_root="0" * 64)
    write(stopped, "OTHER", candidate_id="GOOD")
    write(stopped, "TIME", ("yesterday",))
    malformed = [{"consent": []}, {"datasets": [{"name": "w"}]}, {"status": "Ada Test"}, {"created_at": "May"}]
    malformed += [{"erasure_generation": "1"}, {"theirs": 2**70 + 1}, {"theirs": json.loads("[" * 99 + "]" * 99)}]
    for number, fields in enumerate(malformed):
        write(stopped, f"M{number}", **fields)
    before = {path: data for path, data in contents(places.subjects).items() if not path.name.startswith("GOOD")}

    result = run_json(stopped, "adopt", expect=1)
    causes = {found["subject"]: found["kind"] for found in result["refused"]}
    assert causes == {f"M{number}": "malformed_manifest" for number in range(len(malformed))} | {
        **{"EDITED": "edited", "NO-MANIFEST": "no_manifest", "NO-LOG": "wrong_root", "CUT": "cut"},
        **{"LINK": "unreadable", "bad id": "bad_id", "NOT-JSON": "malformed_manifest", "TWICE": "duplicate_key"},
        **{"ROOT": "wrong_root", "OTHER": "other_subject", "TIME": "malformed_row"},
    }
    assert "Ada" not in str(result)
    stopped.start()
    access(stopped.client(), "GOOD", "CUT", "NO-MANIFEST")
    stopped.stop()
    remove_database(places.heads_db)
    run_json(stopped, "rebuild", expect=1)
    stopped.start()
    access(stopped.client(), "ROOT")
    stopped.stop()
    assert damaged(stopped) == causes.keys()
    assert {
        path: data for path, data in contents(places.subjects).items() if not path.name.startswith("GOOD")
    } == before

    write(stopped, "EDITED")
    places.manifest("NO-LOG").unlink()
    assert adopt(stopped).adopted == 1
    stopped.start()
    assert quarantined(stopped) | {"bad id"} == damaged(stopped) == causes.keys() - {"EDITED", "NO-LOG"}
    stopped.client("legal").call("quarantine.release", candidate_id="CUT", reason="test")
    assert before[places.log("CUT")] in contents(places.kept).values()
    assert "CUT" not in damaged(stopped)


def test_a_wrong_key_adopts_nothing_and_pins_nothing(stopped):
    write(stopped, "A")
    write(stopped, "EMPTY", ())
    before = contents(paths(stopped).catalog)
    put_key(stopped, KEY.strip())
    done = stopped.run("adopt")
    assert done.returncode == 1 and "wrong key" in done.stderr
    assert contents(paths(stopped).catalog) == before
    put_key(stopped, KEY)
    assert adopt(stopped).adopted == 2


@pytest.mark.parametrize("commits", range(2, 6))
def test_a_run_that_is_cut_off_goes_on(stopped, commits):
    class Failing(Store):
        left = commits

        def commit(self):
            if not self.left:
                raise KeyboardInterrupt
            self.left -= 1
            super().commit()

    places = paths(stopped)
    write(stopped, "A")
    write(stopped, "B", ())
    with Failing(places, keys.load(places.key_dir)) as store, pytest.raises(KeyboardInterrupt):
        adoption.adopt(store)
    if commits == 2:
        done = stopped.run("serve")
        assert done.returncode == 1 and "was cut off" in done.stderr
    adopt(stopped)
    assert not damaged(stopped)
    assert [places.log(subject).read_text().count('"adopted"') for subject in "AB"] == [1, 1]


def test_it_needs_a_stopped_daemon_and_something_to_adopt(stopped):
    with pytest.raises(Conflict, match="nothing to adopt"):
        adopt(stopped)
    stopped.start()
    with pytest.raises(Conflict, match="already running"):
        adopt(stopped)


def test_beside_a_catalog_and_its_key_the_rest_is_made(stopped):
    places = paths(stopped)
    write(stopped, "A")
    for path in (*places.state_dir.glob("*.db*"), *places.ledger.iterdir(), *places.key_dir.iterdir()):
        if path.name != keys.HMAC_KEY:
            path.unlink()
    assert run_json(stopped, "adopt")["adopted"] == 1
    stopped.start()
    assert report(stopped, "A")["chain_verification"]["verified"]
