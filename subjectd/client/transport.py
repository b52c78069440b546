"""Connections to the daemon: pooled for threads, dropped after a fork, and made again when they break."""

import os
import socket
import struct
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from subjectd.protocol import frames
from subjectd.protocol.errors import Invalid, TooLarge, Unauthenticated, Unreachable
from subjectd.protocol.text import read_token

_IDLE_CONNECTIONS = 32
_RETRY_PAUSE_SECONDS = 0.05


class NoAnswer(Unreachable):
    """The daemon is there, or seems to be, and did not answer in time."""


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers.
        return value.tolist()
    raise TypeError(f"a value of the type {type(value).__name__} is not JSON")


_encoder = msgspec.json.Encoder(enc_hook=_plain)


def encode(request: object) -> bytes:
    try:
        payload = _encoder.encode(request)
    except UnicodeError:
        raise Invalid("the request holds text that is not valid Unicode") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise Invalid(f"the request cannot be sent: {error}") from None
    if len(payload) > frames.MAX_FRAME:
        raise TooLarge(f"the request has {len(payload)} bytes, and a frame may have {frames.MAX_FRAME}")
    return payload


class _Connection:
    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.pid = os.getpid()
        self._replies = frames.ReplyDecoder()

    def connect(self, path: str, deadline: float | None) -> None:
        # A connect to a full backlog waits only in blocking mode, and then obeys the send timeout.
        wait = divmod(int((_left(deadline) or 0) * 1e6), 10**6)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", *wait))
        self.socket.setblocking(True)
        try:
            self.socket.connect(path)
        except BlockingIOError:
            raise TimeoutError from None

    def exchange(self, payload: bytes, deadline: float | None) -> frames.Reply:
        self.socket.settimeout(_left(deadline))
        with suppress(BrokenPipeError):  # The daemon may have said why before it hung up.
            self.socket.sendall(frames.frame(payload), socket.MSG_NOSIGNAL)
        while (reply := self._replies.next()) is None:
            if not (data := self.socket.recv(1 << 16)):
                raise ConnectionResetError(0, "the daemon closed the connection")
            self._replies.feed(data)
        return reply


def _left(deadline: float | None) -> float | None:
    return None if deadline is None else max(0.001, deadline - time.monotonic())


class Transport:
    """It needs no lock: a connection belongs to the one thread that took it from the pool."""

    def __init__(self, socket_path: str, token_file: str | Path | None, token: str | None) -> None:
        self.socket_path, self._token_file, self._token = socket_path, token_file, token
        self._idle: deque[_Connection] = deque()

    def send(self, payload: bytes, timeout: float | None, patience: float = 0) -> Any:
        """One request and its result. A lost connection is tried again, for `patience` seconds if it is refused.

        The daemon may see a request twice, so a write must carry an event id.
        """
        started = time.monotonic()
        deadline = None if timeout is None else started + timeout
        while True:
            connection, reused = self._take()
            reply = None
            try:
                if not reused:
                    connection.connect(self.socket_path, deadline)
                    connection.exchange(self._hello(), deadline).unwrap()
                reply = connection.exchange(payload, deadline)
                return reply.unwrap()
            except Unauthenticated:
                reply = None
                if not reused:  # Else the token may have been rotated: a new connection reads the file again.
                    raise
            except TimeoutError:
                raise NoAnswer(f"the daemon at {self.socket_path} did not answer within {timeout:g} seconds") from None
            except (OSError, msgspec.DecodeError) as error:
                if not reused:
                    if time.monotonic() - started >= patience or isinstance(error, PermissionError):
                        cause = getattr(error, "strerror", None) or error
                        raise Unreachable(f"cannot reach the daemon at {self.socket_path}: {cause}") from None
                    time.sleep(_RETRY_PAUSE_SECONDS)
            finally:
                if reply is not None and len(self._idle) < _IDLE_CONNECTIONS:
                    self._idle.append(connection)
                else:
                    connection.socket.close()

    def _take(self) -> tuple[_Connection, bool]:
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                break
            if connection.pid == os.getpid():
                return connection, True
            connection.socket.close()  # The parent's. Closing this copy leaves it open there.
        try:
            return _Connection(), False
        except OSError as error:
            raise Unreachable(f"cannot open a socket: {error.strerror}") from None

    def _hello(self) -> bytes:
        token = self._token
        if self._token_file is not None:
            try:
                token = read_token(self._token_file)
            except Invalid as error:
                raise Unreachable(str(error)) from None
        return encode({"id": 0, "op": "hello", "protocol": frames.PROTOCOL, "token": token})

    def close(self) -> None:
        idle, self._idle = self._idle, deque()
        for connection in list(idle):
            connection.socket.close()
