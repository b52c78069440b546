"""Child processes that run this package's functions: the applier, and workers for slow jobs.

They keep file work and heavy libraries off the event loop, where a thread would still compete for the GIL.
"""

import ctypes
import importlib
import os
import pickle
import signal
import sqlite3
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from subjectd.protocol.errors import Internal, SubjectdError, Unavailable

if TYPE_CHECKING:
    from anyio.abc import Process

P = ParamSpec("P")
T = TypeVar("T")

_PR_SET_PDEATHSIG = 1
_IDLE_SECONDS = 20.0


class Child:
    """One process, started on first use and again after it has died."""

    def __init__(self, niceness: int = 0, share: Sequence[int] = ()) -> None:
        self._niceness, self._share = niceness, tuple(share)
        self._process: Process | None = None
        self.last_used = time.monotonic()

    async def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        import anyio  # The child itself starts faster without it.
        from anyio.streams.buffered import BufferedByteReceiveStream

        try:
            if self._process is None or self._process.returncode is not None:
                await self.close()
                command = [sys.executable, "-P", "-m", __name__, str(os.getpid()), str(self._niceness)]
                self._process = await anyio.open_process(command, stderr=None, pass_fds=self._share)
            assert self._process.stdin and self._process.stdout
            await self._process.stdin.send(_message((function.__module__, function.__name__, args, kwargs)))
            replies = BufferedByteReceiveStream(self._process.stdout)
            size = int.from_bytes(await replies.receive_exactly(8))
            ok, value = pickle.loads(await replies.receive_exactly(size))
        except (OSError, RuntimeError, anyio.IncompleteRead, anyio.BrokenResourceError, anyio.ClosedResourceError):
            await self.close()
            raise Unavailable("a helper process of the daemon ended or could not start; try again") from None
        except BaseException:
            await self.close()
            raise
        self.last_used = time.monotonic()
        if not ok:
            raise value
        return cast(T, value)

    async def close(self) -> None:
        import anyio

        process, self._process = self._process, None
        if process is not None:
            with anyio.CancelScope(shield=True), suppress(ProcessLookupError):
                try:
                    process.kill()
                finally:
                    await process.aclose()


class Workers:
    """A few children for slow jobs. Idle ones are let go, and their memory with them."""

    def __init__(self, size: int) -> None:
        import anyio

        self._places = anyio.Semaphore(size)
        self._idle: list[Child] = []

    async def run(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        async with self._places:
            child = self._idle.pop() if self._idle else Child(niceness=10)
            try:
                return await child.call(function, *args, **kwargs)
            finally:
                self._idle.append(child)

    async def retire(self, idle_seconds: float = _IDLE_SECONDS) -> None:
        while self._idle and time.monotonic() - self._idle[0].last_used >= idle_seconds:
            await self._idle.pop(0).close()


def describe(error: BaseException) -> str:
    """An unexpected error's type and place. Its message is left out, as it could quote personal data."""
    frames = traceback.extract_tb(error.__traceback__)[-3:]
    return f"{type(error).__name__} at " + " < ".join(
        f"{os.path.basename(f.filename)}:{f.lineno}" for f in frames[::-1]
    )


def _message(value: Any) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(8) + data


def _answer(request: bytes) -> bytes:
    try:
        module, name, args, kwargs = pickle.loads(request)
        return _message((True, getattr(importlib.import_module(module), name)(*args, **kwargs)))
    except SubjectdError as error:
        return _message((False, error))
    except (OSError, sqlite3.Error) as error:
        return _message((False, Unavailable(f"the store cannot be used: {getattr(error, 'strerror', None) or error}")))
    except Exception as error:
        return _message((False, Internal(describe(error))))


def _serve(parent: int, niceness: int) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    # A stop signal goes to the whole group, and the daemon needs its children to finish stopping.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.nice(niceness)
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while size := requests.read(8):
        replies.write(_answer(requests.read(int.from_bytes(size))))
        replies.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[1]), int(sys.argv[2]))
