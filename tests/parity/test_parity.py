"""The Go program against known answers and the real daemon."""

import copy
import hmac
import json
import math
import os
import random
import shutil
import struct
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from subjectd.formats.canon import canon
from subjectd.testing import TemporaryDaemon
from tests.parity import forgeries
from tests.support import access, paths, report, run_json, shared_file

HERE = Path(__file__).parent
VECTOR = json.loads((HERE / "vector.json").read_bytes())
AWKWARD = ["prénom", "名前😀", "a\u2028b", "<b>&</b>"]
MODEL = {"decision_kind": "search_rank", "model": "ranker-7", "provider": "in-house"}


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    if not shutil.which("go") and not os.environ.get("CI"):
        pytest.skip("Go is not installed (Debian: golang-go)")
    folder = tmp_path_factory.mktemp("go")
    offline = {"GOCACHE": str(folder / "cache"), "GOPATH": str(folder), "GOPROXY": "off", "GOFLAGS": "-buildvcs=false"}
    for arguments in (["build", "-o", folder / "parity"], ["vet"]):
        subprocess.run(["go", *arguments], cwd=HERE, env=os.environ | offline, check=True)

    def run(*arguments, stdin=b"", expect=0):
        """What it printed: the result, or the reason for an expected failure."""
        done = subprocess.run([folder / "parity", *arguments], input=stdin, capture_output=True, check=False)
        assert done.returncode == expect, done.stdout + done.stderr
        return (done.stderr if expect else done.stdout).decode()

    return run


def repeat(flag, values):
    return [word for value in values for word in (flag, value)]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return path


def decide(client, subject):
    features = {"note": " ".join(AWKWARD), "😀": 1e21, "דּ": 1e-7}
    part = {"candidate_id": subject, "input_features": features, "output": [0.1, None], "selected": False}
    assert client.record_decision([part], **MODEL).recorded == 1


@pytest.fixture(scope="module")
def site(go, tmp_path_factory):
    """A stopped installation, and the reports that it gave before and after its keys were rotated."""
    with TemporaryDaemon(tmp_path_factory.mktemp("site")) as daemon:
        client, keys, kept = daemon.client(), paths(daemon).key_dir, daemon.folder / "kept"

        def keep(name, number):
            return write(kept / f"{name}.{number}", (keys / name).read_bytes())

        macs, publics = [keep("subject_audit.key", 1)], [keep("signing.pub", 1)]
        access(client, "A", fields=AWKWARD)
        access(client, "A")
        decide(client, "A")
        reports = {"first": report(daemon, "A")}
        checkpoint = reports["first"]["proof"]["checkpoint"]
        access(client, "B", "C", "D", "E")
        for kind in ("hmac", "signing"):
            run_json(daemon, "key", "rotate", kind)
        macs.append(keep("subject_audit.key", 2))
        publics.append(keep("signing.pub", 2))
        access(client, "A", "B")
        decide(client, "A")
        decide(client, "E")
        daemon.client("legal").call("subject.erase", candidate_id="E", reason="case-1")
        rows = daemon.rows("A")
        reports |= {
            "whole": report(daemon, "A"),
            "window": report(daemon, "A", start=rows[2]["ts"], end=rows[-1]["ts"]),
            "day": report(daemon, "A", start=rows[0]["ts"][:10], end=rows[-1]["ts"][:10]),
            "since": report(daemon, "A", since=checkpoint),
            "newer": report(daemon, "B", since=checkpoint),
            "erased": report(daemon, "E"),
        }
    return SimpleNamespace(
        daemon=daemon,
        catalog=paths(daemon).data_dir / "_catalog",
        macs=macs,
        publics=publics,
        reports=reports,
        checkpoint=write(kept / "checkpoint", checkpoint.encode()),
        insider=forgeries.Insider(keys / "signing.key"),
    )


def test_the_source_is_formatted(go):
    assert subprocess.run(["gofmt", "-l", HERE], capture_output=True, check=True).stdout == b""


# Known answers


@pytest.mark.parametrize(("text", "expected"), VECTOR["canon"])
def test_own_canon_vector(go, text, expected):
    assert go("canon", stdin=text.encode()) == canon(json.loads(text)).decode() == expected


@pytest.mark.parametrize("name", ["arrays", "french", "structures", "unicode", "values", "weird"])
def test_published_canon_vectors(go, name):
    given, expected = (shared_file(f"jcs/{side}/{name}.json").read_bytes() for side in ("input", "output"))
    assert go("canon", stdin=given).encode() == canon(json.loads(given)) == expected


def test_random_numbers_and_keys_are_spelt_alike(go):
    chance = random.Random(0)
    numbers = [*filter(math.isfinite, struct.unpack("5000d", chance.randbytes(40_000)))]
    numbers += [chance.random() * 10.0**power for power in range(-12, 25) for _ in range(50)]
    letters = [*map(chr, range(0x80)), *"é\u2028\ud7ff\ue000\uffff\U00010000\U0010ffff" * 20]
    value = [numbers, {"".join(chance.choices(letters, k=chance.randrange(5))): n for n in range(2000)}]
    assert go("canon", stdin=json.dumps(value).encode()).encode() == canon(value)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (rb'{"a":[{"b":1,"\u0062":2}]}', "duplicate key"),
        (rb'"\ud83d"', "lone surrogate"),
        (rb'"\\ud83d\ude00"', "lone surrogate"),
        (b'"\xff"', "not JSON"),
        (b"{} {}", "not JSON"),
        (b"NaN", "not JSON"),
        (b"1e999", "1e999"),
    ],
)
def test_json_that_readers_could_disagree_on_is_refused(go, data, reason):
    assert reason in go("canon", stdin=data, expect=1)


def test_published_merkle_cases(go):
    cases = sorted(shared_file("merkle").rglob("*.json"))
    answers = dict(zip(cases, map(json.loads, go("merkle", *cases).split()), strict=True))
    assert answers == {case: not json.loads(case.read_bytes())["wantErr"] for case in cases}
    assert set(answers.values()) == {True, False}


@pytest.mark.parametrize("source", ["own", "published"])
def test_a_bare_hex_chain_verifies_before_and_after_python_adopts_it(go, tmp_path, source):
    vector = VECTOR["chain"] if source == "own" else json.loads(shared_file("chain-vector.json").read_bytes())
    rows = vector.get("rows") or [vector["row"]]
    subject = rows[0]["candidate_id"]
    daemon = TemporaryDaemon(tmp_path)
    key, catalog = paths(daemon).key_dir / "subject_audit.key", paths(daemon).data_dir / "_catalog"
    key.unlink()
    write(key, bytes.fromhex(vector["key_hex"])).chmod(0o400)
    manifest = VECTOR["chain"]["manifest"] | {
        "candidate_id": subject,
        "audit_log_path": f"data/_catalog/subjects/{subject}.audit.jsonl",
        "audit_log_chain_root": rows[-1]["row_hmac"],
    }
    write(catalog / f"subjects/{subject}.json", manifest)
    log = "".join(json.dumps(row) + "\n" for row in rows).encode()
    write(catalog / f"subjects/{subject}.audit.jsonl", log.replace(b"success", b"denied"))
    assert "row 1: wrong HMAC" in go("verify", "-key", key, catalog, expect=1)
    write(catalog / f"subjects/{subject}.audit.jsonl", log)
    assert f"1 subjects, {len(rows)} rows" in go("verify", "-key", key, catalog)
    run_json(daemon, "adopt")
    with daemon:
        document = report(daemon, subject)
    assert document["audit_log_window"]["rows"][: len(rows)] == rows
    assert len(document["chain_verification"]["chain_root"]) == 64
    assert f"1 subjects, {len(rows) + 2} rows" in go("verify", "-key", key, catalog)
    go("report", "-public-key", key.with_name("signing.pub"), write(tmp_path / "report.json", document))


def test_own_report_vector(go, site, tmp_path):
    file = write(tmp_path / "report.json", VECTOR["report"])
    public = write(tmp_path / "signing.pub", VECTOR["public_key"].encode())
    kept = write(tmp_path / "checkpoint", VECTOR["report"]["proof"]["since"]["checkpoint"].encode())
    assert "unchanged since" in go("report", "-public-key", public, "-checkpoint", kept, file)
    run_json(site.daemon, "verify-report", file, "--public-key", public, "--checkpoint", kept)


# The socket


def test_an_access_is_recorded_once(go, daemon):
    def record(tier, **options):
        connection = ["-socket", daemon.socket_path, "-token-file", daemon.token_file(tier)]
        what = ["-kind", "lookup", "-purpose", "fill", *repeat("-field", AWKWARD), "-event-id", "e-1"]
        return go("record", *connection, *what, "G-1", "G-2", **options)

    assert record("service") == record("service") == '{"recorded":2}\n'
    assert "forbidden" in record("admin", expect=1)
    _, row = daemon.rows("G-2")
    assert row["fields_accessed"] == AWKWARD
    assert row["accessor"] == {"daemon": "gateway", "kind": "lookup", "purpose": "fill", "trace_id": ""}


# The catalog


def test_the_catalog_verifies_across_a_rotation(go, site):
    log = (site.catalog / "subjects/A.audit.jsonl").read_bytes()
    assert all(text.encode() in log for text in [*AWKWARD, '"key_id":"k2"'])
    rows, events = (
        sum(path.read_bytes().count(b"\n") for path in site.catalog.glob(f"{part}/*.jsonl"))
        for part in ("subjects", "ledger")
    )
    said = go("verify", *repeat("-key", site.macs), site.catalog)
    assert said == f"verified: 5 subjects, {rows} rows, {events} events\n"
    assert "key k2 was not given" in go("verify", "-key", site.macs[0], site.catalog, expect=1)
    assert "A: row 1: wrong HMAC" in go("verify", *repeat("-key", site.macs[::-1]), site.catalog, expect=1)


def replace(old, new):
    return lambda data: data.replace(old, new, 1)


def lines(change):
    return lambda data: b"".join(change(data.splitlines(keepends=True)))


LOG, MANIFEST, LEDGER = "subjects/A.audit.jsonl", "subjects/A.json", "ledger/*"
DAMAGE = {
    "row edited": (LOG, replace(b"<b>&", b"<i>&"), "A: row 2: wrong HMAC"),
    "member added": (LOG, replace(b'"result"', b'"Result":"denied","result"'), "A: row 1: wrong HMAC"),
    "duplicate key": (LOG, replace(b'"result"', b'"result":"denied","result"'), "A: row 1: duplicate key"),
    "row dropped": (LOG, lines(lambda r: r[:1] + r[2:]), "A: row 2: does not link"),
    "rows swapped": (LOG, lines(lambda r: [r[0], r[2], r[1], *r[3:]]), "A: row 2: does not link"),
    "row repeated": (LOG, lines(lambda r: r[:2] + r[1:]), "A: row 3: does not link"),
    "last row dropped": (LOG, lines(lambda r: r[:-1]), "A: manifest: its root"),
    "log cut": (LOG, lambda data: data[:-9], "empty or cut"),
    "log emptied": (LOG, lambda data: b"", "empty or cut"),
    "log deleted": (LOG, None, "A.audit.jsonl: no such file"),
    "manifest edited": (MANIFEST, replace(b'"pending_backfill_review"', b'"given"'), "A: manifest: its hash"),
    "manifest deleted": (MANIFEST, None, "A.json: no such file"),
    "event edited": (LEDGER, replace(b'"user_id":"', b'"user_id":"x'), "ledger: event 1: wrong hash"),
    "event relinked": (LEDGER, replace(b'"previous_hash":null', b'"previous_hash":""'), "event 1: does not link"),
    "ledger deleted": (LEDGER, None, "ledger: it is missing"),
    "event dropped": (LEDGER, lines(lambda r: r[:1] + r[2:]), "ledger: event 2: out of sequence"),
}


@pytest.fixture
def catalog(site, tmp_path):
    return shutil.copytree(site.catalog, tmp_path / "catalog")


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named(go, site, catalog, name):
    pattern, change, reason = DAMAGE[name]
    (path,) = catalog.glob(pattern)
    if change:
        path.write_bytes(change(path.read_bytes()))
    else:
        path.unlink()
    problem, _ = go("verify", *repeat("-key", site.macs), catalog, expect=1).splitlines()
    assert reason in problem


def test_files_under_another_name_fail(go, site, catalog):
    for suffix in (".json", ".audit.jsonl"):
        shutil.copy(catalog / f"subjects/B{suffix}", catalog / f"subjects/C{suffix}")
    assert "C: row 1: belongs to another" in go("verify", *repeat("-key", site.macs), catalog, expect=1)


def test_a_retired_key_cannot_follow_a_newer_one(go, site, catalog):
    rows = site.daemon.rows("A")
    row = forgeries.without(rows[1], "row_hmac") | {"prev_chain_hash": rows[-1]["row_hmac"]}
    mac = hmac.digest(site.macs[0].read_bytes(), row["prev_chain_hash"].encode() + canon(row), "sha256")
    write(catalog / LOG, (catalog / LOG).read_bytes() + canon(row | {"row_hmac": f"hmac-sha256:{mac.hex()}"}) + b"\n")
    assert "signed with a retired key" in go("verify", *repeat("-key", site.macs), catalog, expect=1)


def test_an_empty_catalog_fails(go, site, tmp_path):
    (tmp_path / "subjects").mkdir()
    assert "no subject" in go("verify", "-key", site.macs[0], tmp_path, expect=1)


# Reports


@pytest.fixture
def check(go, site, tmp_path):
    def run(document, *flags, **options):
        file = write(tmp_path / "report.json", document)
        return go("report", *repeat("-public-key", site.publics), *flags, file, **options)

    return run


@pytest.mark.parametrize("name", ["first", "whole", "window", "day", "since", "newer", "erased"])
def test_a_report_verifies(check, site, name):
    document = site.reports[name]
    shown, sealed = len(document["audit_log_window"]["rows"]), document["chain_verification"]["rows_checked"]
    assert f"{shown} of {sealed} sealed rows" in check(document)
    assert name != "window" or 0 < shown < sealed


def test_the_signature_is_checked(go, check, site, tmp_path):
    document = site.reports["whole"]
    assert "wrong signature" in check(document | {"generated_by": "other"}, expect=1)
    assert "duplicate key" in check(b'{"decisions":[],' + canon(document)[1:], expect=1)
    file = write(tmp_path / "report.json", document)
    assert "key that was not given" in go("report", "-public-key", site.publics[0], file, expect=1)
    # The forgeries below fail for what they change, and not for the way that they are signed.
    check(site.insider.sign(document | {"generated_by": "other"}))


@pytest.mark.parametrize("name", forgeries.EDITS)
def test_a_report_altered_and_signed_with_the_real_key_fails(check, site, name):
    source, edit, reason = forgeries.EDITS[name]
    document = copy.deepcopy(site.reports[source])
    edit(document)
    assert reason in check(site.insider.sign(document), expect=1)


def test_a_kept_checkpoint(check, site):
    kept, rows = ["-checkpoint", site.checkpoint], site.reports["first"]["counts"]["rows"]
    for name in ("first", "since"):
        assert f"unchanged since the kept checkpoint: {rows} rows" in check(site.reports[name], *kept)
    assert "not about the kept checkpoint" in check(site.reports["whole"], *kept, expect=1)
    assert "does not cover the subject" in check(site.reports["newer"], *kept, expect=1)


def test_a_log_rewritten_and_sealed_afresh_fails_only_against_a_kept_checkpoint(check, site):
    document, kept = copy.deepcopy(site.reports["since"]), ["-checkpoint", site.checkpoint]
    check(site.insider.reseal(document), *kept)
    document["audit_log_window"]["rows"][1]["fields_accessed"] = []
    assert "step 9: the log does not begin with" in check(site.insider.reseal(document), *kept, expect=1)
    document["proof"]["since"]["slot"] = None
    check(site.insider.sign(document))
    assert "does not cover the subject" in check(site.insider.sign(document), *kept, expect=1)
