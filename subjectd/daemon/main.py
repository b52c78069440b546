"""The daemon's life: lock, recover, serve, and stop cleanly."""

import faulthandler
import gc
import os
import resource
import signal
import socket
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import ExitStack, asynccontextmanager, suppress

import anyio
import structlog

from subjectd import __version__
from subjectd.config import settings
from subjectd.config.settings import Config
from subjectd.daemon import dispatch, logs
from subjectd.daemon.server import Server
from subjectd.daemon.systemd import Supervisor
from subjectd.formats import times
from subjectd.protocol.errors import Invalid, SubjectdError, Tampered
from subjectd.services.app import REGISTRY, App, Task
from subjectd.store import keys
from subjectd.store.store import Store

log = structlog.get_logger()

_DRAIN_SECONDS = 5.0
_AFTER_FAILURE_SECONDS = 5.0


def serve(config: Config) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the configuration."""
    logs.configure(config.settings.server.log_level)
    os.umask(0o077)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core file would hold the keys.
    with suppress(OSError, ValueError, RuntimeError):  # Stderr may be closed.
        faulthandler.enable()  # The watchdog's SIGABRT then logs where the daemon hung, without any values.
    supervisor = Supervisor.from_environment()
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    try:
        anyio.run(_with_signals, Daemon(config, supervisor=supervisor), backend_options={"use_uvloop": True})
    except SubjectdError as error:
        supervisor.failed(str(error))
        raise


async def _with_signals(daemon: "Daemon") -> None:
    with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:

        async def listen_for_signals() -> None:
            async for number in signals:
                if number == signal.SIGHUP:
                    daemon.reload()
                else:
                    daemon.stop()

        async with _beside(listen_for_signals):
            await daemon.run()


@asynccontextmanager
async def _beside(task: Callable[[], Coroutine[None, None, None]]) -> AsyncIterator[None]:
    """Run `task` for as long as the block does."""
    failure = None
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(task)
        try:
            yield
        except Exception as error:
            failure = error  # Raised inside the task group, it would reach the user wrapped in a group.
        tasks.cancel_scope.cancel()
    if failure:
        raise failure


class Daemon:
    def __init__(
        self, config: Config, clock: times.Clock = times.system_clock, supervisor: Supervisor | None = None
    ) -> None:
        self._config, self._clock, self._supervisor = config, clock, supervisor or Supervisor()
        self._stop = anyio.Event()
        self.app: App | None = None

    def stop(self) -> None:
        self._stop.set()

    def reload(self) -> None:
        """Take up a changed configuration, or keep the old one where the new one is bad."""
        try:
            config = settings.load(self._config.file)
            if config.paths != self._config.paths:
                raise Invalid("[paths] cannot change while the daemon runs; restart it")
        except SubjectdError as error:
            log.error("the configuration was not reloaded", cause=str(error))
            self._supervisor.reloaded(str(error))
            return
        self._config = config
        logs.configure(config.settings.server.log_level)
        if self.app is not None:
            self.app.reconfigure(self._supervisor.with_credentials(config))
        log.info("configuration reloaded")
        self._supervisor.reloaded(None)

    async def run(self) -> None:
        supervisor = self._supervisor
        supervisor.starting()
        supervisor.check_key_files(self._config.paths.key_dir)
        config = supervisor.with_credentials(self._config)
        paths = config.paths
        with ExitStack() as stack:
            store = stack.enter_context(Store(paths, keys.load(paths.key_dir), self._clock))
            _refuse_foreign_catalog(store)
            store.pin_keys()
            app = self.app = App(config, store)
            try:
                async with _beside(lambda: supervisor.watch(app)):
                    await app.writer.commit()
                    await app.writer.recover()
                    for task in REGISTRY.at_start:
                        await task(app)
                    await self._serve(app, stack.enter_context(supervisor.listener(paths.socket)))
            finally:
                with anyio.CancelScope(shield=True):
                    await app.workers.retire(0)
                    await app.writer.close()
        log.info("stopped")
        supervisor.stopped()

    async def _serve(self, app: App, listener: socket.socket) -> None:
        async with anyio.create_task_group() as writing:
            writing.start_soon(app.writer.run)
            async with anyio.create_task_group() as requests:
                server = Server(app, requests)
                async with anyio.create_task_group() as background:
                    background.start_soon(server.accept, listener)
                    background.start_soon(server.watch_deadlines)
                    for seconds, task in REGISTRY.periodic:
                        background.start_soon(_repeat, app, seconds, task)
                    log.info("serving", version=__version__, socket=str(app.config.paths.socket))
                    self._supervisor.ready(app)
                    await self._stop.wait()
                    self._supervisor.stopping()
                    app.stopping = True
                    background.cancel_scope.cancel()
                await server.drain(_DRAIN_SECONDS)
                requests.cancel_scope.cancel()
            try:
                await app.writer.flush()
            except SubjectdError as error:
                log.error("stopping with writes in the outbox; the next start applies them", cause=str(error))
            writing.cancel_scope.cancel()


async def _repeat(app: App, seconds: float, task: Task) -> None:
    while True:
        try:
            await task(app)
        except Exception as error:
            log.error("a scheduled task failed", task=task.__name__, cause=str(dispatch.as_refusal(app, error)))
            app.writer.commit_now()
            await anyio.sleep(_AFTER_FAILURE_SECONDS)
        await anyio.sleep(seconds)


def _refuse_foreign_catalog(store: Store) -> None:
    if store.count_subjects() == 0:
        with os.scandir(store.paths.subjects) as entries:
            if next(entries, None):
                raise Tampered(
                    "the catalog holds subjects that the store does not know. Run `subjectd adopt` if other services "
                    "wrote them, or `subjectd rebuild` if the index was lost"
                )
