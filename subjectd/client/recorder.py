"""Recording that never blocks a service for long: send, else spool, and replay the spool later."""

import atexit
import logging
import os
import threading
import time
import weakref
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec

from subjectd.client.results import Recorded
from subjectd.client.spool import Spool, encrypted
from subjectd.client.transport import NoAnswer, Transport, encode
from subjectd.protocol import frames
from subjectd.protocol.base import MAX_SUBJECTS
from subjectd.protocol.decisions import DecisionRecord
from subjectd.protocol.errors import Conflict, Internal, Invalid, SubjectdError, TooLarge, Unavailable
from subjectd.protocol.subjects import AccessRecord

log = logging.getLogger("subjectd.client")

# Once the daemon has let a deadline pass, later records wait only this long until it answers again.
_IMPATIENT_SECONDS = 0.1
_SECONDS_A_SUBJECT = 0.0005
_INLINE_REPLAY_SECONDS = 1.0
_FINAL_REPLAY_SECONDS = 5.0
_REPLAY_PAUSE_SECONDS = 0.5

_recorders: "weakref.WeakSet[Recorder]" = weakref.WeakSet()


class Recorder:
    def __init__(self, transport: Transport, spool: Spool | None, spool_key: Path, timeout: float) -> None:
        self._transport, self._spool, self._spool_key, self._timeout = transport, spool, spool_key, timeout
        self._stuck = False
        self._behind = False  # The spool may hold something.
        self._catch_up = False  # The next record that gets through replays the spool itself.
        self.reset_threads()
        _recorders.add(self)
        if spool and spool.waiting():
            self._fell_behind()

    def reset_threads(self) -> None:
        self._replaying, self._closed = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def record(self, request: dict[str, Any]) -> Recorded:
        began = time.time()
        try:
            subjects = len(request.get("candidate_ids") or request.get("subjects") or ())
            timeout = self._timeout + subjects * _SECONDS_A_SUBJECT
            if self._stuck:
                timeout = min(timeout, _IMPATIENT_SECONDS)
            result = self._transport.send(encode(request), timeout)
        except (Unavailable, Internal) as error:
            self._stuck = isinstance(error, NoAnswer)
            return self._keep(request, began, error)
        except SubjectdError as error:
            return _refused(request, error)
        self._stuck = False
        if self._catch_up:
            self._catch_up = False
            self.replay(_INLINE_REPLAY_SECONDS)
        return Recorded("recorded", result["recorded"])

    def _keep(self, request: dict[str, Any], began: float, cause: SubjectdError) -> Recorded:
        occurred_at = datetime.fromtimestamp(began, UTC).isoformat().replace("+00:00", "Z")
        is_decision = request["op"] == "decision.record"
        try:
            payload = encode({**request, "occurred_at": occurred_at})
            # What the daemon would refuse must not be called safe, and may hold a name in place of an id.
            frames.check_depth(payload)
            msgspec.json.decode(payload, type=DecisionRecord if is_decision else AccessRecord)
        except msgspec.ValidationError as error:
            return _refused(request, Invalid(f"the record is malformed at {str(error).rpartition(' - at ')[2]}"))
        except SubjectdError as error:
            return _refused(request, error)
        try:
            if self._spool is None:
                raise ValueError("the client has no spool_dir")
            self._spool.add(encode(encrypted(payload, self._spool_key)) if is_decision else payload)
        except (OSError, ValueError, SubjectdError) as error:
            log.error("%s is LOST: %s, and it cannot be spooled: %s", request["op"], cause, error)
            return Recorded("lost", error=Unavailable(f"{cause}, and the spool cannot be written: {error}"))
        log.error("%s was spooled: %s", request["op"], cause)
        self._fell_behind()
        return Recorded("spooled", error=cause)

    def _fell_behind(self) -> None:
        self._behind = self._catch_up = True
        if self._thread is None or not self._thread.is_alive():
            self._thread = threading.Thread(target=self._keep_replaying, name="subjectd-spool", daemon=True)
            try:
                self._thread.start()
            except RuntimeError:  # The interpreter is stopping. The next process replays the spool.
                self._thread = None

    def _keep_replaying(self) -> None:
        while not self._closed.wait(_REPLAY_PAUSE_SECONDS):
            if self._behind:
                self.replay(None)

    def replay(self, seconds: float | None) -> int:
        """Send what is in the spool, for at most so long. Returns how many records are still there."""
        if self._spool is None:
            return 0
        deadline = float("inf") if seconds is None else time.monotonic() + seconds
        if self._replaying.acquire(timeout=-1 if seconds is None else seconds):
            try:
                self._behind = False
                for path in self._spool.waiting():
                    if time.monotonic() > deadline or not self._replay_one(path):
                        break
            finally:
                self._replaying.release()
        left = len(self._spool.waiting())
        self._behind |= bool(left)
        return left

    def _replay_one(self, path: Path) -> bool:
        """Returns whether to go on to the next."""
        try:
            try:
                self._transport.send(path.read_bytes(), self._timeout + MAX_SUBJECTS * _SECONDS_A_SUBJECT)
            except (Invalid, TooLarge, Conflict) as error:
                log.error("the daemon refused the spooled record %s, which is kept as .refused: %s", path, error)
                path.rename(path.with_suffix(".refused"))
            except SubjectdError as error:
                return isinstance(error, Internal)
            else:
                self._stuck = False
                path.unlink()
        except FileNotFoundError:
            pass  # Another process has replayed it.
        except OSError as error:
            log.error("the spooled record %s cannot be replayed: %s", path, error.strerror)
        return True

    def close(self) -> None:
        if not self._closed.is_set():
            self._closed.set()
            if self._behind and not self._stuck:
                self.replay(_FINAL_REPLAY_SECONDS)


def _refused(request: dict[str, Any], error: SubjectdError) -> Recorded:
    log.error("%s was refused: %s", request["op"], error)
    return Recorded("refused", error=error)


def _after_fork() -> None:
    for recorder in list(_recorders):
        recorder.reset_threads()


def _at_exit() -> None:
    for recorder in list(_recorders):
        recorder.close()


os.register_at_fork(after_in_child=_after_fork)
atexit.register(_at_exit)
