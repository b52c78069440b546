"""The socket, as any language would use it."""

import json
import os
import socket
import stat
import subprocess
import sys
import threading

import pytest

from subjectd.testing import TemporaryDaemon
from tests.support import Wire, access, run_json

ACCESS = {"op": "access.record", "candidate_ids": ["P-1"], "kind": "lookup", "purpose": "fill", "fields": ["name"]}


def test_the_exchange_of_the_interface(shared_daemon):
    assert stat.S_IMODE(shared_daemon.socket_path.stat().st_mode) == 0o600
    with Wire(shared_daemon, None) as wire:
        assert wire.ask("health") == {"id": 1, "ok": True, "result": {"status": "ok"}}
        assert wire.ask("flush")["error"]["code"] == "unauthenticated"
        assert wire.ask("hello", protocol=1, token="wrong")["error"]["code"] == "unauthenticated"
        token = shared_daemon.token_file().read_text().strip()
        assert wire.ask("hello", protocol=2, token=token)["error"]["code"] == "invalid"
        assert wire.ask("hello", protocol=1, token=token)["result"] == {"protocol": 1, "tier": "service"}
        assert wire.ask(**ACCESS | {"trace_id": "t-81"}) == {"id": 1, "ok": True, "result": {"recorded": 1}}
    created, row = shared_daemon.rows("P-1")[:2]
    assert row.keys() == {
        *("schema", "ts", "candidate_id", "accessor", "fields_accessed", "result", "prev_chain_hash", "row_hmac")
    }
    assert row["accessor"] == {"kind": "lookup", "daemon": "gateway", "purpose": "fill", "trace_id": "t-81"}
    assert row["prev_chain_hash"] == created["row_hmac"]


@pytest.mark.parametrize(
    ("message", "code", "named"),
    [
        (b"not json", "invalid", "JSON"),
        (b"", "invalid", "JSON"),
        (b'{"op":"health","id":"\xff"}', "invalid", "JSON"),
        (b"[1]", "invalid", "object"),
        (b'{"id":1}', "invalid", "op"),
        (b'{"id":1,"op":{}}', "invalid", "op"),
        (b'{"id":1,"op":"access.recrod"}', "invalid", "access.recrod"),
        (b'{"id":1,"op":"features.screen","features":' + b"[" * 32 + b"]" * 32 + b"}", "too_large", "32"),
        (b"[" * 200_000, "too_large", "32"),
        (ACCESS | {"candidate_ids": ["BAD-1", "../x"]}, "invalid", "candidate_ids[1]"),
        (ACCESS | {"candidate_ids": ["BAD-1\n"]}, "invalid", "candidate_ids[0]"),
        (ACCESS | {"candidate_ids": []}, "invalid", "candidate_ids"),
        (ACCESS | {"candidate_ids": ["BAD-1"] * 10_001}, "too_large", "10000"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "trace": "x"}, "invalid", "trace"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "daemon": "x"}, "invalid", "daemon"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "kind": "audit_response"}, "invalid", "audit_response"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "purpose": "Jane Secret"}, "invalid", "purpose"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "result": "Jane Secret"}, "invalid", "result"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "occurred_at": "Jane Secret"}, "invalid", "occurred_at"),
        (ACCESS | {"candidate_ids": ["BAD-1"], "fields": ["x" * 129]}, "invalid", "fields[0]"),
        (ACCESS | {"candidate_ids": [f"BAD-{n}" for n in range(9000)], "fields": ["x" * 128] * 99}, "too_large", "MiB"),
        ({"op": "subject.get", "candidate_id": "../x"}, "forbidden", "admin"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_named_stores_nothing_and_leaves_the_connection_usable(shared_daemon, message, code, named):
    with Wire(shared_daemon) as wire, Wire(shared_daemon, "admin") as admin:
        wire.send(message)
        error = wire.receive()["error"]
        assert error["code"] == code
        assert named in error["message"]
        assert "Secret" not in error["message"]
        assert wire.ask("health")["ok"]
        assert admin.ask("subject.get", candidate_id="BAD-1")["error"]["code"] == "not_found"


@pytest.mark.parametrize(("tier", "size"), [(None, 4097), ("service", 8 * 2**20 + 1)])
def test_a_huge_frame_is_refused_on_its_length(shared_daemon, tier, size):
    with Wire(shared_daemon, tier) as wire:
        wire.socket.sendall(size.to_bytes(4))
        assert wire.receive()["error"]["code"] == "too_large"
        assert wire.receive() is None


def test_pipelined_requests_take_effect_in_order_even_after_a_half_close(shared_daemon):
    requests = [ACCESS | {"id": n, "candidate_ids": ["PIPE"], "trace_id": f"t{n}"} for n in range(1000)]
    requests[500] = {"id": 500, "op": "flush"}
    with Wire(shared_daemon) as wire:
        sender = threading.Thread(target=lambda: (wire.send(*requests), wire.socket.shutdown(socket.SHUT_WR)))
        sender.start()
        assert [(reply["id"], reply["ok"]) for reply in iter(wire.receive, None)] == [(n, True) for n in range(1000)]
        sender.join()
    traces = [row["accessor"]["trace_id"] for row in shared_daemon.rows("PIPE")[1:]]
    assert traces == [f"t{n}" for n in range(1000) if n != 500]


def test_many_clients_on_one_subject_make_one_chain(shared_daemon):
    def work(number):
        with shared_daemon.client(record_timeout=60) as client:
            for index in range(40):
                access(client, "HOT", f"COLD-{number}", trace_id=f"{number}.{index}")

    threads = [threading.Thread(target=work, args=[number]) for number in range(16)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    rows = shared_daemon.rows("HOT")
    assert sorted(row["accessor"]["trace_id"] for row in rows[1:]) == sorted(
        f"{n}.{i}" for n in range(16) for i in range(40)
    )
    assert [row["prev_chain_hash"] for row in rows[1:]] == [row["row_hmac"] for row in rows[:-1]]
    assert run_json(shared_daemon, "verify")["verified"]


def test_an_event_id_is_stored_once_also_across_a_crash(daemon):
    request = ACCESS | {"event_id": "e-1"}
    with Wire(daemon) as wire:
        wire.send(request, request)
        assert wire.receive()["result"] == wire.receive()["result"] == {"recorded": 1}
        made = wire.ask("subject.create", event_id="e-2")["result"]
    daemon.kill()
    daemon.start()
    with Wire(daemon) as wire:
        assert wire.ask(**request)["result"] == {"recorded": 1}
        assert wire.ask("subject.create", event_id="e-2")["result"] == made
        assert wire.ask(**request | {"candidate_ids": ["P-2"]})["error"]["code"] == "conflict"
    assert len(daemon.rows("P-1")) == 2


def test_deadlines_and_the_limit_on_connections():
    limits = "[server]\nhello_seconds = 1\nframe_seconds = 1\nmax_connections = 4"
    with TemporaryDaemon(config=limits) as daemon:
        with Wire(daemon) as half, Wire(daemon) as idle, Wire(daemon), Wire(daemon, None) as silent:
            with Wire(daemon, None) as extra:
                assert extra.receive()["error"]["code"] == "unavailable"
            half.socket.sendall(b"\0\0\0\x20{")
            assert "hello" in silent.receive()["error"]["message"]
            assert "not completed" in half.receive()["error"]["message"]
            assert half.receive() is silent.receive() is None
            assert idle.ask("health")["ok"]
        assert daemon.client().health() == "ok"


@pytest.mark.skipif(os.geteuid() != 0, reason="it takes root to connect as another user")
def test_another_user_is_refused_even_with_a_token_and_an_open_socket(daemon):
    daemon.folder.chmod(0o711)
    daemon.socket_path.chmod(0o666)
    script = (
        "import os, socket, sys; os.setuid(54321); s = socket.socket(socket.AF_UNIX); s.connect(sys.argv[1]);"
        "sys.stdout.buffer.write(s.recv(4096)[4:])"
    )
    answer = subprocess.run([sys.executable, "-c", script, daemon.socket_path], capture_output=True, check=True)
    assert json.loads(answer.stdout)["error"]["code"] == "forbidden"
