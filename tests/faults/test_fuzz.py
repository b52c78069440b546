"""Runs each target of `fuzzers.py`, starting from what a real installation wrote."""

import importlib.util
import json
import pickle
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from random import Random

import pytest

from subjectd.evidence import report_check
from subjectd.protocol.frames import frame
from subjectd.store import keys
from tests.faults.effort import SEED, pick
from tests.faults.test_tiers import EXPECTED
from tests.support import REPOSITORY, ClockedDaemon, access, paths

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("atheris"), reason="atheris is not installed")

_AWKWARD = [b'{"a":[' * 17 + b"]}" * 17, b'{"op":"nope" x', b'{"op":"nope","op":1}']


@pytest.fixture(scope="module")
def genuine():
    with ClockedDaemon(now=datetime(2026, 3, 1, 12, tzinfo=UTC)) as daemon:
        client, places = daemon.client(), paths(daemon)
        access(client, "A", "B", "C")
        kept = daemon.client("admin").call("seal.run")["checkpoint"]
        daemon.now += timedelta(days=1)
        access(client, "A")
        part = {"candidate_id": "A", "input_features": {"years": 3.5}, "output": {"rank": 1}}
        client.call("decision.record", decision_kind="search_rank", model="m", provider="p", subjects=[part])
        made = daemon.client("legal").call("report.create", candidate_id="A", since=kept, start="2026-03-02")
        client.flush()
        loaded = keys.load(places.key_dir)
        assert report_check.check(made["report"].encode(), [loaded.signing.public_key()], kept).verified
        return {
            "signing key": loaded.signing.private_bytes_raw(),
            "macs": loaded.macs,
            "log": places.log("A").read_bytes(),
            "manifest": places.manifest("A").read_bytes(),
            "ledger": b"".join(min(places.ledger.iterdir()).read_bytes().splitlines(keepends=True)[:2]),
            "checkpoint": kept,
            "report": made["report"].encode(),
        }


@pytest.mark.parametrize("target", ["requests", "logs", "checkpoints", "reports", "resigned_reports"])
def test_fuzz(genuine, tmp_path, tally, target):
    payloads = [json.dumps({"id": 1, "op": op, **arguments}).encode() for op, (_, arguments) in EXPECTED.items()]
    seeds = {
        "requests": [*payloads, frame(payloads[0]) + frame(payloads[1]), *_AWKWARD],
        "logs": [genuine["log"], genuine["log"].splitlines(keepends=True)[0], genuine["ledger"], genuine["manifest"]],
        "checkpoints": [genuine["checkpoint"].encode()],
        "reports": [genuine["report"]],
        "resigned_reports": [Random(number).randbytes(64) for number in range(50)],
    }[target]
    (tmp_path / "corpus").mkdir()
    for number, data in enumerate(seeds):
        (tmp_path / "corpus" / str(number)).write_bytes(data)
    (tmp_path / "genuine").write_bytes(pickle.dumps(genuine))
    command = [sys.executable, "-m", "tests.faults.fuzzers", target, tmp_path / "genuine", tmp_path / "corpus"]
    options = [f"-max_total_time={pick(1, 10)}", f"-seed={SEED}", "-timeout=30", f"-artifact_prefix={tmp_path}/"]
    done = subprocess.run([*command, *options], cwd=REPOSITORY, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    first, *_, last = map(int, re.findall(r"(?:INITED|DONE) +cov: (\d+)", done.stderr))
    assert last >= first > 10, "the code under test is not instrumented"
    tally("fuzzed inputs", {target: int(re.search(r"Done (\d+) runs", done.stderr)[1])})
