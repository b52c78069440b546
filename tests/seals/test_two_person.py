import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from subjectd.client import Client
from subjectd.formats import signing
from subjectd.formats.canon import canon
from subjectd.protocol.errors import Conflict, Forbidden, Invalid, NotFound, RateLimited, Unauthenticated
from subjectd.services import tokens
from subjectd.store import seals
from tests.seals.insider import check
from tests.support import ClockedDaemon, access, events, paths, run_json, wait_for

OPERATOR, COUNSEL, STRANGER = (Ed25519PrivateKey.generate() for _ in range(3))
WAIT = timedelta(minutes=15)


def keys(operator=OPERATOR, counsel=COUNSEL):
    pair = {"operator_key": operator, "counsel_key": counsel}
    return {name: key.public_key().public_bytes_raw().hex() for name, key in pair.items()}


def ask(client, action, **terms):
    return client.call("legal.challenge", terms={"action": action, **terms})


def answer(client, challenge, signers=(OPERATOR, COUNSEL)):
    signatures = [signing.sign_bytes(key, canon(challenge)) for key in signers]
    return client.call("legal.submit", nonce=challenge["nonce"], signatures=signatures)


def terms(**scope):
    secret = tokens.new_secret()
    scope = {"subjects": ["A"], "purpose": "legal_request", "fields": ["email"], **scope}
    return secret, {
        "name": f"g{tokens.digest(secret)[:8]}",
        "sha256": tokens.digest(secret),
        "reason": "c1",
        "scope": scope,
    }


class Office(ClockedDaemon):
    def turn_on(self):
        service, legal, self.admin = self.client(), self.client("legal"), self.client("admin")
        access(service, "A", "B")
        person = {"name": "Fictional Person", "email": "fictional@example.com"}
        service.call("identity.put", candidate_id="A", purpose="intake", fields=person)
        answer(legal, ask(legal, "enable", **keys()))
        self.already_open = legal

    def grant(self, wait=WAIT, **scope):
        secret, asked = terms(**scope)
        answer(self.admin, ask(self.admin, "grant", **asked))
        self.now += wait
        self._clients.append(Client(token=secret, socket_path=self.socket_path))
        return self._clients[-1], asked["name"]


@pytest.fixture(scope="module")
def office():
    with Office() as daemon:
        daemon.turn_on()
        yield daemon


def get(client, subject="A"):
    return client.call("subject.get", candidate_id=subject)["candidate_id"]


def test_the_token_file_is_refused_and_cannot_be_replaced(office):
    for client in (office.already_open, office.client("legal")):
        with pytest.raises(Forbidden, match="two-person access is on"):
            get(client)
    granted, name = office.grant()
    for client in (office.admin, granted):
        with pytest.raises(Forbidden):
            client.call("token.create", name="mine", tier="legal", sha256="0" * 64)
        for target in ("legal_audit", name):
            with pytest.raises(Forbidden):
                client.call("token.rotate", name=target, sha256="0" * 64, operator="a", witness="b")


@pytest.mark.parametrize("signers", [(), (OPERATOR,), (OPERATOR, OPERATOR), (COUNSEL, COUNSEL), (COUNSEL, STRANGER)])
def test_each_change_needs_both_keys(office, signers):
    before = len(events(office, "legal.refused"))
    for action, asked in (("grant", terms()[1]), ("disable", {}), ("rekey", keys(counsel=STRANGER))):
        with pytest.raises(Forbidden, match="no valid signature"):
            answer(office.admin, ask(office.admin, action, **asked), signers)
    assert len(events(office, "legal.refused")) == before + 3


def test_one_key_cannot_be_registered_twice(office):
    with pytest.raises(Invalid, match="of their own"):
        ask(office.admin, "rekey", **keys(counsel=OPERATOR))
    with pytest.raises(Conflict, match="on already"):
        ask(office.admin, "enable", **keys(counsel=STRANGER))


def test_a_challenge_is_good_once_for_five_minutes_and_covers_its_scope(office):
    challenge = ask(office.admin, "grant", **terms()[1])
    narrower = json.loads(json.dumps(challenge).replace('["email"]', "[]"))
    with pytest.raises(Forbidden, match="no valid signature"):
        answer(office.admin, narrower)
    late = ask(office.admin, "grant", **terms()[1])
    office.now += timedelta(minutes=5)
    answer(office.admin, challenge)
    with pytest.raises(Forbidden, match="unknown, used"):
        answer(office.admin, challenge)
    office.now += timedelta(seconds=1)
    with pytest.raises(Forbidden, match="five minutes"):
        answer(office.admin, late)


@pytest.mark.parametrize(
    ("scope", "error"),
    [
        ({"subjects": []}, Invalid),
        ({"subjects": ["NOBODY"]}, NotFound),
        ({"purpose": "intake"}, Invalid),
        ({"fields": ["salary"]}, Invalid),
        ({"unlimited": ["token.create"]}, Invalid),
        ({"operations": ["access.record"]}, Invalid),
    ],
)
def test_a_bad_scope_gets_no_challenge(office, scope, error):
    with pytest.raises(error):
        ask(office.admin, "grant", **terms(**scope)[1])


def test_a_token_waits_expires_and_can_be_revoked(office):
    with pytest.raises(Invalid, match="24"):
        ask(office.admin, "grant", hours=25, **terms()[1])
    client, _ = office.grant(WAIT - timedelta(seconds=1))
    with pytest.raises(Forbidden, match="waits until"):
        get(client)
    office.now += timedelta(seconds=1)
    assert get(client) == "A"
    other, name = office.grant()
    assert get(other) == "A"
    office.admin.call("token.revoke", name=name)
    with pytest.raises(Unauthenticated):
        get(other)
    office.now += timedelta(hours=8) - WAIT
    with pytest.raises(Unauthenticated, match="expired"):
        get(client)


def test_a_token_revoked_while_its_report_is_built_gets_nothing(office):
    client, name = office.grant()
    before = len(office.rows("A"))
    with ThreadPoolExecutor() as pool:
        # The report cannot be sealed, and so not finished, while this transaction is open.
        with closing(sqlite3.connect(seals.path(paths(office)))) as blocker:
            office.admin.call("seal.run")
            blocker.execute("BEGIN IMMEDIATE")
            pending = pool.submit(client.call, "report.create", candidate_id="A")
            wait_for(lambda: len(office.rows("A")) > before)
            office.admin.call("token.revoke", name=name)
        with pytest.raises(Unauthenticated):
            pending.result()


def test_an_emergency_needs_a_further_statement_and_is_recorded(office):
    client, name = office.grant(timedelta())
    challenge = ask(office.admin, "emergency", name=name, reason="court-order")
    with pytest.raises(Forbidden):
        answer(office.admin, challenge, [OPERATOR])
    answer(office.admin, challenge)
    assert get(client) == "A"
    recorded = events(office, "legal.emergency")[-1]["metadata"]
    assert signing.bytes_verify(COUNSEL.public_key(), canon(recorded["challenge"]), recorded["signatures"][1])
    last = office.admin.call("notice.pending", channel="webhook")["notices"][-1]["notice"]
    assert (last["event"], last["accessor"]) == ("subject.get", "two_person_emergency")


def test_a_token_is_limited_to_its_subjects_purpose_fields_and_operations(office):
    office.admin.call("purpose.set", name="other", tier="legal", read=["email"])
    client, _ = office.grant(operations=["identity.resolve", "report.create", "hold.place", "export.rows"])
    resolve = {"candidate_id": "A", "purpose": "legal_request", "fields": ["email"]}
    assert client.call("identity.resolve", **resolve)["fields"] == {"email": "fictional@example.com"}
    for op, arguments in (
        ("identity.resolve", resolve | {"candidate_id": "B"}),
        ("identity.resolve", resolve | {"purpose": "other"}),
        ("identity.resolve", resolve | {"fields": ["email", "name"]}),
        ("report.create", {"candidate_id": "B"}),
        ("subject.erase", {"candidate_id": "A", "reason": "r"}),
        ("hold.place", {"group": "everyone", "reason": "r"}),
        ("export.rows", {"export_id": "e"}),
        ("export.rows", {"export_id": "e", "candidate_ids": ["A", "B"]}),
        ("ledger.query", {}),
        ("subject.list", {}),
        ("legal.challenge", {"terms": {"action": "disable"}}),
    ):
        with pytest.raises(Forbidden, match="the grant"):
            client.call(op, **arguments)
    wide, _ = office.grant(subjects=[], unlimited=["hold.place"])
    assert wide.call("hold.place", group="everyone", reason="r")["group"] == "everyone"


def test_a_report_shows_only_the_granted_fields(office, tmp_path):
    (tmp_path / "w.csv").write_text("id,city\nA,Springfield\n")
    arguments = ("--dataset", "workers", "--key-column", "id", "--safe-columns", "city")
    run_json(office, "backfill", tmp_path / "w.csv", *arguments)
    narrow = office.grant()[0].call("report.create", candidate_id="A")["report"]
    assert "Fictional Person" not in narrow and "Springfield" not in narrow
    assert "grant does not cover" in json.loads(narrow)["completeness_attestation"]
    assert check(office, json.loads(narrow)).verified
    full = office.grant(fields=["name", "dataset:workers"])[0].call("report.create", candidate_id="A")["report"]
    assert "Fictional Person" in full and "Springfield" in full


def test_the_cap_and_the_setting_outlive_a_restart(office):
    office.now = (office.now + timedelta(days=1)).replace(hour=22, minute=0)
    client, _ = office.grant(daily_cap=2)
    get(client)
    office.stop()
    office.start()
    get(client)
    with pytest.raises(RateLimited):
        get(client)
    with pytest.raises(Forbidden):
        get(office.client("legal"))
    office.now += timedelta(hours=2)
    assert get(client) == "A"


def test_changing_the_keys_or_turning_it_off_ends_every_grant():
    with Office() as office:
        with pytest.raises(Forbidden, match="needs the legal token"):
            ask(office.client("admin"), "enable", **keys())
        office.turn_on()
        client, _ = office.grant()
        challenge = ask(office.admin, "rekey", **keys(counsel=STRANGER))
        with pytest.raises(Forbidden, match="new counsel"):
            answer(office.admin, challenge)
        answer(office.admin, challenge, (OPERATOR, COUNSEL, STRANGER))
        with pytest.raises(Unauthenticated):
            get(client)
        challenge = ask(office.admin, "disable")
        with pytest.raises(Forbidden):
            answer(office.admin, challenge)
        answer(office.admin, challenge, (OPERATOR, STRANGER))
        assert get(office.client("legal")) == "A"


def test_the_commands(daemon, tmp_path):
    access(daemon.client(), "A")
    challenge, token = tmp_path / "challenge.json", tmp_path / "case.token"

    def both_sign(*arguments):
        run_json(daemon, "legal", *arguments, "--out", challenge)
        for who in "oc":
            done = daemon.run(
                "legal", "sign", challenge, "--key", tmp_path / f"{who}.key", "--out", tmp_path / who, stdin="y\n"
            )
            assert done.returncode == 0 and '"terms"' in done.stderr
        return run_json(daemon, "legal", "submit", challenge, tmp_path / "o", tmp_path / "c")

    for who in "oc":
        run_json(daemon, "legal", "keygen", tmp_path / f"{who}.key")
    both_sign("enable", "--operator-key", tmp_path / "o.pub", "--counsel-key", tmp_path / "c.pub")
    both_sign("request", "case", "--subject", "A", "--allow", "subject.erase", "--reason", "c1", "--token-out", token)
    both_sign("emergency", "case", "--reason", "order")
    assert [grant["emergency"] for grant in run_json(daemon, "legal", "status")["grants"]] == [True]
    assert run_json(daemon, "erase", "A", "--reason", "c1", "--yes", "--token-file", token)["scope"] == "all"
