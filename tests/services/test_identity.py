"""Identity, purposes, consent and routing."""

import re
from datetime import timedelta

import pytest

from subjectd.client import Conflict, ConsentError, Forbidden, Invalid, NotFound, RateLimited
from subjectd.services.consent import TRANSITIONS
from tests.support import REPOSITORY, access, events, files_holding, run_json

FIELDS = {"name": "Zoë Sampleton", "email": "zoe.sampleton@example.com"}


@pytest.fixture(scope="module")
def client(shared_daemon):
    everything = ["name", "email", "face_template", "medicalNotes"]
    shared_daemon.client("admin").call("purpose.set", name="all", read=everything, write=everything, per_second=10**6)
    return shared_daemon.client()


def person(client, **options):
    subject = client.create_subject(**options)
    client.put_identity(subject, purpose="intake", fields=FIELDS)
    return subject


def resolve(client, subject, *fields, purpose="all"):
    return client.resolve_identity(subject, purpose=purpose, fields=fields)["fields"]


def test_releases_and_refusals_are_audited_and_no_file_holds_a_value(shared_daemon, client):
    subject = person(client)
    assert resolve(client, subject, "name", purpose="fill_validation") == {"name": FIELDS["name"]}
    with pytest.raises(Forbidden, match="may not read email"):
        resolve(client, subject, "name", "email", purpose="fill_validation")
    with pytest.raises(Forbidden):
        client.put_identity(subject, purpose="intake", fields={"name": "Other Sampleton", "shoe_size": 9})
    with pytest.raises(Forbidden, match="legal tier"):
        resolve(client, subject, "name", purpose="legal_request")
    with pytest.raises(NotFound):
        resolve(client, "NOBODY", "name")
    rows = [(row["accessor"]["kind"], row["fields_accessed"], row["result"]) for row in shared_daemon.rows(subject)]
    assert rows[1:5] == [
        ("identity_put", ["email", "name"], "success"),
        ("identity_resolve", ["name"], "success"),
        ("identity_resolve", ["name", "email"], "denied"),
        ("identity_put", ["name", "shoe_size"], "denied"),
    ]
    assert events(shared_daemon, "identity.refused")[-1]["metadata"]["unknown_ids"] == 1
    assert run_json(shared_daemon, "identity", "resolve", subject, "--fields", "name,email,ssn")["fields"] == FIELDS
    assert files_holding(shared_daemon.folder, b"ampleton") == []


def test_a_purpose_is_versioned_and_its_revocation_takes_effect_at_once(shared_daemon, client):
    subject = person(client)
    run_json(shared_daemon, "purpose", "set", "outreach", "--read", "name")
    assert run_json(shared_daemon, "purpose", "set", "outreach", "--read", "email")["version"] == 2
    assert resolve(client, subject, "email", purpose="outreach")
    assert shared_daemon.rows(subject)[-1]["detail"] == {"purpose_version": 2}
    run_json(shared_daemon, "purpose", "revoke", "outreach")
    with pytest.raises(Forbidden, match="revoked"):
        resolve(client, subject, "email", purpose="outreach")
    access(client, subject, purpose="outreach")


def test_the_rate_limits_and_the_daily_cap_outlives_a_restart(clocked):
    client, admin = clocked.client(), clocked.client("admin")
    subject = person(client)
    admin.call("purpose.set", name="slow", read=["name"], per_second=1)
    with pytest.raises(RateLimited, match="a second"):
        [resolve(client, subject, "name", purpose="slow") for _ in range(50)]
    admin.call("purpose.set", name="capped", read=["name"], daily_cap=2)
    assert all(resolve(client, subject, "name", purpose="capped") for _ in range(2))
    clocked.stop()
    clocked.start()
    with pytest.raises(RateLimited, match="daily cap"):
        resolve(client, subject, "name", purpose="capped")
    clocked.now += timedelta(days=1)
    assert resolve(client, subject, "name", purpose="capped")


def test_what_each_class_of_field_needs(shared_daemon, client):
    access(client, "BACKFILLED")
    subject = "BACKFILLED"
    client.put_identity(subject, purpose="all", fields={"name": "A", "medicalNotes": "B"})
    assert resolve(client, subject, "name") == {"name": "A"}
    with pytest.raises(ConsentError, match="health"):
        resolve(client, subject, "medicalNotes")
    with pytest.raises(ConsentError, match="biometric"):
        client.put_identity(subject, purpose="all", fields={"name": "changed", "face_template": "C"})
    for scope in ("general_pii", "biometric"):
        client.set_consent(subject, scope=scope, status="given", version="v1")
    client.put_identity(subject, purpose="all", fields={"face_template": "C"})
    assert [*resolve(client, subject, "name", "medicalNotes", "face_template").values()] == ["A", "B", "C"]
    client.set_consent(subject, scope="biometric", status="withdrawn")
    with pytest.raises(ConsentError):
        resolve(client, subject, "face_template")
    client.set_consent(subject, scope="general_pii", status="withdrawn")
    with pytest.raises(ConsentError, match="withdrawn"):
        resolve(client, subject, "name")
    assert resolve(shared_daemon.client("legal"), subject, "name", purpose="legal_request") == {"name": "A"}
    access(client, subject)


def test_an_eu_resident_needs_a_lawful_basis(client):
    subject = person(client)
    client.update_subject(subject, eu_resident=True)
    with pytest.raises(ConsentError, match="lawful basis"):
        resolve(client, subject, "name")
    client.update_subject(subject, lawful_basis="contract")
    assert resolve(client, subject, "name")


def test_a_restriction_stops_services_until_it_is_lifted(shared_daemon, client):
    subject = person(client, vertical="general")
    run_json(shared_daemon, "subject", "restrict", subject, "--reason", "art-18")
    with pytest.raises(ConsentError, match="restricted"):
        resolve(client, subject, "name")
    assert client.route(subject)["local_only"]
    assert events(shared_daemon, "privacy.user.soft_deleted")[-1]["subject_id"] == subject
    run_json(shared_daemon, "subject", "restrict", subject, "--reason", "resolved", "--lift")
    assert resolve(client, subject, "name")


def test_transitions_and_the_status_that_follows(shared_daemon, client):
    subject, admin = client.create_subject(), shared_daemon.client("admin")
    with pytest.raises(Conflict, match="never_collected"):
        client.set_consent(subject, scope="biometric", status="withdrawn")
    for status, version in (("given", None), ("given", "v9"), ("maybe", "v1")):
        with pytest.raises(Invalid):
            client.set_consent(subject, scope="general_pii", status=status, version=version)
    for status, follows in (("withdrawn", "withdrawn"), ("given", "active"), ("withdrawn", "withdrawn")):
        client.set_consent(subject, scope="general_pii", status=status, version="v1")
        assert admin.get_subject(subject)["status"] == follows
    for status in ("withdrawn", "expired", "pending_first_contact"):
        with pytest.raises(Conflict, match="is withdrawn"):
            client.set_consent(subject, scope="general_pii", status=status)


def test_a_template_is_kept_with_its_hash_and_never_changes(shared_daemon, client, tmp_path):
    (tmp_path / "t").write_text("I agree.")
    template = run_json(shared_daemon, "consent", "add-template", "v2", tmp_path / "t")
    subject = client.create_subject()
    run_json(shared_daemon, "consent", "set", subject, "--status", "given", "--version", "v2")
    assert shared_daemon.rows(subject)[-1]["detail"]["template_sha256"] == template["sha256"]
    (tmp_path / "t").write_text("I agree to more.")
    run_json(shared_daemon, "consent", "add-template", "v2", tmp_path / "t", expect=1)


def test_the_docs_show_the_real_transitions():
    rows = re.findall(
        r"^\| `(general_pii|biometric)` \| `(\w+)` \| (.*) \|$", (REPOSITORY / "docs/life-cycle.md").read_text(), re.M
    )
    documented = {(scope, state): tuple(re.findall(r"\w+", targets)) for scope, state, targets in rows}
    assert documented == {(scope, state): to for scope, table in TRANSITIONS.items() for state, to in table.items()}


def test_text_raises_a_vertical_and_only_an_operator_lowers_it(shared_daemon, client):
    assert client.route("NOBODY")["local_only"]
    nurse, clerk, unknown = (client.create_subject(vertical=vertical) for vertical in ("general", "general", None))
    assert client.classify(clerk, "Clerk in Baltimore, MD") == "general"
    assert client.classify(nurse, "Marker-Text " * 1000 + "RN, night shift") == "healthcare"
    assert client.classify(nurse, "forklift") == "healthcare"
    assert [client.route(subject)["local_only"] for subject in (nurse, clerk, unknown)] == [True, False, True]
    waiting = {subject["candidate_id"] for subject in run_json(shared_daemon, "vertical", "queue")["subjects"]}
    assert waiting & {nurse, clerk, unknown} == {nurse, unknown}
    run_json(shared_daemon, "vertical", "set", "other", nurse, "--all-unknown", "--reason", "checked")
    assert not client.route(nurse)["local_only"]
    assert run_json(shared_daemon, "vertical", "queue")["subjects"] == []
    assert files_holding(shared_daemon.folder, b"Marker-Text") == []
