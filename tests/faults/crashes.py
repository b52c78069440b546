"""Crashing an installation inside a named activity.

An activity is first run undisturbed, to learn the calls by which it changes files. Then a process is halted just
before one of those calls, and the fault strikes. It counts only if the activity was still under way.
"""

import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from subjectd.store import files
from tests.faults import trap
from tests.faults.installation import Interrupted, until_it_works
from tests.faults.promises import Promises

_TRIES = 12


class Activity(NamedTuple):
    run: Callable
    begin: str = "*"  # The call with which it has certainly begun.
    calls: tuple = ("*",)  # Which of the calls from then on are its own.
    prepare: Callable = lambda: None
    under_load: bool = False  # Only where its calls can be told from those of appends.


class Crashes:
    def __init__(self, site, random, disk=None):
        self.site, self.disk, self.random, self.promises = site, disk, random, Promises(site, random)
        promises, people = self.promises, self.promises.people
        settling = ("applier *sync* *", "applier * */heads.db*")
        compacting = ("worker * */datasets/*", "daemon *", "applier *")
        self.activities = {
            "backfill": Activity(people.backfill, "command * */datasets/people*"),
            "appends": Activity(self._append, calls=("daemon *", "applier * */_catalog/*")),
            "settling": Activity(promises.flush, "applier *sync* *", settling, under_load=True),
            "sealing": Activity(promises.seal, calls=("worker * */seals.db*",), under_load=True),
            "erasure": Activity(people.erase, "daemon write */state.db-wal", ("daemon *", "applier *"), people.choose),
            "compaction": Activity(people.compact, "worker * */.compacting*", compacting, self._erase_someone),
            "rotation": Activity(promises.rotate, "command create */keys/*", ("command *", "daemon *")),
            "backup": Activity(promises.back_up, calls=("command * /backups/*",), under_load=True),
            "recovery": Activity(site.restart),
        }
        self.landed, self.missed = Counter(), Counter()
        self._places, self._aimed = {}, Counter()
        people.backfill(16)

    def _append(self):
        for _ in range(4):
            self.promises.traffic.send()
            time.sleep(0.08)  # Together, long enough for the applier to make a pass.

    def _erase_someone(self):
        self.promises.people.choose()
        self.promises.people.erase()

    @contextmanager
    def _ready_for(self, name):
        """Acknowledged writes are always waiting to be settled when an activity starts."""
        activity, done = self.activities[name], threading.Event()
        activity.prepare()
        self.promises.traffic.send(wide=self.random.random() < 0.3)
        if name == "recovery":
            if self.random.random() < 0.5:
                time.sleep(0.3)  # Some of the rows are then in the files already.
                self.promises.traffic.send()
            self.site.kill()

        def load():
            with suppress(Interrupted):
                while activity.under_load and not done.wait(0.15):
                    self.promises.traffic.send()

        with ThreadPoolExecutor(1) as pool:
            loading = pool.submit(load)
            try:
                yield activity
            finally:
                done.set()
            loading.result()

    def learn(self, name):
        with self._ready_for(name) as activity:
            self.site.trap.arm(trap.WATCH, begin=activity.begin)
            activity.run()
            calls = filter(trap.changes_something, self.site.trap.disarm())
        self._places[name] = trap.places(it for it in calls if any(fnmatchcase(it, own) for own in activity.calls))

    def _aim(self, name, role):
        """Each place in turn, so that the one rename is hit as surely as the thousand writes."""
        known = [place for place in sorted(self._places[name]) if fnmatchcase(place, f"{role} *")]
        if not known:
            return None
        place = min(known, key=lambda place: (self._aimed[name, place], self.random.random()))
        self._aimed[name, place] += 1
        return place, self.random.randint(1, self._places[name][place])

    def strike(self, name, fault, role="*"):
        """Bring about one fault inside the activity, and check every promise afterwards."""
        for attempt in range(1, _TRIES + 1):
            if name not in self._places or attempt % 4 == 0:
                self.learn(name)
            if (aim := self._aim(name, role)) and self._try(name, fault, *aim):
                self.landed[name] += 1
                return
            self.missed[name] += 1
        raise AssertionError(f"no fault landed inside {name} in {_TRIES} tries")

    def _try(self, name, fault, place, nth):
        site = self.site
        with self._ready_for(name) as activity, ThreadPoolExecutor(1) as pool:
            site.trap.arm(trap.HALT, place, nth, activity.begin)
            running = pool.submit(activity.run)
            while not site.trap.pid and wait([running], 0.002).not_done:
                pass
            site.trap.disarm()
            is_inside = not running.done()
            time.sleep(0 if site.trap.pid else 0.02)  # A process may be running into the trap just now.
            if not site.trap.pid:
                running.result()
                return False
            print(f"{fault.__name__} in {name}, before call {nth} of: {site.trap.hit}")
            if fault == self.kill_helper:
                os.kill(site.trap.pid, signal.SIGKILL)
            else:
                site.kill()
            try:
                running.result()
                is_inside &= fault == self.kill_helper
            except Interrupted:
                pass
        fault()
        self.promises.check()
        return is_inside

    def kill(self):
        self.promises.verify()
        self.site.start()

    def power_loss(self):
        # The kernel may have written any part of what was not synced.
        if self.random.random() < 0.5:
            for path in sorted(self.site.paths.catalog.rglob("*.json*")):
                if self.random.random() < 0.3:
                    files.sync_path(path)
        self.disk.lose_power()
        self.site.start()

    def kill_helper(self):
        assert self.site.process.poll() is None, "the daemon died with its helper"
        until_it_works(self.promises.flush)  # One that meets the dead applier's pass is told to try again.

    def finish(self):
        """Every activity still works, the command agrees, and the newest backup can be restored."""
        for name in self.landed:
            self.learn(name)
        self.promises.check()
        assert self.site.carry_out("verify")["verified"]
        if "backup" in self.landed:
            self.site.carry_out("restore", "--into", self.site.apart / "restored")
