"""Putting committed bytes into the catalog's files, without ever writing over damage."""

import errno
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from subjectd.config.paths import LOG_SUFFIX, MANIFEST_SUFFIX, Paths
from subjectd.formats import manifest
from subjectd.formats.rows import Head
from subjectd.store import files
from subjectd.store.outbox import Append

_OPEN = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK
# These say that one subject's files are not as they were left. Any other error is the disk's, and is retried.
_DAMAGE = {errno.ENOENT, errno.EEXIST, errno.EISDIR, errno.ELOOP, errno.EACCES, errno.EPERM, errno.ESPIPE}


class Damage(Exception):
    """A subject's files are not what the daemon last wrote."""


class CatalogWriter:
    """Writes are not synced here. While `recovering`, any part of the unsettled bytes may be there already."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._subjects = f"{paths.subjects}/"
        self.recovering = True
        self.kept: list[str] = []

    def append(self, append: Append, before: Head, after: Head, bodies: Sequence[bytes]) -> None:
        """Add rows to a log and bring its manifest up to date.

        `bodies` is needed only while recovering: the settled manifest and each later one.
        """
        base = self._subjects + append.subject
        create = 0 if before.manifest_sha else os.O_CREAT if self.recovering else os.O_CREAT | os.O_EXCL
        try:
            fd = files.open_untimed(base + MANIFEST_SUFFIX, _OPEN | create)
            try:
                found = b"" if create & os.O_EXCL else _read(fd)
                body = self._next_body(append, before, found, bodies)
                self._append_log(base + LOG_SUFFIX, append)
                data = manifest.file_bytes(body, after.root)
                files.write_at(fd, data, 0)
                if len(data) < len(found):
                    os.ftruncate(fd, len(data))
            finally:
                os.close(fd)
        except OSError as error:
            if error.errno not in _DAMAGE:
                raise
            raise Damage(f"a file is missing or was replaced ({error.strerror})") from None

    def _next_body(self, append: Append, before: Head, found: bytes, bodies: Sequence[bytes]) -> bytes:
        if self.recovering:
            if not any(manifest.split(found, manifest.sha256(body)) for body in bodies):
                if append.manifest is None:
                    raise Damage("the manifest was edited")
                self._keep(append.subject + MANIFEST_SUFFIX, found)
            return bodies[-1]
        if append.manifest and not before.manifest_sha:
            return append.manifest
        parts = manifest.split(found, before.manifest_sha)
        # An adopted subject without a log may spell its empty root in any way.
        if parts is None or (before.rows and parts[0] != before.root):
            raise Damage("the manifest was edited or rolled back")
        return append.manifest or parts[1]

    def _append_log(self, path: str, append: Append) -> None:
        fd = os.open(path, _OPEN if append.offset else _OPEN | os.O_CREAT, 0o600)
        try:
            size = os.lseek(fd, 0, os.SEEK_END)
            if size != append.offset and not (self.recovering and size > append.offset):
                raise Damage(f"the log has {size} bytes where {append.offset} were written")
            if self.recovering:
                if not _ends_a_line(fd, append.offset):
                    raise Damage("the log was edited before its settled end")
                self._cut_tail(fd, append.subject + LOG_SUFFIX, append.offset, append.lines)
            files.write_at(fd, append.lines, append.offset)
        finally:
            os.close(fd)

    def _cut_tail(self, fd: int, name: str, offset: int, expected: bytes) -> None:
        """Drop unsettled bytes, so that they are written again even where a failed sync left them looking clean."""
        if tail := _read(fd, offset):
            if not expected.startswith(tail.rstrip(b"\0")):
                self._keep(name, tail)
            os.ftruncate(fd, offset)

    def _keep(self, name: str, data: bytes) -> None:
        if data.strip(b"\0"):
            kept = f"{name}.{hashlib.sha256(data).hexdigest()[:16]}"
            files.make_folder(self._paths.kept / "recovery")
            files.write_file(self._paths.kept / "recovery" / kept, data)
            self.kept.append(kept)

    def replace(self, append: Append, after: Head) -> None:
        """Write both files of a subject whose damaged ones have been kept."""
        assert append.manifest is not None
        files.write_file(self._paths.log(append.subject), append.lines)
        files.write_file(self._paths.manifest(append.subject), manifest.file_bytes(append.manifest, after.root))

    def park(self, append: Append, frozen_at: int) -> Path:
        path = self._paths.parked_log(append.subject)
        fd = os.open(path, _OPEN | os.O_CREAT, 0o600)
        try:
            files.write_at(fd, append.lines, append.offset - frozen_at)
            os.ftruncate(fd, append.offset - frozen_at + len(append.lines))
        finally:
            os.close(fd)
        return path

    def append_events(self, name: str, offset: int, lines: bytes) -> tuple[int, bool]:
        """Add to a ledger file. Returns its new size, and whether it was as it had been left.

        The ledger cannot wait in quarantine, so after damage its events go on behind the damaged bytes.
        """
        fd = os.open(self._paths.ledger / name, _OPEN | os.O_CREAT, 0o600)
        try:
            if self.recovering and _ends_a_line(fd, offset):
                self._cut_tail(fd, f"ledger-{name}", offset, lines)
            size = os.lseek(fd, 0, os.SEEK_END)
            intact = size == offset and _ends_a_line(fd, size)
            if not _ends_a_line(fd, size):
                lines = b"\n" + lines
            files.write_at(fd, lines, size)
            return size + len(lines), intact
        finally:
            os.close(fd)


def _ends_a_line(fd: int, offset: int) -> bool:
    return not offset or os.pread(fd, 1, offset - 1) == b"\n"


def _read(fd: int, offset: int = 0) -> bytes:
    data = os.pread(fd, 4096, offset)
    if len(data) == 4096:
        while more := os.pread(fd, 1 << 24, offset + len(data)):
            data += more
    return data
