"""Talking to systemd: readiness, status, the watchdog, the inherited socket, credentials and reloads."""

import os
import signal
import socket
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import anyio
from msgspec import structs

from subjectd.config.settings import Config
from subjectd.daemon.server import listen
from subjectd.protocol.errors import Invalid, Unavailable
from subjectd.services import housekeeping
from subjectd.services.app import App
from subjectd.store import files, keys
from subjectd.store.store import QUARANTINES

_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES")
_DEFAULT_PATIENCE_SECONDS = 30.0
# A pass over a full backlog syncs some 100,000 files, which takes a slow disk minutes.
_PATIENCE_SECONDS_PER_MIB = 10.0
_EXTENSION_USEC = 30_000_000
_RELOAD_OUTCOME = "reload-outcome"
_RELOAD_SECONDS = 30.0


class Supervisor:
    """What systemd gave this process. Made directly, it stands for no supervisor and does nothing."""

    def __init__(self) -> None:
        self._address: str | None = None
        self._listener: socket.socket | None = None
        self._watchdog_seconds: float | None = None
        self._credentials: Path | None = None
        self._runtime: Path | None = None
        self._serving = False
        self._status = ""
        self._reload_failure: str | None = None

    @classmethod
    def from_environment(cls) -> "Supervisor":
        """Take systemd's variables out of the environment, so that no child inherits them. Call it once."""
        self, env, pid = cls(), os.environ, str(os.getpid())
        activated = env.get("LISTEN_PID") == pid and "LISTEN_FDS" in env
        # A shell or a CI runner that is itself a service passes its own variables on.
        if activated or env.get("WATCHDOG_PID", env.get("SYSTEMD_EXEC_PID", pid)) == pid:
            self._address = env.get("NOTIFY_SOCKET") or None
            self._runtime = _runtime_folder()
        if activated or self._address:
            _require_bindings()
        if activated:
            self._listener = _inherited_listener()
        if self._address and env.get("WATCHDOG_USEC", "").isdecimal():
            self._watchdog_seconds = int(env["WATCHDOG_USEC"]) / 1e6 or None
        if (folder := env.get("CREDENTIALS_DIRECTORY")) and os.path.exists(Path(folder, keys.HMAC_KEY)):
            self._credentials = Path(folder)
        for name in _VARIABLES:
            env.pop(name, None)
        return self

    def with_credentials(self, config: Config) -> Config:
        """The configuration, with systemd's copies of the keys as its key folder."""
        if self._credentials is None:
            return config
        return structs.replace(config, paths=replace(config.paths, key_dir=self._credentials))

    def check_key_files(self, folder: Path) -> None:
        """systemd's copies are always private, so look at the originals, which this user cannot read."""
        for copy in sorted(self._credentials.glob("*.key")) if self._credentials else ():
            original = folder / copy.name
            found = None
            with suppress(OSError):
                found = original.stat()
            if found and found.st_mode & stat.S_IRWXO:
                raise Invalid(f"the key {original} is world-readable or open to all users. Run: chmod 0400 {original}")
            if copy.stat().st_size < keys.MIN_KEY_BYTES:
                raise Invalid(
                    f"the key {original} is {'too short' if found else 'missing'}. Put it back from the key backup"
                )

    @contextmanager
    def listener(self, path: Path) -> Iterator[socket.socket]:
        """The inherited socket, which is never unlinked or shut down, or else one of our own."""
        if self._listener is None:
            with listen(path) as own:
                yield own
            return
        bound = os.fsdecode(self._listener.getsockname())
        if bound.startswith("\0") or os.path.realpath(bound) != os.path.realpath(path):
            raise Invalid(f"systemd listens on {bound!r}, but paths.socket is {path}; make ListenStream= the same")
        yield self._listener

    def starting(self) -> None:
        self._show("Recovering")

    def ready(self, app: App) -> None:
        self._serving = True
        self._show(self._describe(app), "READY=1")

    def stopping(self) -> None:
        self._serving = False
        self._show("Writing the last rows to the files", "STOPPING=1")

    def stopped(self) -> None:
        self._show("Stopped")

    def failed(self, cause: str) -> None:
        self._show(f"Failed: {cause}")

    def reloaded(self, failure: str | None) -> None:
        """Leave the outcome for `request_reload`."""
        self._reload_failure = failure
        if self._runtime:
            with suppress(OSError):
                files.write_file(self._runtime / _RELOAD_OUTCOME, os.fsencode(failure or ""), sync=False)

    async def watch(self, app: App) -> None:
        """Vouch for the writer while it makes progress.

        This runs on the event loop, where commits are made, so a stuck commit silences it too. A pass that fails,
        as on a full disk, has ended: that is shown in the status, and a restart would not mend it.
        """
        if self._address is None:
            return
        patience = self._watchdog_seconds or _DEFAULT_PATIENCE_SECONDS
        watched, deadline = None, 0.0
        while True:
            started = app.writer.pass_started
            if started is not None and started != watched:
                watched, deadline = started, started + patience + _PATIENCE_SECONDS_PER_MIB * app.store.backlog / 2**20
            if started is not None and time.monotonic() > deadline:
                self._show("Stuck: the files are not being written; acknowledged writes wait in the outbox")
            elif self._serving:
                self._show(self._describe(app), *(["WATCHDOG=1"] if self._watchdog_seconds else []))
            elif started is not None:
                self._notify(f"EXTEND_TIMEOUT_USEC={_EXTENSION_USEC}")
            await anyio.sleep(min(1.0, patience / 4))

    def _describe(self, app: App) -> str:
        text = f"Serving {app.connections} connections; {app.store.rows_committed} rows since the start"
        if housekeeping.health(app) != "ok":
            quarantined = f"{len(app.store.records.all(QUARANTINES))} subjects are quarantined"
            text = f"Degraded: {app.writer.commit_error or app.writer.apply_error or quarantined}"
        if self._reload_failure:
            text += f". The old configuration is still in use: {self._reload_failure}"
        return text

    def _show(self, status: str, *more: str) -> None:
        # One line, or the rest would be read as further assignments; and short, as systemd drops a long datagram.
        status = "".join(char if char.isprintable() else " " for char in status[:800])
        changed, self._status = status != self._status, status
        self._notify(*more, *([f"STATUS={status}"] if changed else []))

    def _notify(self, *assignments: str) -> None:
        if self._address is None or not assignments:
            return
        from systemd import daemon

        os.environ["NOTIFY_SOCKET"] = self._address  # The library reads it only from there.
        try:
            with suppress(OSError):
                daemon.notify("\n".join(assignments))
        finally:
            del os.environ["NOTIFY_SOCKET"]


def request_reload(pid: int) -> None:
    """The unit's ExecReload: signal the daemon and wait for its verdict, so that `systemctl reload` can fail."""
    folder = _runtime_folder()
    if folder is None:
        raise Invalid("--reload is for the unit's ExecReload; run `systemctl reload subjectd`, or send SIGHUP")
    outcome = folder / _RELOAD_OUTCOME
    outcome.unlink(missing_ok=True)
    os.kill(pid, signal.SIGHUP)
    deadline = time.monotonic() + _RELOAD_SECONDS
    while (failure := files.read_file(outcome)) is None:
        if time.monotonic() > deadline:
            raise Unavailable("the daemon did not say whether it reloaded; see `journalctl -u subjectd`")
        time.sleep(0.02)
    if failure:
        raise Invalid(f"the old configuration stays in use: {os.fsdecode(failure)}")


def _runtime_folder() -> Path | None:
    folders = os.environ.get("RUNTIME_DIRECTORY")
    return Path(folders.partition(":")[0]) if folders else None


def _require_bindings() -> None:
    try:
        import systemd.daemon  # noqa: F401
    except ImportError:
        raise Invalid(
            "systemd started this daemon, but systemd-python is not installed, so it could never report readiness. "
            "Install the Debian package, or run: pip install 'subjectd[systemd]'"
        ) from None


def _inherited_listener() -> socket.socket:
    from systemd import daemon

    try:
        found = daemon.listen_fds(unset_environment=False)  # This also keeps them from children.
    except (OSError, ValueError):
        found = []
    if len(found) != 1 or not daemon.is_socket_unix(found[0], socket.SOCK_STREAM, listening=1):
        raise Invalid("systemd must pass one listening Unix socket: one ListenStream= with a path, and Accept=no")
    return socket.socket(fileno=found[0])
