import inspect
import os
import signal
import subprocess
import sys

import anyio
import pytest

from subjectd.client import AsyncClient, Client, NotFound, Unauthenticated, Unreachable
from tests.support import access, events, files_holding, report, run_json, wait_for

ACCESS = {"kind": "lookup", "purpose": "fill", "fields": ["name"]}


def traces(daemon, subject):
    return sorted(row["accessor"]["trace_id"] for row in daemon.rows(subject)[1:])


def test_importing_it_loads_nothing_heavy():
    script = (
        "import sys, subjectd.client; sys.exit(any(m in sys.modules for m in ('pyarrow', 'cryptography', 'anyio')))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_later_process_replays_the_spool_once_and_the_gap_is_flagged(daemon, tmp_path, caplog):
    daemon.stop()
    with daemon.client(spool_dir=tmp_path / "spool") as client:
        assert [client.record_access("A", **ACCESS, trace_id=f"t{n}").status for n in range(5)] == ["spooled"] * 5
        assert client.route("A")["local_only"]
        with pytest.raises(Unreachable):
            client.health()
    assert [record.levelname for record in caplog.records] == ["ERROR"] * 5
    daemon.start()
    script = "import sys; from subjectd.client import Client; Client(token_file=sys.argv[1], spool_dir=sys.argv[2])"
    command, socket = [sys.executable, "-c", script, daemon.token_file(), tmp_path / "spool"], str(daemon.socket_path)
    racing = [subprocess.Popen(command, env=os.environ | {"SUBJECTD_SOCKET": socket}) for _ in range(3)]
    assert [process.wait() for process in racing] == [0, 0, 0]
    assert traces(daemon, "A") == [f"t{n}" for n in range(5)]
    assert all(row["occurred_at"] < row["ts"] for row in daemon.rows("A")[1:])
    assert list((tmp_path / "spool").iterdir()) == []
    gaps = run_json(daemon, "review", "list")["gaps"]
    assert sum(gap["records"] for gap in gaps) == 5
    assert len(events(daemon, "audit.gap")) == len(gaps)
    [run_json(daemon, "review", "close-gap", gap["gap_id"], "--reason", "maintenance") for gap in gaps]
    assert run_json(daemon, "status")["open_gaps"] == 0


def test_a_stuck_daemon_that_later_stores_the_request_does_not_double_it(daemon, tmp_path):
    client = daemon.client(spool_dir=tmp_path, record_timeout=0.3)
    client.create_subject("A")
    daemon.process.send_signal(signal.SIGSTOP)
    assert all(client.record_access(["A"], **ACCESS, trace_id=f"t{n}").spooled for n in range(3))
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not list(tmp_path.iterdir()))
    assert traces(daemon, "A") == ["t0", "t1", "t2"]


def test_a_spooled_decision_is_unreadable_until_the_daemon_has_it(daemon, tmp_path):
    daemon.stop()
    client = daemon.client(spool_dir=tmp_path)
    part = {"candidate_id": "A", "input_features": {"gender": "Zq7Marker"}, "output": "Zq7Marker"}
    assert client.record_decision([part], decision_kind="outcome", model="Zq7Marker", provider="p").spooled
    assert files_holding(tmp_path, b"Zq7Marker") == []
    daemon.start()
    client.flush()
    (decision,) = report(daemon, "A")["decisions"]
    assert (decision["output"], decision["protected_seen"]) == ("Zq7Marker", ["gender"])
    assert decision["occurred_at"] < decision["ts"]


def test_what_is_neither_stored_nor_spooled_says_so(daemon, tmp_path, caplog):
    client = daemon.client(spool_dir=tmp_path / "spool")
    assert client.record_access(["Jane Secret"], **ACCESS).status == "refused"
    assert client.record_access([object()], **ACCESS).status == "refused"
    assert daemon.client("admin").record_access(["A"], **ACCESS).error.code == "forbidden"
    daemon.stop()
    assert client.record_access(["Jane Secret"], **ACCESS).status == "refused"
    assert not (tmp_path / "spool").exists()
    (tmp_path / "spool").write_text("a file in the folder's place")
    for failed in (client.record_access(["A"], **ACCESS), daemon.client().record_access(["A"], **ACCESS)):
        assert (failed.status, bool(failed)) == ("lost", False)
    assert len(caplog.records) == 6
    assert "Secret" not in caplog.text


def test_a_damaged_spool_file_is_kept_and_does_not_block_the_rest(daemon, tmp_path):
    daemon.stop()
    client = daemon.client(spool_dir=tmp_path)
    (tmp_path / "0.json").write_text('{"op":"access.rec')
    assert client.record_access(["A"], **ACCESS, trace_id="t").spooled
    daemon.start()
    assert client.replay_spool() == 0
    assert (traces(daemon, "A"), [path.name for path in tmp_path.iterdir()]) == (["t"], ["0.refused"])


def test_it_reconnects_and_is_safe_across_fork(daemon):
    script = """
import os, sys
from subjectd.client import Client
client = Client(sys.argv[1], socket_path=sys.argv[2], record_timeout=60)
client.create_subject("F")
child = os.fork()
for n in range(50):
    assert client.record_access(["F"], kind="k", purpose="p", fields=[], trace_id=f"{bool(child)}{n}").recorded == 1
    assert client.create_subject(f"{bool(child)}{n}") == f"{bool(child)}{n}"
sys.exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    subprocess.run([sys.executable, "-c", script, daemon.token_file(), daemon.socket_path], check=True)
    client = daemon.client()
    access(client, "F", trace_id="before")
    daemon.kill()
    daemon.start()
    access(client, "F", trace_id="after")
    assert len(set(traces(daemon, "F"))) == len(traces(daemon, "F")) == 102


def test_more_subjects_than_one_request_takes_are_sent_in_parts(daemon):
    client = daemon.client(record_timeout=60)
    assert client.record_access((f"M-{n % 300}" for n in range(10_001)), **ACCESS).recorded == 301


def test_errors_are_typed(shared_daemon):
    with pytest.raises(NotFound):
        shared_daemon.client("admin").get_subject("NOBODY")
    with pytest.raises(Unauthenticated):
        Client(token="wrong", socket_path=shared_daemon.socket_path).flush()


def test_the_async_client_has_the_same_methods_and_records_even_when_cancelled(shared_daemon):
    def signatures(kind):
        return {
            name: inspect.signature(it).parameters
            for name, it in vars(kind).items()
            if name[0] != "_" or name == "__init__"
        }

    assert signatures(AsyncClient) == signatures(Client)

    async def main():
        async with AsyncClient(
            shared_daemon.token_file(), socket_path=shared_daemon.socket_path, record_timeout=60
        ) as client:

            async def record(trace):
                await client.record_access(["ASYNC"], **ACCESS, trace_id=trace)

            async with anyio.create_task_group() as tasks:
                for number in range(60):
                    tasks.start_soon(record, f"t{number}")
                await anyio.sleep(0)
                tasks.cancel_scope.cancel()
            await client.set_consent("ASYNC", scope="general_pii", status="withdrawn")
            return await anext(client.subscribe())

    assert anyio.run(main)["candidate_id"] == "ASYNC"
    assert len(set(traces(shared_daemon, "ASYNC"))) == 61


def test_a_spool_too_long_for_the_inline_replay_is_finished_in_the_background(daemon, tmp_path, monkeypatch):
    monkeypatch.setattr("subjectd.client.recorder._INLINE_REPLAY_SECONDS", 0.01)
    daemon.stop()
    client = daemon.client(spool_dir=tmp_path)
    assert all(client.record_access("A", **ACCESS, trace_id=f"t{n}").spooled for n in range(300))
    daemon.start()
    access(client, "A")
    wait_for(lambda: not list(tmp_path.iterdir()))
    assert len(set(traces(daemon, "A"))) == 301


def test_an_event_id_does_not_swallow_a_decision_about_someone_else(shared_daemon):
    def decide(subject):
        part = {"candidate_id": subject, "input_features": {}, "output": 1}
        return shared_daemon.client().record_decision(
            [part], decision_kind="outcome", model="m", provider="p", event_id="e"
        )

    assert (decide("E-1").status, decide("E-2").error.code) == ("recorded", "conflict")


def test_an_access_too_wide_for_one_request_is_sent_in_parts(daemon):
    ids, fields = [f"M-{n}" for n in range(140)], ["x" * 128] * 4096
    assert daemon.client(record_timeout=60).record_access(ids, kind="k", purpose="p", fields=fields).recorded == 140
