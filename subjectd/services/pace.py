"""Long jobs on the event loop, in steps short enough not to hold up appends."""

import time
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

import anyio

from subjectd.services.app import App

T = TypeVar("T")

_QUIET_STEP = 1000
_BUSY_STEP = 8
_BUSY_PAUSE_SECONDS = 0.001


async def in_steps(app: App, items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    """Slices of `items`: large ones while no service is calling, else small ones with pauses between."""
    start = 0
    while start < len(items):
        await app.writer.room()
        busy = time.monotonic() - app.last_service_call < 0.5
        await anyio.sleep(_BUSY_PAUSE_SECONDS if busy else 0)
        step = items[start : start + (_BUSY_STEP if busy else _QUIET_STEP)]
        start += len(step)
        yield step
