"""The daemon's side of systemd's protocols, against sockets that the test makes. tests/system has the real systemd."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from subjectd.config import settings
from subjectd.daemon import logs
from subjectd.testing import TemporaryDaemon
from tests.support import Wire, access, paths, report, wait_for

pytest.importorskip("systemd.daemon", reason="the extra `systemd` is not installed")

# What systemd does between fork and exec. The listener arrives as stdin.
LAUNCHER = """
import os, sys
if "LISTEN_FDS" in os.environ:
    os.dup2(0, 3)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.environ.setdefault("LISTEN_PID", str(os.getpid()))
os.environ.setdefault("SYSTEMD_EXEC_PID", str(os.getpid()))
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""
WITHOUT_BINDINGS = "import sys; sys.modules['systemd'] = None; import subjectd.cli.main as cli; cli.main()"


class Manager:
    """Holds the listening socket and collects notifications, as systemd does."""

    def __init__(self, stack):
        self.daemon = TemporaryDaemon()
        stack.callback(self.daemon.close)
        self.folder = self.daemon.folder
        self.listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        self.listener.bind(str(self.daemon.socket_path))
        self.listener.listen(64)
        self._inbox = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._inbox.bind(str(self.folder / "notify"))
        self.heard = []
        self._reader = threading.Thread(target=self._read)
        self._reader.start()
        stack.callback(self._end)

    def _read(self):
        while message := self._inbox.recv(4096):
            self.heard += message.decode().split("\n")

    def _end(self):
        self.daemon.kill()
        self._inbox.sendto(b"", str(self.folder / "notify"))
        self._reader.join()

    def environment(self, **changes):
        given = {
            "NOTIFY_SOCKET": self.folder / "notify",
            "LISTEN_FDS": 1,
            "WATCHDOG_USEC": 400_000,
            "RUNTIME_DIRECTORY": self.folder,
        }
        return {name: str(value) for name, value in (given | changes).items() if value is not None}

    def launch(self, program=("-m", "subjectd"), **changes):
        self.heard = []
        command = [sys.executable, "-c", LAUNCHER, *program, "--config", self.daemon.config_file, "serve"]
        with self.daemon.log_file.open("wb") as log:
            self.daemon.process = subprocess.Popen(
                command, stdin=self.listener, stderr=log, env=self.environment(**changes)
            )

    def start(self, **changes):
        self.launch(**changes)
        wait_for(lambda: "READY=1" in self.heard or self.daemon.process.poll() is not None)
        assert "READY=1" in self.heard, self.daemon.log_file.read_text()

    def refusal(self, **changes):
        self.launch(**changes)
        assert self.daemon.process.wait(60) == 2
        assert "READY=1" not in self.heard
        return self.daemon.log_file.read_text()

    def expect(self, text):
        return wait_for(lambda: next((index + 1 for index, line in enumerate(self.heard) if text in line), None))

    def expect_pings(self, count=1):
        before = self.heard.count("WATCHDOG=1")
        wait_for(lambda: self.heard.count("WATCHDOG=1") >= before + count)

    def reload(self):
        command = [sys.executable, "-m", "subjectd", "serve", "--reload", str(self.daemon.process.pid)]
        return subprocess.run(command, env=self.environment(), capture_output=True, text=True, check=False)

    def children(self):
        found = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                parent = int(stat.read_text().rpartition(")")[2].split()[1])
            except OSError:
                continue
            found += [int(stat.parent.name)] if parent == self.daemon.process.pid else []
        return found

    def credentials(self):
        """Private copies of the keys and nothing else, with the mode that systemd shows."""
        folder = self.folder / "credentials"
        folder.mkdir()
        for key in paths(self.daemon).key_dir.glob("*.key*"):
            (folder / key.name).write_bytes(key.read_bytes())
            (folder / key.name).chmod(0o440)
        return folder


@pytest.fixture
def manager():
    with ExitStack() as stack:
        yield Manager(stack)


def test_a_client_that_connects_between_two_daemons_only_waits(manager):
    manager.start()
    access(manager.daemon.client(), "A")
    manager.daemon.stop()
    assert manager.daemon.process.returncode == 0
    assert manager.expect("STATUS=Recovering") < manager.expect("READY=1") < manager.expect("STOPPING=1")
    assert len(manager.daemon.rows("A")) == 2

    with Wire(manager.daemon, tier=None) as wire:
        wire.send({"id": 1, "op": "health"})
        manager.start()
        assert wire.receive()["result"] == {"status": "ok"}


def test_children_inherit_neither_the_listener_nor_the_variables(manager):
    manager.start()
    access(manager.daemon.client(), "A")
    report(manager.daemon, "A")
    listener = os.readlink(f"/proc/self/fd/{manager.listener.fileno()}")
    assert len(manager.children()) >= 2
    for child in manager.children():
        assert listener not in map(os.readlink, Path(f"/proc/{child}/fd").iterdir())
        environment = Path(f"/proc/{child}/environ").read_bytes()
        assert b"RUNTIME_DIRECTORY=" in environment
        assert not any(name in environment for name in (b"NOTIFY_SOCKET", b"LISTEN_", b"WATCHDOG_"))


def test_the_watchdog_goes_silent_while_the_applier_is_stuck(manager):
    manager.start()
    manager.daemon.client().flush()
    manager.expect_pings(2)
    children = manager.children()
    for child in children:
        os.kill(child, signal.SIGSTOP)
    manager.heard = []
    access(manager.daemon.client(), "A")
    stuck = manager.expect("STATUS=Stuck")
    threading.Event().wait(0.5)  # Five pings would fit in here.
    assert "WATCHDOG=1" not in manager.heard[stuck:]

    for child in children:
        os.kill(child, signal.SIGCONT)
    manager.expect_pings()


def test_files_that_cannot_be_written_are_degraded_and_no_hang(manager):
    manager.start()
    access(manager.daemon.client(), "A")
    manager.daemon.client().flush()
    subjects = paths(manager.daemon).subjects
    subjects.rename(subjects.with_name("away"))
    access(manager.daemon.client(), "B")
    manager.expect("STATUS=Degraded")
    manager.expect_pings(8)  # Twice as long as a pass may take.


def test_a_slow_last_flush_asks_for_more_time(manager):
    manager.start(WATCHDOG_USEC=None)
    manager.daemon.client().flush()
    children = manager.children()
    for child in children:
        os.kill(child, signal.SIGSTOP)
    access(manager.daemon.client(), "A")
    manager.heard = []
    manager.daemon.process.terminate()
    assert manager.expect("STOPPING=1") < manager.expect("EXTEND_TIMEOUT_USEC=")

    for child in children:
        os.kill(child, signal.SIGCONT)
    assert manager.daemon.process.wait(60) == 0
    assert len(manager.daemon.rows("A")) == 2
    assert "WATCHDOG=1" not in manager.heard


def test_a_reload_gives_its_verdict_and_keeps_the_credentials(manager):
    config, good = manager.daemon.config_file, manager.daemon.config_file.read_text()
    credentials = manager.credentials()
    for key in credentials.iterdir():
        (paths(manager.daemon).key_dir / key.name).unlink()
    manager.start(CREDENTIALS_DIRECTORY=credentials)
    access(manager.daemon.client(), "A")

    for bad, cause in (
        (good.replace('"main"', '"second"') + "[server]\nlog_levle = 'info'", "did you mean `log_level`"),
        (good.replace('"state"', '"elsewhere"'), "[paths] cannot change"),
        (good + '"x\\nREADY=1" = 1', "unknown"),
    ):
        manager.heard = []
        config.write_text(bad)
        done = manager.reload()
        assert done.returncode == 2 and cause in done.stderr
        manager.expect(cause)
        assert not any(line.startswith("READY") for line in manager.heard)
    assert manager.daemon.client("admin").call("status")["instance"] == "main"

    config.write_text(good.replace('"main"', '"second"'))
    assert manager.reload().returncode == 0
    document = report(manager.daemon, "A")
    assert document["generated_by"] == "subjectd@second" and document["chain_verification"]["verified"]


def test_a_private_copy_does_not_hide_a_bad_key_file(manager):
    credentials, original = manager.credentials(), paths(manager.daemon).key_dir / "master.key"
    original.chmod(0o644)
    assert f"chmod 0400 {original}" in manager.refusal(CREDENTIALS_DIRECTORY=credentials)

    original.unlink()
    (credentials / "master.key").unlink()
    (credentials / "master.key").write_text("-")
    assert f"{original} is missing" in manager.refusal(CREDENTIALS_DIRECTORY=credentials)
    manager.expect(f"STATUS=Failed: the key {original} is missing")


def test_a_socket_unit_that_does_not_fit_is_refused(manager):
    config = manager.daemon.config_file
    config.write_text(config.read_text().replace("subjectd.sock", "other.sock"))
    assert str(settings.load(config).paths.socket) in manager.refusal()

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager.listener:
        assert "one listening Unix socket" in manager.refusal()


def test_without_the_bindings_it_stops_and_says_so(manager):
    assert "subjectd[systemd]" in manager.refusal(program=("-c", WITHOUT_BINDINGS))


def test_variables_meant_for_another_process_are_ignored(manager):
    manager.daemon.socket_path.unlink()
    other = os.getpid()
    manager.launch(("-c", WITHOUT_BINDINGS), LISTEN_PID=other, SYSTEMD_EXEC_PID=other, CREDENTIALS_DIRECTORY="/none")
    wait_for(manager.daemon.socket_path.exists)
    access(manager.daemon.client(record_timeout=60), "A")
    manager.daemon.stop()
    assert manager.heard == []


def test_the_journal_is_used_only_where_stderr_leads_to_it(monkeypatch):
    stderr = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stderr.st_dev}:{stderr.st_ino}")
    assert logs._journal() is not None
    monkeypatch.setenv("JOURNAL_STREAM", f"{stderr.st_dev}:{stderr.st_ino + 1}")
    assert logs._journal() is None


@pytest.mark.parametrize("arguments", [(), ("somewhere", "--installed")])
def test_init_takes_a_folder_or_the_installed_layout(manager, arguments):
    done = manager.daemon.run("init", *arguments)
    assert done.returncode == 2 and "either DIR or --installed" in done.stderr
