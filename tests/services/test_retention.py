"""The sweep and the review, with the clock passed in."""

from datetime import UTC, datetime, timedelta

import pytest

from subjectd.client import Conflict, ConsentError, Held, Invalid
from tests.support import ClockedDaemon, events, run_json, wait_for


@pytest.fixture
def leap():
    with ClockedDaemon(now=datetime(2028, 2, 29, 12, tzinfo=UTC)) as daemon:
        yield daemon


def swept_at(daemon, moment):
    """Move the clock, and wait for the daemon's own sweep."""
    daemon.now, admin = moment, daemon.client("admin")
    wait_for(lambda: admin.call("status")["last_sweep"][:19] == moment.isoformat()[:19])


def marked(daemon):
    return {it["candidate_id"]: it for it in daemon.client("admin").call("review.list")["subjects"]}


def test_deadlines_from_29_february(leap):
    client, admin = leap.client(), leap.client("admin")
    client.create_subject("A")
    client.create_subject("B", retention_policy="5_year_equal_pay")
    client.set_consent("A", scope="biometric", status="given", version="v1")
    assert admin.get_subject("A")["retention"] == {
        "general_pii_until": "2032-02-29T12:00:00Z",
        "policy": "4_year_default",
    }
    assert admin.get_subject("A")["consent"]["biometric"]["retention_until"] == "2031-02-28T12:00:00Z"
    assert admin.get_subject("B")["retention"]["general_pii_until"] == "2033-02-28T12:00:00Z"
    with pytest.raises(Invalid, match="4_year_default"):
        client.create_subject("C", retention_policy="forever")


def test_the_daily_sweep_marks_at_three_catches_up_and_deletes_nothing(leap):
    client, legal = leap.client(), leap.client("legal")
    for subject, until in (("DUE", "2028-03-01T01:00:00Z"), ("LATER", "2028-03-20T00:00:00Z")):
        client.create_subject(subject, retention_until=until)
        client.set_consent(subject, scope="general_pii", status="given", version="v1")
        client.put_identity(subject, purpose="intake", fields={"name": "Kept"})
    swept_at(leap, leap.now)
    leap.now = datetime(2028, 3, 1, 2, 59, tzinfo=UTC)
    with pytest.raises(ConsentError, match="expired"):
        client.resolve_identity("DUE", purpose="fill_validation", fields=["name"])
    assert marked(leap) == {}
    swept_at(leap, datetime(2028, 3, 1, 3, tzinfo=UTC))
    assert [(it["status"], it["consent"]) for it in marked(leap).values()] == [("retention_expired", "expired")]
    leap.stop()
    leap.now = datetime(2028, 4, 9, 1, tzinfo=UTC)
    leap.start()
    swept_at(leap, leap.now)
    assert list(marked(leap)) == ["DUE", "LATER"]
    assert [event["metadata"]["marked"] for event in events(leap, "retention.swept")] == [0, 1, 1]
    assert legal.resolve_identity("DUE", purpose="legal_request", fields=["name"])["fields"] == {"name": "Kept"}

    run_json(leap, "review", "extend", "LATER", "--until", "2020-01-01", "--reason", "audit", expect=2)
    run_json(leap, "review", "extend", "LATER", "--until", "4 March 2030", "--reason", "audit")
    with pytest.raises(Conflict, match="not marked"):
        legal.call("review.approve", candidate_id="LATER", reason="due")
    assert run_json(leap, "review", "approve", "DUE", "--reason", "due", "--yes")["scope"] == "all"
    assert marked(leap) == {}
    assert [event["subject_id"] for event in events(leap, "privacy.retention.anonymize")] == ["DUE"]


def test_only_an_interaction_moves_the_biometric_deadline_and_a_hold_makes_it_a_conflict(leap):
    client, legal = leap.client(), leap.client("legal")
    client.create_subject("A", retention_policy="5_year_equal_pay")
    client.set_consent("A", scope="biometric", status="given", version="v1")
    leap.now += timedelta(days=100)
    client.record_interaction("A", "2028-04-01T00:00:00Z")
    client.record_interaction("A", "2028-03-01T00:00:00Z")
    client.resolve_identity("A", purpose="fill_validation", fields=["name"])
    with pytest.raises(Invalid, match="future"):
        client.record_interaction("A", "2029-01-01")
    assert legal.get_subject("A")["consent"]["biometric"]["retention_until"] == "2031-04-01T00:00:00Z"
    legal.call("hold.place", candidate_id="A", reason="case-1")
    swept_at(leap, datetime(2031, 4, 1, 3, tzinfo=UTC))
    assert (marked(leap)["A"]["reasons"], marked(leap)["A"]["conflict"]) == (["biometric_expired"], True)
    with pytest.raises(Held):
        legal.call("review.approve", candidate_id="A", reason="due")
    assert events(leap, "privacy.retention.failed")[0]["metadata"]["error"] == "held"
    legal.call("hold.lift", candidate_id="A", reason="case-1")
    assert legal.call("review.approve", candidate_id="A", reason="due")["scope"] == "biometric"
    assert marked(leap) == {}


def test_the_commands_mark_and_list_an_overdue_subject(daemon):
    daemon.client().create_subject("OLD", retention_until="2020-01-01T00:00:00Z")
    daemon.client().create_subject("NEW")
    assert run_json(daemon, "sweep") == {"marked": 1, "failed": 0}
    assert run_json(daemon, "sweep")["marked"] == 0
    listing = daemon.run("review", "list").stdout
    assert "OLD" in listing
    assert "NEW" not in listing
