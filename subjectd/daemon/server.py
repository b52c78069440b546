"""The listening socket, and the set of connections."""

import asyncio
import os
import pwd
import socket
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import anyio
import structlog
from anyio.abc import TaskGroup

from subjectd.daemon.connection import Connection
from subjectd.protocol import frames
from subjectd.protocol.errors import Conflict, Forbidden, Invalid, SubjectdError, Unavailable
from subjectd.services.app import App

log = structlog.get_logger()

_MAX_SOCKET_PATH = 107


@contextmanager
def listen(path: Path) -> Iterator[socket.socket]:
    """Bind a socket that only this user can open. Call it with the single-writer lock held."""
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH:
        raise Invalid(f"the socket's path {path} is longer than {_MAX_SOCKET_PATH} bytes; set a shorter paths.socket")
    if os.path.lexists(path):
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise Conflict(f"{path} exists and is not a socket")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) in (0, 11):
                raise Conflict(f"another process is listening on {path}")
        path.unlink()
    with socket.socket(socket.AF_UNIX) as listener:
        os.fchmod(listener.fileno(), 0o600)  # The file takes the socket's mode, so it is never open to others.
        listener.bind(str(path))
        try:
            listener.listen(4096)
            yield listener
        finally:
            path.unlink(missing_ok=True)


def _allowed_uids(app: App) -> set[int]:
    uids = {os.geteuid()}
    for user in app.settings.server.allowed_users:
        with suppress(KeyError):
            uids.add(user if isinstance(user, int) else pwd.getpwnam(user).pw_uid)
    return uids


class Server:
    # For all connections together, on each of: unfinished frames, large requests that wait, and unread replies.
    BUFFER_LIMIT = 128 * 1024 * 1024

    def __init__(self, app: App, tasks: TaskGroup) -> None:
        self.app, self.tasks, self.loop = app, tasks, asyncio.get_running_loop()
        self.buffered = self.waiting = 0
        self._connections: set[Connection] = set()
        self.dropping: set[Connection] = set()  # Their replies are freed in a later turn, and until then all wait.
        self._blocked: dict[Connection, None] = {}  # Those that do not read, in the order in which they stopped.

    def opened(self, connection: Connection) -> None:
        self._connections.add(connection)
        self.app.connections = len(self._connections)

    def closed(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self.dropping.discard(connection)
        self.unblocked(connection)
        self.app.connections = len(self._connections)

    def blocked(self, connection: Connection) -> None:
        """Past the limit, drop those that stopped reading first. One reply of any size can always be sent."""
        earlier = {other: other.unread for other in self._blocked}
        unread = sum(earlier.values())
        for other, size in earlier.items():
            if unread <= self.BUFFER_LIMIT:
                break
            unread -= size
            self.unblocked(other)
            self.dropping.add(other)
            other.abort()
        self._blocked[connection] = None

    def unblocked(self, connection: Connection) -> None:
        self._blocked.pop(connection, None)

    async def accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        self.app.shared(_allowed_uids)  # Look the users up while descriptors are sure to be free.
        while True:
            try:
                peer, _ = listener.accept()
            except BlockingIOError:
                await anyio.wait_readable(listener)
            except OSError as error:
                log.error("cannot accept a connection", cause=error.strerror)
                await anyio.sleep(0.2)
            else:
                with anyio.CancelScope(shield=True), suppress(OSError):
                    await self._admit(peer)
                await anyio.lowlevel.checkpoint_if_cancelled()

    async def _admit(self, peer: socket.socket) -> None:
        peer.setblocking(False)
        _, uid, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        limit = self.app.settings.server.max_connections
        refusal: SubjectdError
        if uid not in self.app.shared(_allowed_uids):
            log.warning("refused a peer", uid=uid)
            refusal = Forbidden(f"the user {uid} may not connect; see server.allowed_users")
        elif len(self._connections) >= limit:
            refusal = Unavailable(f"the limit of {limit} connections is reached")
        else:
            await self.loop.connect_accepted_socket(lambda: Connection(self), peer)
            return
        self.app.counts["refusals", refusal.code] += 1
        with peer:
            peer.send(frames.error_frame(None, refusal))
        await anyio.sleep(0)

    async def watch_deadlines(self) -> None:
        while True:
            await anyio.sleep(0.5)
            now = time.monotonic()
            for connection in list(self._connections):
                connection.check_deadlines(now)

    async def drain(self, seconds: float) -> None:
        """Answer the requests that have begun. Clients send the others again, to the next daemon."""
        for connection in list(self._connections):
            connection.finish()
        with anyio.move_on_after(seconds):
            while self._connections:
                await anyio.sleep(0.01)
        for connection in list(self._connections):
            connection.abort()
