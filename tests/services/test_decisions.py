"""Decisions, screening, redaction and impact, through the daemon."""

import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from subjectd.client import ConsentError, Forbidden, Invalid
from tests.support import files_holding, paths, report, run_json, shared_file

MODEL = {"decision_kind": "search_rank", "model": "ranker-7", "provider": "in-house"}


def named(client, **names):
    for subject, name in names.items():
        client.create_subject(subject)
        client.put_identity(subject, purpose="intake", fields={"name": name, "email": f"{subject}@example.com"})


def test_each_subject_sees_their_own_part_and_nobody_else(shared_daemon):
    client = shared_daemon.client()
    named(client, D1="Ada Sampleton", D2="Bao Testerly")
    own = {
        "candidate_id": "D1",
        "input_features": {
            "years_experience": 1e20,
            "id": 2**60,
            "zip": "60601",
            "profile": {"DateOfBirth": "1968-02-11"},
        },
        "output": {"behind": ["D2"], "D3": 0.5},
        "rationale": "Ada Sampleton ranks below TESTERLY, bao and Chidi Mockridge.",
        "selected": False,
        "score": 0.25,
    }
    others = [
        {"candidate_id": "D2", "input_features": {"only_theirs": 1}, "output": 1},
        {"candidate_id": "D3", "input_features": {"full_name": "Chidi Mockridge"}, "output": 2},
    ]
    assert client.record_decision([own, *others], **MODEL, group="g", trace_id="t-1").recorded == 3
    document = report(shared_daemon, "D1")
    (decision,) = document["decisions"]
    assert decision["input_features"] == {"years_experience": 10**20, "id": str(2**60), "zip": "60601", "profile": {}}
    assert (len(decision["protected_seen"]), decision["proxies_seen"]) == (1, ["zip"])
    assert decision["rationale"].startswith("Ada Sampleton ranks below [OTHER-SUBJECT]")
    assert (decision["comparator_pool_size"], decision["selected"], decision["score"]) == (3, False, 0.25)
    assert {"where": "rationale", "kind": "name"} in decision["redactions"]
    text = json.dumps(document).lower()
    assert not [word for word in ('"d2"', '"d3"', "testerly", "mockridge", "only_theirs", "1968-02") if word in text]
    row = next(row for row in shared_daemon.rows("D1") if "sealed" in row)
    assert (row["fields_accessed"], row["ts"]) == ([], decision["ts"])
    assert files_holding(shared_daemon.folder, b"ranks below") == []


def test_a_decision_over_the_largest_pool_is_stored_once(shared_daemon):
    client = shared_daemon.client(record_timeout=120)
    parts = [
        {"candidate_id": f"L-{n}", "input_features": {"n": n}, "output": f"after L-{n - 1}"} for n in range(10_001)
    ]
    assert client.record_decision(parts, **MODEL).error.code == "too_large"
    assert client.record_decision([parts[0], parts[0]], **MODEL).status == "refused"
    assert [client.record_decision(parts[1:], **MODEL, event_id="big").recorded for _ in range(2)] == [10_000, 10_000]
    (decision,) = report(shared_daemon, "L-5000")["decisions"]
    assert (decision["output"], decision["comparator_pool_size"]) == ("after [OTHER-SUBJECT]", 10_000)


@pytest.mark.parametrize("padding", [0, 5000])
def test_screening(shared_daemon, padding):
    kept = {"average_rating": 4, "last_name": "X", "skills": ["a"] * padding}
    screened = shared_daemon.client().screen_features({**kept, "birth-date": "x"})
    assert screened == {"features": kept, "removed": ["birth-date"], "proxies": ["last_name"]}


def test_redaction_of_stored_values_counts_as_a_resolve(shared_daemon):
    client, text = shared_daemon.client(), "é Dara Demova, R1@example.com, 212-555-0187"
    named(client, R1="Dara Demova")
    result = client.redact(text, candidate_ids=["R1"], purpose="fill_validation")
    assert result["text"] == "é [REDACTED-R1], [REDACTED-EMAIL], [REDACTED-PHONE]"
    assert (result["spans"][0]["start"], result["names_searched"]) == (2, False)
    row = shared_daemon.rows("R1")[-1]
    assert (row["accessor"]["kind"], row["fields_accessed"]) == ("text_redact", ["name"])
    assert client.redact(text, mode="drop")["text"] == "é Dara Demova, , "
    payload = {"a@example.com": [{"card": 4111111111111111, "n": 7, "who": "dara demova"}], "b@example.com": None}
    assert client.redact_payload(payload, candidate_ids=["R1"], purpose="fill_validation") == {
        "[REDACTED-EMAIL]": [{"card": "[REDACTED-CARD]", "n": 7, "who": "[REDACTED-R1]"}],
        "[REDACTED-EMAIL]#2": None,
    }
    with pytest.raises(Invalid, match="purpose"):
        client.redact(text, candidate_ids=["R1"])
    with pytest.raises(Forbidden):
        client.redact(text, candidate_ids=["R1"], purpose="legal_request")
    client.set_consent("R1", scope="general_pii", status="withdrawn")
    with pytest.raises(ConsentError):
        client.redact(text, candidate_ids=["R1"], purpose="fill_validation")
    assert shared_daemon.rows("R1")[-1]["result"] == "denied"


def test_the_berkeley_figures_come_out_of_verified_rows(daemon, tmp_path):
    with shared_file("UCBAdmissions.csv").open() as file:
        people = [row for row in csv.DictReader(file) for _ in range(int(row["Freq"]))]
    pq.write_table(
        pa.table({"key": range(len(people)), "sex": [row["Gender"] for row in people]}), tmp_path / "d.parquet"
    )
    run_json(
        daemon, "backfill", tmp_path / "d.parquet", "--dataset", "answers", "--key-column", "key", "--id-prefix", "U-"
    )
    client = daemon.client(record_timeout=120)
    for department in "AABCDEF":  # A twice: each person counts once.
        parts = [
            {"candidate_id": f"U-{key}", "input_features": {}, "output": None, "selected": row["Admit"] == "Admitted"}
            for key, row in enumerate(people)
            if row["Dept"] == department
        ]
        assert client.record_decision(parts, **MODEL, group=department)
    assert report(daemon, "U-0")["comparator_appendix"]["available"] is False
    impact = ("impact", "--dataset", "answers", "--by", "sex")

    def adverse(figures):
        return [(*line["values"], round(line["impact_ratio"], 3)) for line in figures["categories"] if line["adverse"]]

    overall = run_json(daemon, *impact)
    assert adverse(overall) == [("Female", 0.682)]
    assert {group["group"]: adverse(group) for group in overall["groups"] if adverse(group)} == {"A": [("Male", 0.753)]}
    assert "0.753" in daemon.run(*impact, "--group", "A").stdout
    assert run_json(daemon, *impact, "--group", "B", "--to", "2020-01-01")["categories"] == []
    appendix = report(daemon, "U-0")["comparator_appendix"]
    assert [group["group"] for group in appendix["groups"]] == ["A"]
    assert "U-" not in json.dumps(appendix)

    log = paths(daemon).log("U-1")
    log.write_bytes(log.read_bytes().replace(b'"group":"A"', b'"group":"B"'))
    assert run_json(daemon, *impact, "--group", "A", expect=1)["left_out"]["unverified_subjects"] == 1


def test_other_subjects_contacts_ids_and_attributes_do_not_reach_a_report(shared_daemon):
    client = shared_daemon.client()
    for subject, phone in (("K-1", "312-555-0111"), ("K-2", "+1 (312) 555-0142")):
        client.create_subject(subject)
        client.put_identity(subject, purpose="intake", fields={"email": f"sun{phone[-2:]}@example.com", "phone": phone})
    own = {
        "candidate_id": "K-1",
        "input_features": {},
        "output": {"ranking": [{"id": "K-2", "gender": "F", "rank": 1}], "age_check": "pass"},
        "rationale": "Try SUN42@example.com, 312.555.0142, then sun11@example.com, 312-555-0111.",
    }
    other = {"candidate_id": "K-2", "input_features": {}, "output": None}
    assert client.record_decision([own, other], **MODEL, trace_id="rank:K-1:K-2", session_id="for-K-2")
    document = report(shared_daemon, "K-1")
    (decision,) = document["decisions"]
    assert decision["rationale"] == "Try [OTHER-SUBJECT], [OTHER-SUBJECT], then sun11@example.com, 312-555-0111."
    assert decision["output"] == {"ranking": [{"id": "[OTHER-SUBJECT]", "rank": 1}], "age_check": "pass"}
    assert decision["trace_id"] == "rank:K-1:OTHER"
    assert "K-2" not in json.dumps(document)


def test_a_payloads_keys_tell_what_bare_digits_are(shared_daemon):
    payload = {"ssn": "123456789", "phone_numbers": ["39150008"], "order": "123456789", "note": "a: b"}
    redacted = {"ssn": "[REDACTED-SSN]", "phone_numbers": ["[REDACTED-PHONE]"]}
    assert shared_daemon.client().redact_payload(payload) == payload | redacted


@pytest.mark.parametrize(
    "text", ["Period 01/02/2026-28/02/2026", "01.02.2026-28.02.2026", "01 02 2026", "weeks 12 13 14 15"]
)
def test_dates_and_counting_are_not_phone_numbers(shared_daemon, text):
    assert shared_daemon.client().redact(text)["text"] == text


def test_a_table_keyed_by_ids_needs_no_backfill_for_impact_and_erasure(daemon, tmp_path):
    parts = [{"candidate_id": f"P{n}", "input_features": {}, "output": 0, "selected": n == 1} for n in (1, 2)]
    assert daemon.client().record_decision(parts, **MODEL)
    (tmp_path / "d.csv").write_text("candidate_id,race\nP1,A\nP2,B\n")
    run_json(daemon, "dataset", "register", tmp_path / "d.csv", "--dataset", "d", "--key-column", "candidate_id")
    figures = run_json(daemon, "impact", "--dataset", "d", "--by", "race")
    assert [(line["values"], line["selected"]) for line in figures["categories"]] == [(["A"], 1), (["B"], 0)]
    assert report(daemon, "P2")["datasets"]["d"]["row_count"] == 1
    run_json(daemon, "erase", "P2", "--reason", "request", "--yes")
    assert run_json(daemon, "dataset", "compact", "d")["rows_removed"] == 1
