"""What services work with: the running installation, a call, and the ways to offer an operation or a task."""

import inspect
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

import anyio
from msgspec import Struct

from subjectd.config.settings import Config, Settings
from subjectd.formats.canon import Json
from subjectd.protocol.base import Request, Tier
from subjectd.protocol.errors import SubjectdError
from subjectd.protocol.legal import Scope
from subjectd.services import once
from subjectd.services.latency import Latencies
from subjectd.store.change import Actor, Change
from subjectd.store.child import Workers
from subjectd.store.store import Store
from subjectd.store.writer import Writer

T = TypeVar("T")


class Locks:
    """Locks by name, for jobs on a subject or a dataset that take several steps. Idle ones are dropped."""

    def __init__(self) -> None:
        self._locks: dict[str, anyio.Lock] = {}
        self._users = Counter[str]()

    @asynccontextmanager
    async def hold(self, *names: str) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for name in sorted(set(names)):
                self._users[name] += 1
                stack.callback(self._leave, name)
                await stack.enter_async_context(self._locks.setdefault(name, anyio.Lock(fast_acquire=True)))
            yield

    def __contains__(self, name: str) -> bool:
        """Whether anyone holds this lock or waits for it."""
        return name in self._locks

    def _leave(self, name: str) -> None:
        self._users[name] -= 1
        if not self._users[name]:
            del self._users[name], self._locks[name]


class App:
    def __init__(self, config: Config, store: Store) -> None:
        self.config, self.store, self.clock = config, store, store.clock
        self.writer = Writer(store, config.settings.server.backlog_mib << 20)
        self.workers = Workers(3)
        self.locks = Locks()
        self.started_at = self.clock()
        self.counts = Counter[tuple[str, str]]()  # By metric and label. A label is never a subject's id.
        self.latencies = Latencies()
        self.connections = 0
        self.stopping = False
        self.seal_wanted = False
        self.last_service_call = 0.0  # On the monotonic clock. Long jobs take smaller steps while services are active.
        self._shared: dict[Callable[..., Any], Any] = {}

    @property
    def settings(self) -> Settings:
        return self.config.settings

    def shared(self, make: Callable[["App"], T]) -> T:
        """A service's own state, made on first use and again after the configuration is reloaded."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]  # type: ignore[no-any-return]

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self.writer.backlog_limit = config.settings.server.backlog_mib << 20
        self._shared.clear()


class Granted(Struct, frozen=True):
    """The limits of a legal token that two people signed for."""

    scope: Scope
    not_before: str
    expires_at: str
    emergency: bool = False


class Token(Struct, frozen=True):
    name: str
    tier: Tier
    created_at: str
    tenant_id: str = "default"
    project_id: str = "default"
    revoked_at: str | None = None
    grant: Granted | None = None


class Call:
    """One request. A handler adds to `change`, which is staged when it returns and dropped when it raises.

    A handler that awaits must `commit` first, and read again afterwards whatever it relies on.
    """

    __slots__ = ("_change", "app", "request", "store", "token")

    def __init__(self, app: App, token: Token, request: Request) -> None:
        self.app, self.store, self.token, self.request = app, app.store, token, request
        self._change: Change | None = None

    @property
    def actor(self) -> Actor:
        return Actor(self.token.name, self.token.tenant_id, self.token.project_id)

    @property
    def change(self) -> Change:
        if self._change is None:
            self._change = self.store.change(self.actor)
        return self._change

    def stage(self) -> None:
        change, self._change = self._change, None
        if change is not None:
            self.store.stage(change)

    async def commit(self) -> None:
        self.stage()
        await self.app.writer.commit()

    def refuse(self, error: SubjectdError) -> NoReturn:
        """Fail the request, and keep the rows that record the refusal."""
        self.stage()
        raise error

    def finish(self, result: Any) -> Any:
        """Stage what is left, together with the request's event id."""
        if getattr(self.request, "event_id", None) is not None:
            once.remember(self.change, self.token.name, self.request, result)
        self.stage()
        return result


@dataclass(frozen=True)
class Operation:
    name: str
    tiers: frozenset[Tier]
    handler: Callable[[Call, Any], Any]
    is_async: bool
    writes: bool  # It is slowed down when the backlog is full.


@dataclass
class Registry:
    operations: dict[type[Request], Operation] = field(default_factory=dict)
    at_start: list[Callable[[App], Awaitable[None]]] = field(default_factory=list)
    periodic: list[tuple[float, Callable[[App], Awaitable[None]]]] = field(default_factory=list)
    status: list[Callable[[App], Json]] = field(default_factory=list)


REGISTRY = Registry()
ANY_TIER: tuple[Tier, ...] = ("service", "admin", "legal")

Handler = TypeVar("Handler", bound=Callable[..., Any])
Task = Callable[[App], Awaitable[None]]


def operation(request: type[Request], tiers: Iterable[Tier], *, writes: bool = True) -> Callable[[Handler], Handler]:
    """Offer an operation. This is its one declaration: the message, the tiers and the handler."""

    def register(handler: Handler) -> Handler:
        name = str(request.__struct_config__.tag)
        is_async = inspect.iscoroutinefunction(handler)
        REGISTRY.operations[request] = Operation(name, frozenset(tiers), handler, is_async, writes)
        return handler

    return register


def at_start(task: Task) -> Task:
    """Run after recovery and before the first request."""
    REGISTRY.at_start.append(task)
    return task


def every(seconds: float) -> Callable[[Task], Task]:
    """Run again and again, with this pause between runs. A failure is logged, and the next run follows."""

    def register(task: Task) -> Task:
        REGISTRY.periodic.append((seconds, task))
        return task

    return register


def in_status(section: Callable[[App], Json]) -> Callable[[App], Json]:
    """Add figures to the result of `status`. Only an administrator or the legal tier sees them."""
    REGISTRY.status.append(section)
    return section
