"""The async client, for asyncio and Trio.

It runs the blocking client in worker threads. Syncing the spool blocks in any case, and one implementation of the
deadlines and the replay is easier to trust than two.
"""

import functools
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from subjectd.client.blocking import Client
from subjectd.client.results import Change

P = ParamSpec("P")
T = TypeVar("T")


def _threaded(
    method: Callable[Concatenate[Client, P], T], *, shield: bool = False
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    """With `shield`, a cancelled caller's record is still made: the read that it reports has happened."""

    @functools.wraps(method)
    async def run(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        import anyio.to_thread  # Users of the blocking client do not pay for it.

        with anyio.CancelScope(shield=shield):
            call = functools.partial(method, self._client, *args, **kwargs)
            result = await anyio.to_thread.run_sync(call, abandon_on_cancel=not shield)
        return result

    return run


class AsyncClient:
    """The methods of `Client`, to be awaited."""

    def __init__(
        self,
        token_file: str | Path | None = None,
        spool_dir: str | Path | None = None,
        *,
        socket_path: str | Path | None = None,
        token: str | None = None,
        spool_key_file: str | Path | None = None,
        timeout: float | None = 30.0,
        record_timeout: float = 2.0,
    ) -> None:
        self._client = Client(
            token_file,
            spool_dir,
            socket_path=socket_path,
            token=token,
            spool_key_file=spool_key_file,
            timeout=timeout,
            record_timeout=record_timeout,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *details: object) -> None:
        await self.close()

    close = _threaded(Client.close, shield=True)
    call = _threaded(Client.call)
    record_access = _threaded(Client.record_access, shield=True)
    record_decision = _threaded(Client.record_decision, shield=True)
    replay_spool = _threaded(Client.replay_spool)
    route = _threaded(Client.route)
    health = _threaded(Client.health)
    flush = _threaded(Client.flush)
    create_subject = _threaded(Client.create_subject)
    get_subject = _threaded(Client.get_subject)
    update_subject = _threaded(Client.update_subject)
    set_consent = _threaded(Client.set_consent)
    record_interaction = _threaded(Client.record_interaction)
    classify = _threaded(Client.classify)
    put_identity = _threaded(Client.put_identity)
    resolve_identity = _threaded(Client.resolve_identity)
    screen_features = _threaded(Client.screen_features)
    redact = _threaded(Client.redact)
    redact_payload = _threaded(Client.redact_payload)
    append_event = _threaded(Client.append_event)
    query_events = _threaded(Client.query_events)
    poll_changes = _threaded(Client.poll_changes)
    _next_changes = _threaded(Client._next_changes)

    async def subscribe(self, cursor: int = 0) -> AsyncIterator[Change]:
        """Every change after `cursor`, without end and through restarts."""
        while True:
            for change in await self._next_changes(cursor):
                cursor = change["cursor"]
                yield change
