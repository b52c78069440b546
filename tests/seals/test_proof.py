"""Reports that the key's holder has altered and signed again."""

import base64
import copy
import hashlib
import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from subjectd.evidence import attestation, report_check
from subjectd.formats import seal, signing
from subjectd.formats.canon import canon
from subjectd.formats.chain import ChainChecker
from subjectd.formats.rows import MacKey, Signer
from tests.seals.insider import check, keys_of, seal_now
from tests.support import ClockedDaemon, access, paths, report, run_json

WINDOW = {"start": "2026-03-02", "end": "2026-03-03"}


def decide(client, *ids):
    parts = [{"candidate_id": it, "input_features": {"years": 3.5}, "output": {"rank": 1e20}} for it in ids]
    client.call("decision.record", decision_kind="search_rank", model="m", provider="p", subjects=parts)


@pytest.fixture(scope="module")
def case():
    with ClockedDaemon(now=datetime(2026, 3, 1, 12, tzinfo=UTC)) as daemon:
        client = daemon.client()
        access(client, "ANNA", "OTHER-1", "OTHER-2")
        kept = seal_now(daemon)["checkpoint"]
        for _ in range(3):
            daemon.now += timedelta(days=1)
            access(client, "ANNA", "OTHER-1", "LATE")
            decide(client, "ANNA", "OTHER-2")
        client.call(
            "access.record",
            candidate_ids=["ANNA"],
            kind="k",
            purpose="p",
            fields=[],
            occurred_at="2026-03-02T01:00:00Z",
        )
        stale = report(daemon, "ANNA")
        daemon.now += timedelta(minutes=1)
        yield SimpleNamespace(
            daemon=daemon,
            key=keys_of(daemon).signing,
            kept=kept,
            stale=stale,
            report=report(daemon, "ANNA", since=kept, **WINDOW),
            other=report(daemon, "OTHER-1", since=kept),
        )


def signed_again(case, document):
    return signing.signed(case.key, {name: value for name, value in document.items() if name != "signature"})


def test_an_honest_report_is_proved(case):
    outcome = check(case.daemon, signed_again(case, case.report), case.kept)
    assert outcome.verified, outcome.problems
    proved = " ".join(outcome.proved)
    assert all(it in proved for it in ("5 rows shown", "2 decisions", "begins with exactly the 2 rows"))
    assert "dataset rows" in outcome.on_signature_alone[0]
    assert "not rewritten" in check(case.daemon, case.report).on_signature_alone[-1]
    assert check(case.daemon, case.report, case.report["proof"]["checkpoint"]).verified


def test_the_digest_is_the_documented_one(case):
    digest, leaf = bytes(32), case.report["proof"]["slot"]["leaf"]
    for row in case.daemon.rows("ANNA")[: leaf["rows"]]:
        times = json.dumps([row["ts"], row.get("occurred_at")], separators=(",", ":")).encode()
        digest = hashlib.sha256(digest + times + hashlib.sha256(canon(row)).digest()).digest()
    assert digest.hex() == leaf["digest"]


def test_an_adopted_row_counts_in_its_canonical_form():
    key, body = MacKey(bytes(32)), {"ts": "2026-05-03T12:00:00Z", "prev_chain_hash": "GENESIS", "candidate_id": "A"}
    row = {**body, "row_hmac": Signer(key).mac("GENESIS", canon(body))}
    (stored,) = ChainChecker([key]).check("A", json.dumps(row).encode() + b"\n").rows
    assert stored.line != canon(row)
    assert seal.stored_mark(stored) == (row["ts"], None, hashlib.sha256(canon(row)).digest())


def test_the_proof_names_nobody_else(case):
    text = json.dumps(case.report)
    assert "OTHER" not in text and "LATE" not in text and case.other["proof"]["slot"]["leaf"]["digest"] not in text


def rows(document):
    return document["audit_log_window"]["rows"]


def hide_row(document, case):
    """Move a row from the window into the proof, where the digest still comes out right."""
    row = rows(document).pop(0)
    hidden = {"row": 3, "ts": row["ts"], "occurred_at": None, "sha256": hashlib.sha256(canon(row)).hexdigest()}
    document["proof"]["omitted"].insert(2, hidden)


def hide_row_and_its_time(document, case):
    hide_row(document, case)
    document["proof"]["omitted"][2]["ts"] = "2026-03-01T12:00:00.000000Z"


def call_erased(document, case):
    document["erased"] = {"erasures": [], "rows": [document["decisions"].pop()]}


def move_salt(document, case):
    document["decisions"][0]["salt"] = base64.b64encode(base64.b64decode(document["decisions"][0]["salt"])[:8]).decode()


FORGERIES = {
    "no proof": (lambda d, c: d.pop("proof"), "no proof"),
    "row stripped": (lambda d, c: rows(d).pop(), "were sealed"),
    "row added": (lambda d, c: rows(d).append(rows(d)[0]), "were sealed"),
    "row altered": (lambda d, c: rows(d)[0].update(result="denied"), "not the ones"),
    "rows swapped": (lambda d, c: rows(d).reverse(), "not the ones"),
    "row parked": (lambda d, c: d["audit_log_window"].update(parked_rows=[rows(d)[0]]), "parked"),
    "row hidden": (hide_row, "inside the window"),
    "row hidden with another time": (hide_row_and_its_time, "not the ones"),
    "omitted row repeated": (lambda d, c: d["proof"]["omitted"][1].update(row=1), "in order"),
    "window widened": (lambda d, c: d["audit_log_window"].update({"from": None}), "inside the window"),
    "window narrowed": (lambda d, c: d["audit_log_window"].update(to="2026-03-02T23:00:00Z"), "outside the window"),
    "decision altered": (lambda d, c: d["decisions"][0].update(output={"rank": 2}), "not what was sealed"),
    "decision extended": (lambda d, c: d["decisions"][0].update(note="fair"), "not what was sealed"),
    "decision left out": (lambda d, c: d["decisions"].pop(), "left out"),
    "decision repeated": (lambda d, c: d["decisions"].append(d["decisions"][-1]), "repeated"),
    "decision invented": (lambda d, c: d["decisions"].insert(0, {**d["decisions"][0], "row": 3}), "added"),
    "decision called erased": (call_erased, "no such erasure"),
    "salt cut": (move_salt, "not what was sealed"),
    "manifest altered": (lambda d, c: d["manifest"].update(status="active"), "manifest"),
    "root altered": (lambda d, c: d["chain_verification"].update(chain_root="GENESIS"), "root"),
    "summary altered": (lambda d, c: d["access_summary"].pop(), "summary"),
    "count altered": (lambda d, c: d["counts"].update(accesses=0), "counts"),
    "renamed": (lambda d, c: d.update(candidate_id="OTHER-1"), "not this subject's"),
    "another's proof": (lambda d, c: d.update(proof=c.other["proof"]), "not this subject's"),
    "another's earlier slot": (lambda d, c: d["proof"].update(since=c.other["proof"]["since"]), ""),
    "stale report as new": (lambda d, c: d.update(c.stale, generated_at=d["generated_at"]), "not from the time"),
    "earlier slot dropped": (lambda d, c: d["proof"]["since"].update(slot=None), "does not cover"),
    "earlier proof dropped": (lambda d, c: d["proof"].update(since=None), "--since"),
    "consistency cut": (lambda d, c: d["proof"]["since"]["consistency"].pop(), "does not extend"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_under_the_real_key_fails(case, name):
    forge, expected = FORGERIES[name]
    document = copy.deepcopy(case.report)
    forge(document, case)
    outcome = check(case.daemon, signed_again(case, document), case.kept)
    assert not outcome.verified
    assert expected in outcome.problems[0] and "signature does not hold" not in outcome.problems[0]


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def test_no_value_of_a_proved_part_can_be_replaced(case):
    document, tried = copy.deepcopy(case.report), 0
    key = case.key.public_key()
    parts = [document[name] for name in ("proof", "decisions", "manifest", "counts")] + [rows(document)[:2]]
    for holder, name in (place for part in parts[:-1] + parts[-1] for place in places(part)):
        original = holder[name]
        for wrong in (None, True, -1, 0.5, "x", [[]], {"row": {}}):
            if canon(wrong) != canon(original):
                holder[name], tried = wrong, tried + 1
                outcome = report_check.check(canon(signed_again(case, document)), [key], case.kept)
                assert not outcome.verified, (name, wrong)
        holder[name] = original
    assert tried > 500


def test_a_decision_without_its_key_is_named_as_unproved(case):
    document = copy.deepcopy(case.report)
    document["proof"]["key_missing"] = [document["decisions"].pop()["row"]]
    document["counts"] = attestation.counts(rows(document), document["access_summary"], 1)
    outcome = check(case.daemon, signed_again(case, document))
    assert any("1 decision is NOT SHOWN" in it for it in outcome.on_signature_alone)


def test_a_checkpoint_from_before_the_subject_does_not_cover_it(case):
    document = report(case.daemon, "LATE", since=case.kept)
    assert check(case.daemon, document).verified
    assert "does not cover LATE" in check(case.daemon, document, case.kept).problems[0]


def test_an_erased_subject_is_still_proved(case):
    case.daemon.client("legal").call("subject.erase", candidate_id="OTHER-2", reason="request")
    document = report(case.daemon, "OTHER-2", since=case.kept)
    assert len(document["erased"]["rows"]) == 3
    assert check(case.daemon, document, case.kept).verified


def test_the_commands_across_a_rotation_of_the_signing_key(daemon, tmp_path):
    access(daemon.client(), "ANNA")
    run_json(daemon, "seal", "--anchor-dir", tmp_path / "a" / "b")
    (kept,) = (tmp_path / "a" / "b").iterdir()
    public, both, mailed = paths(daemon).key_dir / "signing.pub", tmp_path / "both.pem", tmp_path / "mailed.txt"
    old = public.read_text()
    run_json(daemon, "key", "rotate", "signing")
    both.write_text(old + public.read_text())
    mailed.write_bytes(kept.read_bytes().replace(b"\n", b"\r\n"))
    out, pdf = tmp_path / "r.json", tmp_path / "r.pdf"
    run_json(daemon, "report", "ANNA", "--out", out, "--pdf", pdf, "--since", kept)
    assert run_json(daemon, "verify-report", pdf, "--public-key", both, "--checkpoint", mailed)["verified"]
    failed = run_json(daemon, "verify-report", out, "--public-key", public, "--checkpoint", kept, expect=1)
    assert "earlier key" in failed["problems"][0]
    assert run_json(daemon, "verify", "--anchors", kept.parent)["anchors"] == 1
    run_json(daemon, "report", "ANNA", "--out", out, "--since", both, expect=2)
