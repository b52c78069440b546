"""The store on the event loop: group commit, and driving the applier."""

import asyncio
import time
from collections.abc import Callable

import anyio
import structlog

from subjectd.protocol.errors import SubjectdError, Unavailable
from subjectd.store import applier
from subjectd.store.change import Change
from subjectd.store.child import Child
from subjectd.store.store import Store

log = structlog.get_logger()

_APPLY_SECONDS = 0.25
_SETTLE_SECONDS = 30.0
# A changed manifest is also held in memory until it settles, so these have a bound of their own.
_MOST_MANIFESTS = 80_000
_RETRY_SECONDS = 1.0

Waiter = Callable[[Unavailable | None], None]


class Writer:
    def __init__(self, store: Store, backlog_limit: int) -> None:
        self.store, self.backlog_limit = store, backlog_limit
        self.applied = store.settled
        self.commit_error: str | None = None
        self.apply_error: str | None = None
        self._loop = asyncio.get_running_loop()
        self._child = Child(niceness=5, share=store.locks)
        self._waiters: list[Waiter] = []
        self._scheduled = False
        self._wanted = 0  # Someone waits for this outbox entry to be settled.
        self._wake, self._passed = anyio.Event(), anyio.Event()
        self._settled_at = time.monotonic()
        self.pass_started: float | None = None

    def after_commit(self, waiter: Waiter) -> None:
        """Call `waiter` once all that is staged now is durable, or has failed."""
        if not self.store.dirty:
            return waiter(None)
        self._waiters.append(waiter)
        if not self._scheduled:
            # Every request that this turn of the loop has read gets into the same transaction.
            self._scheduled = True
            self._loop.call_soon(self.commit_now)

    def commit_now(self) -> None:
        waiters, self._waiters, self._scheduled = self._waiters, [], False
        failure = None
        if self.store.dirty:
            try:
                self.store.commit()
                self.commit_error = None
            except Unavailable as error:
                if self.commit_error != str(error):
                    log.error("commit failed", cause=str(error))
                failure, self.commit_error = error, str(error)
        for waiter in waiters:
            waiter(failure)

    async def commit(self, change: Change | None = None) -> None:
        """Stage `change`, and wait until it is durable."""
        if change is not None:
            self.store.stage(change)
        if self.store.dirty:
            done: asyncio.Future[Unavailable | None] = self._loop.create_future()
            self.after_commit(lambda failure: None if done.done() else done.set_result(failure))
            if failure := await done:
                raise Unavailable(str(failure))

    async def flush(self) -> None:
        """Wait until the synced files hold everything that is acknowledged now."""
        await self.commit()
        target = self._wanted = self.store.committed
        while self.store.settled < target:
            await self._next_pass()

    @property
    def _fullness(self) -> float:
        return max(self.store.backlog / self.backlog_limit, self.store.unsettled_manifests / _MOST_MANIFESTS)

    @property
    def has_room(self) -> bool:
        return self._fullness < 1

    async def room(self) -> None:
        """Wait until the backlog is under its bound."""
        while not self.has_room:
            await self._next_pass()

    async def _next_pass(self) -> None:
        self._wake.set()
        await self._passed.wait()
        if self.apply_error:
            raise Unavailable(f"the files are behind the acknowledged writes, which are safe: {self.apply_error}")

    async def recover(self) -> None:
        """Replay the outbox. A disk that cannot take it yet does not stop the start, but damage does."""
        try:
            await self._pass(settle=True)
        except Unavailable as error:
            self._failed(error)

    def _failed(self, error: SubjectdError) -> None:
        if self.apply_error != str(error):
            log.error("the files cannot be written; acknowledged writes wait in the outbox", cause=str(error))
        self.apply_error, self.applied = str(error), self.store.settled

    async def run(self) -> None:
        """Apply within a moment, and settle when asked, when idle, or when the backlog has grown or aged."""
        seen = self.store.committed
        while True:
            with anyio.move_on_after(_RETRY_SECONDS if self.apply_error else _APPLY_SECONDS):
                await self._wake.wait()
            self._wake = anyio.Event()
            store, idle, seen = self.store, seen == self.store.committed, self.store.committed
            settle = (
                idle
                or self._wanted > store.settled
                or self._fullness > 0.5
                or time.monotonic() - self._settled_at > _SETTLE_SECONDS
            )
            try:
                if store.committed > (store.settled if settle else self.applied) or not self.has_room:
                    await self._pass(settle)
                elif store.settled == store.committed:
                    self._settled_at = time.monotonic()
                await self.commit()
                self.apply_error = None
            except SubjectdError as error:
                self._failed(error)
            passed, self._passed = self._passed, anyio.Event()
            passed.set()

    async def _pass(self, settle: bool) -> None:
        await self.commit()
        self.pass_started = time.monotonic()
        try:
            progress = await self._child.call(applier.run, self.store.paths, settle)
        finally:
            self.pass_started = None
        self.applied = progress.applied
        if progress.settled > self.store.settled:
            self._settled_at = time.monotonic()
        self.store.note(progress)
        await self.commit()
        while self.store.drop_settled():
            await self.commit()

    async def close(self) -> None:
        await self._child.close()
