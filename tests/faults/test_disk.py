"""I/O errors, a full disk, and no descriptors left."""

import os
import re
import resource
import shutil
import socket
import subprocess
from collections import Counter
from contextlib import ExitStack, suppress
from random import Random

import pytest

from tests.faults import trap
from tests.faults.effort import IS_LONG, SEED, pick
from tests.faults.installation import Interrupted, until_it_works
from tests.faults.promises import Promises
from tests.support import Wire, wait_for


def recover(promises):
    """With no restart and no help, the same daemon writes again and says that it is well."""
    site, pid = promises.site, promises.site.process.pid
    until_it_works(promises.traffic.finish)
    until_it_works(promises.flush)
    wait_for(lambda: (it := site.ask("admin", "status"))["status"] == "ok" and not it["unfinished_erasures"])
    promises.check()
    assert site.ask("admin", "status")["pid"] == pid


def fail_each_call(promises, action, prepare=lambda: None, only=lambda place: True):
    """The long run fails every call that `action` makes, and the quick one a call at each place that changes a file."""
    site, random, failed = promises.site, Random(SEED), Counter()
    prepare()
    site.trap.arm(trap.WATCH)
    action()
    calls = [call for call in site.trap.disarm() if not call.startswith("worker") and only(call)]
    for place, number in sorted(trap.places(calls if IS_LONG else filter(trap.changes_something, calls)).items()):
        for nth in range(1, number + 1) if IS_LONG else [1]:
            prepare()
            site.trap.arm(trap.FAIL, place, nth)
            with suppress(Interrupted):
                action()
            if random.random() < 0.5:
                with suppress(Interrupted):
                    promises.flush()
            site.trap.disarm()
            print(f"call {nth} of {place}: {site.trap.pid and site.trap.hit}")
            failed[place.split()[1]] += bool(site.trap.pid)
            recover(promises)
    return +failed


def test_an_io_error_at_each_call_of_the_write_path(make_site, tally):
    promises = Promises(make_site(), Random(SEED))

    def write():
        promises.traffic.send(new=True)
        promises.flush()

    promises.flush()
    failed = fail_each_call(promises, write)
    assert {"create", "write", "fsync", "fdatasync"} <= failed.keys()
    tally("I/O errors", failed)


def test_an_io_error_at_each_call_of_an_erasure(make_site, tally):
    random = Random(SEED)
    promises = Promises(make_site(), random)
    people = promises.people
    people.backfill(pick(30, 80))

    def erase():
        try:
            people.erase()
        except Interrupted:
            if random.random() < pick(1, 0.7):  # Else the daemon must finish it unasked, which takes some seconds.
                people.erase()

    failed = fail_each_call(promises, erase, people.choose, lambda call: "keyring" in call or "draft" in call)
    assert {"write", "fsync", "fdatasync", "truncate"} <= failed.keys()
    tally("I/O errors", failed)


@pytest.mark.parametrize(("call", "is_wide"), [("fsync */subjects/*.jsonl", False), ("syncfs *", True)])
def test_after_a_failed_sync_the_rows_are_written_again(make_site, call, is_wide):
    """The kernel may have dropped the pages, so a second sync alone would succeed and store nothing."""
    site = make_site()
    promises = Promises(site, Random(SEED))
    promises.flush()
    site.trap.arm(trap.FAIL, f"applier {call}")
    promises.traffic.send(wide=is_wide)
    until_it_works(promises.flush)
    calls = site.trap.disarm()
    failure = calls.index(site.trap.hit)
    written = {it for it in calls[:failure] if it.startswith("applier write") and "/_catalog/" in it}
    assert written and written <= set(calls[failure:])
    recover(promises)


@pytest.mark.parametrize("lacking", ["blocks", "inodes"])
def test_a_full_disk(make_disk, make_site, lacking):
    disk = make_disk(mib=32, inodes=1024)
    site = make_site(disk)
    promises = Promises(site, Random(SEED))
    promises.check()
    with disk.without(lacking):
        for _ in ("while running", "after a restart"):
            with pytest.raises(Interrupted):
                for _ in range(1000):
                    promises.traffic.send(new=True)
                    promises.flush()
            with Wire(site, None) as wire:
                assert wire.ask("health")["result"] == {"status": "degraded"}
            assert site.ask("admin", "status")["cause"]
            site.kill()
            site.start()
        assert site.ask("admin", "status")["quarantined"] == 0
    recover(promises)
    promises.traffic.send(new=True)
    site.kill()
    disk.lose_power()
    site.start()
    promises.check()


@pytest.mark.parametrize("who", ["daemon", "applier"])
def test_no_descriptors_left(make_site, who):
    site = make_site()
    promises = Promises(site, Random(SEED))
    promises.check()
    pid = site.process.pid
    if who == "applier":
        site.trap.arm(trap.FAIL, "applier write */subjects/*")
        promises.traffic.send()
        until_it_works(promises.flush)
        pid = site.trap.pid
        assert pid, "0 would mean this process"
    with Wire(site) as early, Wire(site, "admin") as admin, ExitStack() as waiting:
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        for _ in range(20):
            waiting.enter_context(socket.socket(socket.AF_UNIX)).connect(str(site.socket_path))
        assert early.ask("access.record", candidate_ids=["R-1"], kind="starved", purpose="p", fields=[])["ok"]
        if who == "daemon":
            wait_for(lambda: b"cannot accept" in site.log_file.read_bytes())
            assert admin.ask("subject.get", candidate_id="R-30")["error"]["code"] == "unavailable"
        else:
            assert admin.ask("flush")["error"]["code"] == "unavailable"
        assert admin.ask("status")["result"]["quarantined"] == 0
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    recover(promises)
    assert [row["accessor"]["kind"] for row in site.rows("R-1")].count("starved") == 1


def test_the_trap_sees_every_call_that_changes_a_file(make_site, tmp_path):
    """Against the kernel's own view: a call that went past the trap would never be failed or halted."""
    if not shutil.which("strace") or subprocess.run(["strace", "-o", os.devnull, "true"]).returncode:
        pytest.skip("strace cannot trace here")
    site, output = make_site(), tmp_path / "strace.txt"
    site.kill()
    writing = "/^(p?write.*|.*sync.*|f?truncate|fallocate|rename.*|unlink.*|mkdir.*|sendfile|copy_file_range)$"
    site.trap.prefix[:0] = ["strace", "-D", "-f", "--seccomp-bpf", "-y", "-s0", "-o", output, "-e", writing]
    site.trap.arm(trap.WATCH)
    site.start()
    promises = Promises(site, Random(SEED))
    promises.traffic.send()
    promises.flush()
    site.process.terminate()
    site.process.wait()
    wait_for(lambda: re.search(rf"(?m)^{site.process.pid} +\+\+\+", output.read_text()))
    seen = [it for it in site.trap.disarm() if trap.changes_something(it) and it.split()[1] != "create"]
    traced = [line for line in output.read_text().splitlines() if str(site.root) in line]
    assert len(seen) == len(traced) > 100
