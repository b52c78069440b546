import hashlib
import json
import re

import pytest
import rfc8785

from subjectd.client import Client, Forbidden, Invalid, NotFound
from subjectd.services.ledger import OWN_FAMILIES
from subjectd.testing import TemporaryDaemon
from tests.support import REPOSITORY, events, run_json

DECLARED = """
[ledger.event_types."results.reap"]
required = { reaped = "count" }
optional = { dry_run = "bool" }
[ledger.event_types."hold.lifted"]
"""


@pytest.fixture(scope="module")
def daemon():
    with TemporaryDaemon(config=DECLARED) as running:
        yield running


def append(client, event_type, metadata, **more):
    return client.append_event(event_type, resource_type="job", resource_id="jobs/1", metadata=metadata, **more)


@pytest.mark.parametrize(
    ("event_type", "metadata", "error"),
    [
        ("PHI_DETECTED", {"count": 1}, Invalid),
        ("PHI_DETECTED", {"count": 1, "transcript_id": "t", "Jane Secret": 1}, Invalid),
        ("PHI_DETECTED", {"count": True, "transcript_id": "t"}, Invalid),
        ("PHI_DETECTED", {"count": 1, "transcript_id": "Jane Secret"}, Invalid),
        ("PHI_ACCESSED", {"artifact_ref": "secret@example.com"}, Invalid),
        ("results.reap", {"reaped": 1, "dry_run": "yes"}, Invalid),
        ("undeclared", {}, Invalid),
        ("privacy.user.forgotten", {}, Forbidden),
        ("hold.lifted", {}, Forbidden),
    ],
)
def test_only_declared_events_with_allowed_metadata_get_in(daemon, event_type, metadata, error):
    with pytest.raises(error) as refusal:
        append(daemon.client(), event_type, metadata)
    assert "ecret" not in str(refusal.value)


def test_the_files_hold_the_chain_of_the_format(daemon):
    number = append(daemon.client(), "results.reap", {"reaped": 3}, subject_id="S-1", user_id="u-1")
    found, previous = events(daemon), None
    assert (found[number - 1]["metadata"], found[number - 1]["user_id"]) == ({"reaped": 3}, "u-1")
    for sequence, event in enumerate(found, 1):
        stored = event.pop("event_hash")
        assert (event.pop("previous_hash"), event["sequence_number"]) == (previous, sequence)
        assert stored == hashlib.sha256((previous or "").encode() + rfc8785.dumps(event)).hexdigest()
        previous = stored


def test_a_query_is_paged_filtered_and_confined(daemon):
    made = run_json(daemon, "token", "create", "clinic", "--tier", "service", "--tenant", "t2", "--project", "p2")
    with Client(made["token_file"], socket_path=daemon.socket_path) as clinic:
        numbers = [
            append(clinic, "PHI_ACCESSED", {"artifact_ref": "a/b"}, job_id=f"j{n % 2}", request_id=f"r{n}")
            for n in range(5)
        ]

        def found(**query):
            return [event["sequence_number"] for event in clinic.query_events(**query)]

        assert found() == numbers
        assert found(limit=2, after=numbers[0]) == numbers[1:3]
        assert found(job_id="j1") == numbers[1::2]
        assert found(request_id="r4") == numbers[4:]
        assert found(end="2020-01-01") == found(event_type="PHI_DETECTED") == found(subject_id="S-1") == []
        assert {(event["tenant_id"], event["project_id"]) for event in clinic.query_events()} == {("t2", "p2")}
    with pytest.raises(NotFound):
        daemon.client("legal").call("report.create", candidate_id="NOBODY")
    seen = {
        tier: {event["event_type"] for event in daemon.client(tier).query_events()}
        for tier in ("service", "admin", "legal")
    }
    assert seen["service"] <= {"results.reap"}
    assert "token.created" in seen["admin"]
    assert seen["legal"] - seen["admin"] >= {"privacy.dsar.failed"}
    assert "PHI_ACCESSED" not in json.dumps(run_json(daemon, "ledger"))


def test_no_client_can_declare_a_type_that_the_daemon_writes():
    source = "".join(path.read_text() for path in (REPOSITORY / "subjectd").rglob("*.py"))
    families = set(re.findall(r'\.event\(\s*f?"(\w+)\.', source))
    assert len(families) > 10
    assert families <= OWN_FAMILIES
