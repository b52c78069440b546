"""Small named records (tokens, purposes, holds, ...), kept in `state.db` and read from memory."""

import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec

T = TypeVar("T")


@dataclass(frozen=True)
class Kind(Generic[T]):
    name: str
    type: type[T]


class Records:
    def __init__(self, state: sqlite3.Connection) -> None:
        self._state = state
        self._loaded: dict[str, dict[str, Any]] = {}

    def all(self, kind: Kind[T]) -> Mapping[str, T]:
        records = self._loaded.get(kind.name)
        if records is None:
            rows = self._state.execute("SELECT name, body FROM records WHERE kind = ?", (kind.name,))
            records = {name: msgspec.json.decode(body, type=kind.type) for name, body in rows}
            self._loaded[kind.name] = records
        return records

    def get(self, kind: Kind[T], name: str) -> T | None:
        return self.all(kind).get(name)

    def write(self, kind: Kind[T], name: str, value: T | None) -> None:
        """Store a record, or with None drop it, inside the open transaction."""
        loaded = self._loaded.get(kind.name, {})
        if value is None:
            self._state.execute("DELETE FROM records WHERE kind = ? AND name = ?", (kind.name, name))
            loaded.pop(name, None)
        else:
            body = msgspec.json.encode(value)
            self._state.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", (kind.name, name, body))
            loaded[name] = value

    def forget(self) -> None:
        """Read again after a roll-back."""
        self._loaded.clear()
