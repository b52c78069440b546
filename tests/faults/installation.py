"""An installation under test: its daemon and its commands run with the trap."""

import json
import subprocess
from contextlib import suppress

from subjectd.client import Unreachable
from subjectd.config import settings
from subjectd.store import files
from subjectd.testing import TemporaryDaemon
from tests.faults.trap import Trap
from tests.support import Wire, wait_for

_CONFIG = """
[backup]
data_dir = "../backups/data"
key_dir = "../backups/keys"
keyring_dir = "../backups/keyring"

[metrics]
textfile = {metrics}
every_seconds = 1

[verifier]
start_after_seconds = 1
"""


class Interrupted(Exception):
    """A request or a command did not succeed, so it promised nothing."""


def until_it_works(action):
    def attempt():
        with suppress(Interrupted):
            action()
            return True

    wait_for(attempt)


class Site(TemporaryDaemon):
    """The installation and its backups lie in `root`. The socket and the log lie apart, as when installed."""

    def __init__(self, root, apart, library):
        super().__init__(root / "live", config=_CONFIG.format(metrics=json.dumps(str(apart / "subjectd.prom"))))
        self.root, self.apart, self.command = root, apart, None
        self.socket_path, self.log_file = self._scratch / "subjectd.sock", apart / "daemon.log"
        if not self.paths.socket.is_relative_to(self._scratch):
            text = self.config_file.read_text().replace('"subjectd.sock"', json.dumps(str(self.socket_path)))
            files.write_file(self.config_file, text.encode(), 0o644)
        self.trap = Trap(library, apart / "trap", root)

    @property
    def paths(self):
        return settings.load(self.config_file).paths

    def _command(self, *arguments):
        return [*self.trap.prefix, *super()._command(*arguments)]

    def restart(self):
        try:
            self.start()
        except Unreachable as error:
            raise Interrupted(str(error)) from None

    def exchange(self, tier, requests):
        """Send the requests in one pipeline, once. Returns the replies that came before the connection ended."""
        replies = []
        hello = {"op": "hello", "protocol": 1, "token": self.token_file(tier).read_text()}
        with suppress(OSError), Wire(self, None) as wire:
            wire.send(hello, *requests)
            while len(replies) <= len(requests) and (reply := wire.receive()):
                replies.append(reply)
        return replies[1:]

    def ask(self, tier, op, **arguments):
        replies = self.exchange(tier, [{"op": op, **arguments}])
        if not replies or not replies[0]["ok"]:
            raise Interrupted(replies[0]["error"] if replies else f"no answer to {op}")
        return replies[0]["result"]

    def carry_out(self, *arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        self.command = subprocess.Popen(self._command(*arguments, "--json"), text=True, **pipes)
        out, errors = self.command.communicate()
        assert "Traceback" not in errors, errors
        if self.command.returncode:
            raise Interrupted(out + errors)
        return json.loads(out)

    def kill(self):
        """The daemon and a running command. The daemon's children must follow by themselves."""
        if self.command is not None:
            self.command.kill()
        super().kill()

    def stop(self):
        self.trap.disarm()
        self.kill()
