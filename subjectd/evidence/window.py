"""A span of time that rows fall inside or outside of."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

from subjectd.formats import times
from subjectd.protocol.errors import Invalid


@dataclass(frozen=True)
class Window:
    """Both ends are inclusive, and None leaves one open."""

    start: datetime | None = None
    end: datetime | None = None

    @classmethod
    def parse(cls, start: str | None, end: str | None) -> "Window":
        """From ISO 8601 times. A bare date means that whole day in UTC."""
        try:
            first, last = (times.parse(text) if text is not None else None for text in (start, end))
        except ValueError:
            raise Invalid("the window's ends must be ISO 8601 dates or times, such as 2026-03-04") from None
        if last and end and re.fullmatch(r"\d{4}-?\d\d-?\d\d", end):
            last += timedelta(days=1, microseconds=-1)
        if first and last and first > last:
            raise Invalid("the window ends before it starts")
        return cls(first, last)

    def holds(self, ts: object, occurred_at: object = None) -> bool:
        """Whether a row with these times is inside. One whose time cannot be read is never left out."""
        if self.start is None and self.end is None:
            return True
        return self._contains(ts) or (occurred_at is not None and self._contains(occurred_at))

    def _contains(self, text: object) -> bool:
        try:
            moment = times.parse(str(text))
        except ValueError:
            return True
        return (self.start is None or self.start <= moment) and (self.end is None or moment <= self.end)

    def as_json(self) -> dict[str, str | None]:
        ends = {"from": self.start, "to": self.end}
        return {name: times.stamp(moment) if moment else None for name, moment in ends.items()}
