"""Clients that misbehave. Others must be served meanwhile, and the daemon's memory must stay bounded."""

import json
import os
import re
import resource
import signal
import socket
import struct
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from subjectd.protocol.frames import MAX_FRAME, frame
from subjectd.testing import TemporaryDaemon
from tests.support import Wire, run_json, wait_for

ACCESS = {"op": "access.record", "candidate_ids": ["A"], "kind": "k", "purpose": "p", "fields": []}
MIB = 1 << 20


@pytest.fixture(scope="module")
def target():
    """Its deadline is so far off that only the bounds can keep its memory down."""
    with TemporaryDaemon(config="[server]\nframe_seconds = 600") as daemon:
        yield daemon
        assert run_json(daemon, "verify")["verified"]
        assert b"Traceback" not in daemon.log_file.read_bytes()


@pytest.fixture(scope="module")
def impatient():
    with TemporaryDaemon(config="[server]\nframe_seconds = 0.5") as daemon:
        yield daemon


def memory(daemon, figure):
    return int(re.search(rf"{figure}:\s*(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) * 1024


@contextmanager
def enduring(daemon, mib):
    """Yields a check that a bystander is served. Afterwards no connection is left, and the peak was within `mib`."""
    with Wire(daemon) as bystander, Wire(daemon, "admin") as admin:

        def is_served():
            return bystander.ask(**ACCESS)["ok"] and admin.ask("status")["result"]["connections"] - 2

        wait_for(lambda: is_served() == 0)
        Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")  # Resets the peak.
        before = memory(daemon, "VmRSS")
        yield is_served
        wait_for(lambda: is_served() == 0)
        assert memory(daemon, "VmHWM") - before < mib * MIB


def long_poll(daemon):
    """A request that is not answered for a second."""
    with Wire(daemon, "admin") as admin:
        return {"op": "changes.poll", "cursor": admin.ask("status")["result"]["ledger_events"], "wait": 1}


def push(wire, data):
    """Send until the daemon stops taking it. Returns whether it took all."""
    wire.socket.settimeout(0.3)
    try:
        wire.socket.sendall(data)
    except OSError:
        return False
    return True


@pytest.mark.parametrize("tier", ["service", None])
def test_a_client_that_never_reads_is_not_read_from_and_then_dropped(impatient, tier):
    with enduring(impatient, 24) as others, Wire(impatient, tier) as deaf:
        assert not push(deaf, frame(b'{"op":"health"}') * 4_000_000)
        wait_for(lambda: others() == 0)


def test_small_requests_for_large_answers_do_not_pile_up(target):
    with Wire(target) as wire:
        assert wire.ask(**ACCESS)["ok"]
        assert wire.ask("identity.put", candidate_id="A", purpose="intake", fields={"name": "n" * 3 * MIB})["ok"]
    asking = {"op": "identity.resolve", "candidate_id": "A", "purpose": "fill_validation", "fields": ["name"]}
    with enduring(target, 128 + 48) as others, ExitStack() as stack:
        for deaf in [stack.enter_context(Wire(target)) for _ in range(100)]:
            deaf.send(*[asking] * 500)
        wait_for(lambda: others() < 50)


def test_half_frames_of_many_clients_are_bounded_together(target):
    half = MAX_FRAME.to_bytes(4) + b" " * (MAX_FRAME - 1)
    with enduring(target, 128 + 72) as others, ExitStack() as stack:
        wires = [stack.enter_context(Wire(target)) for _ in range(48)]
        for wire in wires:
            with suppress(OSError):
                wire.socket.sendall(half)
            others()
        wait_for(lambda: others() <= 128 * MIB // MAX_FRAME)
        assert wires[-1].receive()["error"]["code"] == "unavailable"


def test_whole_frames_behind_a_waiting_request_are_bounded_too(target):
    with enduring(target, 32) as others, ExitStack() as stack:
        for _ in range(2):
            wire = stack.enter_context(Wire(target))
            wire.send(long_poll(target))
            push(wire, frame(b" " * MAX_FRAME) * 4)
            others()


def test_a_frame_that_trickles_in_does_not_keep_its_connection(impatient):
    with enduring(impatient, 8) as others, Wire(impatient) as slow:
        slow.socket.sendall(MIB.to_bytes(4))
        wait_for(lambda: not push(slow, b" ") and others() == 0)


def test_clients_that_vanish_store_a_whole_request_or_nothing(target):
    with enduring(target, 24):
        requests = [ACCESS | {"candidate_ids": ["V-1", "V-2"], "trace_id": f"t{cut:03}"} for cut in range(140)]
        whole = []
        for cut, request in enumerate(requests):
            data = frame(json.dumps(request).encode())
            whole += [request["trace_id"]] * (cut >= len(data))
            with Wire(target) as wire:
                wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", cut % 2, 0))
                wire.socket.sendall(data[:cut])
    for subject in ("V-1", "V-2"):
        assert sorted(row["accessor"]["trace_id"] for row in target.rows(subject)[1:]) == whole != []


def test_a_client_that_vanishes_during_its_erasure_leaves_none_half_done(target):
    with enduring(target, 24):
        with Wire(target) as wire:
            assert wire.ask("subject.create", candidate_id="GONE")["ok"]
        with Wire(target, "legal") as wire:
            wire.send({"op": "subject.erase", "candidate_id": "GONE", "reason": "request"})
        wait_for(lambda: list((target.folder / "data/_catalog").glob("receipts/*.json")))
    assert [row["accessor"]["kind"] for row in target.rows("GONE")] == ["subject_created", "erasure"]


def test_clients_that_vanish_while_their_requests_wait_give_their_places_back(target):
    with enduring(target, 32) as others:
        for _ in range(200):
            with Wire(target) as wire:
                wire.send(long_poll(target))
        others()


def test_large_requests_that_wait_for_a_slow_disk_are_bounded_together():
    large = ACCESS | {"fields": ["f" * 128] * 4096}
    put = json.dumps(
        {"op": "identity.put", "candidate_id": "A", "purpose": "intake", "fields": {"name": "n" * 3 * MIB}}
    )
    with TemporaryDaemon(config="[server]\nbacklog_mib = 1") as daemon, ExitStack() as stack:
        pid = daemon.process.pid
        applier = int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])
        os.kill(applier, signal.SIGSTOP)
        try:
            filler = stack.enter_context(Wire(daemon))
            assert filler.ask(**large)["ok"] and filler.ask(**large)["ok"]
            before, wires = memory(daemon, "VmRSS"), [stack.enter_context(Wire(daemon)) for _ in range(100)]
            for wire in wires:
                with suppress(OSError):
                    wire.send(put.encode())
            assert filler.ask("subject.route", candidate_id="A")["ok"]
            assert memory(daemon, "VmHWM") - before < (128 + 48) * MIB
        finally:
            os.kill(applier, signal.SIGCONT)
        assert {wire.receive().get("error", {}).get("code") for wire in wires} == {None, "unavailable"}
        filler.send(put.encode())
        assert filler.receive()["ok"]


def test_connections_past_the_limit_are_refused(target):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limits[1] < 2048:
        pytest.skip("this takes 2,048 descriptors")
    with enduring(target, 32) as others, ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(2048, limits[0]), limits[1]))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        for _ in range(1024 - 2):
            stack.enter_context(Wire(target))
        for _ in range(300):
            with Wire(target, None) as extra:
                assert extra.receive()["error"]["code"] == "unavailable"
        assert others() == 1024 - 2


def nested(levels):
    return b'{"op":"features.screen","features":%b1%b}' % (b"[" * (levels - 1), b"]" * (levels - 1))


def padded(size):
    return b'{"op":"health"}'.ljust(size)


@pytest.mark.parametrize(
    ("tier", "at_the_limit", "past_it"),
    [
        pytest.param(None, lambda: padded(4096), lambda: padded(4097), id="a frame before hello"),
        pytest.param("service", lambda: padded(MAX_FRAME), lambda: padded(MAX_FRAME + 1), id="a frame"),
        pytest.param("service", lambda: nested(32), lambda: nested(33), id="nesting"),
        pytest.param("service", lambda: nested(32), lambda: nested(4_000_000), id="nesting that fills a frame"),
        pytest.param(
            "service",
            lambda: ACCESS | {"candidate_ids": ["A"] * 10_000},
            lambda: ACCESS | {"candidate_ids": [f"X-{number}" for number in range(10_001)]},
            id="subjects",
        ),
        pytest.param(
            "service",
            lambda: ACCESS | {"fields": ["f" * 128] * 4096},
            lambda: ACCESS | {"fields": ["f" * 128] * 4096, "candidate_ids": [f"X-{it}" for it in range(10_000)]},
            id="rows of one request",
        ),
    ],
)
def test_input_past_a_limit_is_refused_and_stores_nothing(target, tier, at_the_limit, past_it):
    with enduring(target, 96), Wire(target, tier) as wire:
        wire.send(at_the_limit())
        assert wire.receive()["ok"]
        with suppress(BrokenPipeError, ConnectionResetError):  # A long frame is refused before it is all there.
            wire.send(past_it())
        assert wire.receive()["error"]["code"] == "too_large"
        wire.socket.shutdown(socket.SHUT_RDWR)
    with Wire(target, "admin") as admin:
        assert admin.ask("subject.get", candidate_id="X-0")["error"]["code"] == "not_found"
