"""Halting or failing one chosen file system call, through the library that `trap.c` builds."""

import ctypes
import mmap
import re
from collections import Counter

OFF, WATCH, HALT, FAIL = range(4)
_READING = ("open", "read", "stat")


class _Shared(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("action", "countdown", "begun", "skip_syncs", "pid", "used")),
        *((name, ctypes.c_char * 1024) for name in ("root", "begin", "pattern", "hit")),
        ("log", ctypes.c_char * (1 << 22)),
    ]


class Trap:
    """It acts on calls under `root`, in the processes that are started with `prefix` and in their children."""

    def __init__(self, library, file, root):
        with file.open("w+b") as stream:
            stream.truncate(ctypes.sizeof(_Shared))
            self._shared = _Shared.from_buffer(mmap.mmap(stream.fileno(), 0))
        self._shared.root = bytes(root)
        self.prefix = ["env", f"LD_PRELOAD={library}", f"FAULT_TRAP={file}"]

    def arm(self, action, pattern="*", nth=1, begin="*"):
        """Act on the nth call that matches `pattern`, counting from the first that matches `begin`."""
        shared = self._shared
        shared.action = OFF
        ctypes.memset(ctypes.addressof(shared) + _Shared.log.offset, 0, min(shared.used, _Shared.log.size))
        shared.begin, shared.pattern, shared.countdown = begin.encode(), pattern.encode(), nth
        shared.begun = shared.pid = shared.used = 0
        shared.action = action

    def disarm(self):
        """Returns the calls that were made since it was armed."""
        self._shared.action = OFF
        return self._shared.log.decode().split("\n")[:-1]

    def skip_syncs(self):
        self._shared.skip_syncs = 1

    @property
    def pid(self):
        """The process that ran into the trap, or 0."""
        return self._shared.pid

    @property
    def hit(self):
        return self._shared.hit.decode()


def place_of(call):
    """A pattern for a call, which stands for the same call on another subject, copy or draft."""
    call = re.sub(r"(subjects/)[^/.]+", r"\1*", call)
    return re.sub(r"[0-9a-f-]{12,}|\d[\dTZ.]*\d|\d", "*", call).replace("**", "*")


def places(calls):
    return Counter(map(place_of, calls))


def changes_something(call):
    return call.split()[1] not in _READING
