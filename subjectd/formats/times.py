"""Times as they are stored: UTC, ISO 8601, ending in Z."""

from collections.abc import Callable
from datetime import UTC, datetime

import msgspec

Clock = Callable[[], datetime]


def system_clock() -> datetime:
    return datetime.now(UTC)


def stamp(moment: datetime) -> str:
    """Spell a time with microseconds. The width is fixed, so stamps sort as text."""
    text: str = msgspec.to_builtins(moment.astimezone(UTC))  # Several times quicker than `isoformat`.
    return text if moment.microsecond else text[:-1] + ".000000Z"


def stamp_seconds(moment: datetime) -> str:
    return stamp(moment)[:19] + "Z"


def parse(text: str) -> datetime:
    """Read a stored time of any precision; one without an offset is UTC. Raises ValueError."""
    moment = datetime.fromisoformat(text)
    try:
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError("the time is out of range") from None


def add_years(moment: datetime, years: int) -> datetime:
    """The same day, `years` later. 29 February becomes the 28th, so that a limit is never overrun."""
    try:
        return moment.replace(year=moment.year + years)
    except ValueError:
        return moment.replace(year=moment.year + years, day=28)
