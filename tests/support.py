"""Helpers that tests share."""

import json
import socket
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import anyio
import anyio.from_thread
import anyio.lowlevel
import pytest

from subjectd.config import settings
from subjectd.daemon.main import Daemon
from subjectd.testing import TemporaryDaemon

REPOSITORY = Path(__file__).resolve().parent.parent


def shared_file(name):
    path = REPOSITORY.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public test file {name} is not beside the repository")
    return path


def wait_for(condition, seconds=60):
    """Poll until `condition` returns something true. The limit only ends a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return value


def paths(daemon):
    return settings.load(daemon.config_file).paths


def access(client, *ids, **more):
    result = client.record_access(ids, **{"kind": "lookup", "purpose": "fill", "fields": ["name"], **more})
    assert result.status == "recorded", result
    return result


def run_json(daemon, *arguments, expect=0):
    done = daemon.run(*arguments, "--json")
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def report(daemon, subject, **arguments):
    return json.loads(daemon.client("legal").call("report.create", candidate_id=subject, **arguments)["report"])


def events(daemon, event_type=None):
    """Ledger events, from the files."""
    daemon.client().flush()
    lines = (line for path in sorted(paths(daemon).ledger.iterdir()) for line in path.read_bytes().splitlines())
    return [event for event in map(json.loads, lines) if event_type in (None, event["event_type"])]


def files_holding(folder, marker):
    return [path for path in Path(folder).rglob("*") if path.is_file() and marker in path.read_bytes()]


class Wire:
    """The protocol as another language would speak it, with nothing of the client library."""

    def __init__(self, daemon, tier="service"):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(daemon.socket_path))
        self.socket.settimeout(60)
        self._stream = self.socket.makefile("rb")
        if tier:
            assert self.ask("hello", protocol=1, token=daemon.token_file(tier).read_text().strip())["ok"]

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self._stream.close()
        self.socket.close()

    def send(self, *messages):
        payloads = [message if isinstance(message, bytes) else json.dumps(message).encode() for message in messages]
        self.socket.sendall(b"".join(len(payload).to_bytes(4) + payload for payload in payloads))

    def receive(self):
        """The next reply, or None once the daemon has hung up."""
        try:
            header = self._stream.read(4)
        except ConnectionResetError:
            return None
        return json.loads(self._stream.read(int.from_bytes(header))) if header else None

    def ask(self, op, **arguments):
        self.send({"id": 1, "op": op, **arguments})
        return self.receive()


class ClockedDaemon(TemporaryDaemon):
    """The daemon in a thread of this process, so that a test can pass in the clock."""

    def __init__(self, folder=None, *, config="", now=None):
        super().__init__(folder, config=config)
        self.now = now or datetime.now(UTC)
        self._thread = None

    def start(self):
        async def serve():
            self._daemon = Daemon(settings.load(self.config_file), lambda: self.now)
            self._token = anyio.lowlevel.current_token()
            await self._daemon.run()

        self._thread = threading.Thread(
            target=anyio.run, args=[serve], kwargs={"backend_options": {"use_uvloop": True}}
        )
        self._thread.start()
        wait_for(lambda: self.socket_path.exists() or not self._thread.is_alive())
        assert self.client().health()

    def stop(self):
        if self._thread and self._thread.is_alive():
            anyio.from_thread.run_sync(self._daemon.stop, token=self._token)
            self._thread.join()

    def rows(self, candidate_id):
        if self._thread.is_alive():
            self.client().flush()
        return super().rows(candidate_id)
