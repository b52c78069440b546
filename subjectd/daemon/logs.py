"""Logging. No renderer here prints local variables or an exception's text, which could be keys or personal data."""

import logging
import os
import re
import sys
import syslog
from contextlib import suppress
from typing import Any

import structlog

_PRIORITIES = {
    "debug": syslog.LOG_DEBUG,
    "info": syslog.LOG_INFO,
    "warning": syslog.LOG_WARNING,
    "error": syslog.LOG_ERR,
    "critical": syslog.LOG_CRIT,
}


class _Stderr:
    """A log that cannot be written, on a full disk or a closed pipe, must not fail a request."""

    def write(self, line: str) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = write


class _Journal:
    """Each value becomes a field of its own, so that `journalctl SUBJECTD_SUBJECT=ID` finds it."""

    def __init__(self) -> None:
        from systemd import journal

        self._sendv = journal.sendv

    def write(self, event: str, level: str, **values: Any) -> None:
        message = " ".join([event, *(f"{name}={value}" for name, value in values.items())])
        fields = [f"MESSAGE={message}", f"PRIORITY={_PRIORITIES[level]}", "SYSLOG_IDENTIFIER=subjectd"]
        for name, value in {"event": event, **values}.items():
            fields.append(f"SUBJECTD_{re.sub('[^A-Z0-9]', '_', name.upper())}={value}")
        with suppress(OSError):
            self._sendv(*(field.encode(errors="backslashreplace") for field in fields))

    debug = info = warning = error = critical = write


def _journal() -> _Journal | None:
    """The variable alone proves nothing: it is inherited by processes whose stderr leads elsewhere."""
    with suppress(OSError, ImportError):
        stderr = os.fstat(2)
        if os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}":
            return _Journal()
    return None


def configure(level: str) -> None:
    processors: list[structlog.typing.Processor] = [structlog.processors.add_log_level]
    sink = _journal() or _Stderr()
    if isinstance(sink, _Stderr):
        renderer = structlog.dev.ConsoleRenderer() if sys.stderr.isatty() else structlog.processors.JSONRenderer()
        processors += [structlog.processors.TimeStamper("iso", utc=True), renderer]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: sink,
    )
