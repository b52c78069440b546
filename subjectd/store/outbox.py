"""The outbox: committed writes, with the exact bytes and offsets that the files will get."""

import sqlite3
from collections.abc import Iterator

import msgspec
from msgspec import Struct


class Append(Struct, array_like=True, gc=False):
    """Whole lines for a log, and the manifest's new body if it changes.

    An offset of 0 in a log that exists replaces that log. Only the release of a quarantine does so.
    """

    subject: str
    offset: int
    lines: bytes
    manifest: bytes | None = None


class Entry(Struct, array_like=True):
    """Everything that one commit gives to the files."""

    appends: list[Append] = []
    events: list[tuple[int, bytes]] = []  # Sequence number and line.
    files: list[tuple[str, bytes]] = []  # Path under the catalog, and content.
    quarantines: list[tuple[str, str]] = []  # Subject and reason.

    def __bool__(self) -> bool:
        return bool(self.appends or self.events or self.files or self.quarantines)

    def extend(self, other: "Entry") -> None:
        self.appends += other.appends
        self.events += other.events
        self.files += other.files
        self.quarantines += other.quarantines


encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Entry).decode


def read(state: sqlite3.Connection, after: int) -> Iterator[tuple[int, Entry]]:
    # Fetched at once: an open read would keep the writer's WAL from being reused.
    for seq, data in state.execute("SELECT seq, entry FROM outbox WHERE seq > ? ORDER BY seq", (after,)).fetchall():
        yield seq, decode(data)


def by_subject(appends: list[Append]) -> dict[str, list[Append]]:
    """Each subject's appends, from the last one that starts its log."""
    grouped: dict[str, list[Append]] = {}
    for append in appends:
        if append.offset and append.subject in grouped:
            grouped[append.subject].append(append)
        else:
            grouped[append.subject] = [append]
    return grouped


def joined(appends: list[Append]) -> Append:
    """One subject's appends as one."""
    first = appends[0]
    if len(appends) == 1:
        return first
    manifest = next((append.manifest for append in reversed(appends) if append.manifest), None)
    return Append(first.subject, first.offset, b"".join([append.lines for append in appends]), manifest)
