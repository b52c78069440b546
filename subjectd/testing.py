"""A real, temporary daemon for your own tests.

with TemporaryDaemon() as daemon:
    daemon.client().record_access(["CAND-1"], kind="lookup", purpose="fill", fields=["name"])
    assert daemon.rows("CAND-1")[-1]["fields_accessed"] == ["name"]
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Literal, Self

from subjectd.client import Client, Unreachable
from subjectd.client.transport import Transport, encode
from subjectd.config import settings
from subjectd.services import setup

__all__ = ["TemporaryDaemon"]

_TOKENS = {"service": "gateway", "admin": "admin", "legal": "legal_audit"}
_WAIT_SECONDS = 60


class TemporaryDaemon:
    """A new installation and its daemon, in a process of its own.

    `config` is TOML to add to the configuration. A `folder` that you pass is kept afterwards, and used as it is if
    it holds an installation already.
    """

    def __init__(self, folder: str | Path | None = None, *, config: str = "") -> None:
        # A socket's path must be short, which a test runner's folders often are not.
        self._scratch = Path(tempfile.mkdtemp(prefix="subjectd-"))
        self.folder = Path(folder).absolute() if folder else self._scratch
        self.config_file = self.folder / "subjectd.toml"
        self.log_file = self.folder / "daemon.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._clients: list[Client] = []
        if not self.config_file.exists():
            text = setup.write_configuration(self.folder).read_text()
            if len(os.fsencode(self.folder)) > 90:
                text = text.replace('"subjectd.sock"', json.dumps(str(self._scratch / "subjectd.sock")))
            self.config_file.write_text(f"{text}\n{config}\n")
            setup.initialise(settings.load(self.config_file))
        self._paths = settings.load(self.config_file).paths
        self.socket_path = self._paths.socket

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def start(self) -> None:
        """Start the daemon, and wait until it answers."""
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(self._command("serve"), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        probe, deadline = Transport(str(self.socket_path), None, None), time.monotonic() + _WAIT_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                probe.send(encode({"op": "health"}), _WAIT_SECONDS)
            except Unreachable:
                time.sleep(0.01)
            else:
                return probe.close()
        self.kill()
        raise Unreachable(f"the daemon did not start: {self.log_file.read_text()[-2000:]}")

    def stop(self) -> None:
        """Stop it cleanly."""
        self._end(signal.SIGTERM)

    def kill(self) -> None:
        """End it as `kill -9` does."""
        self._end(signal.SIGKILL)

    def _end(self, how: signal.Signals) -> None:
        if self.process is not None:
            self.process.send_signal(how)
            self.process.send_signal(signal.SIGCONT)
            self.process.wait(_WAIT_SECONDS)

    def close(self) -> None:
        """Close its clients, stop it, and remove a temporary folder."""
        for client in self._clients:
            client.close()
        try:
            self.stop()
        finally:
            self.kill()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def token_file(self, tier: Literal["service", "admin", "legal"] = "service") -> Path:
        return self._paths.key_dir / f"{_TOKENS[tier]}.token"

    def client(self, tier: Literal["service", "admin", "legal"] = "service", **options: Any) -> Client:
        """A client with a token of that tier. `options` go to `Client`."""
        self._clients.append(Client(self.token_file(tier), socket_path=self.socket_path, **options))
        return self._clients[-1]

    def run(self, *arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Run a `subjectd` command against this installation."""
        return subprocess.run(self._command(*arguments), input=stdin, capture_output=True, text=True, check=False)

    def _command(self, *arguments: object) -> list[str]:
        return [sys.executable, "-P", "-m", "subjectd", "--config", str(self.config_file), *map(str, arguments)]

    def rows(self, candidate_id: str) -> list[dict[str, Any]]:
        """A subject's audit rows, with all that was acknowledged so far."""
        if self.process is not None and self.process.poll() is None:
            with Client(self.token_file(), socket_path=self.socket_path) as client:
                client.flush()
        return [json.loads(line) for line in self._paths.log(candidate_id).read_bytes().split(b"\n")[:-1]]
