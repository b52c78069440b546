"""kill -9 and power loss, inside each activity."""

from itertools import cycle, islice
from random import Random

import pytest

from tests.faults.crashes import Crashes
from tests.faults.effort import IS_LONG, SEED, pick
from tests.faults.promises import Promises

# The long run spreads its faults over several installations, so that checking one stays quick.
_RUNS = range(pick(1, 4))


def run(crashes, fault, plan, tally, heading):
    for name, role in plan:
        crashes.strike(name, fault, role)
    if IS_LONG:
        crashes.finish()
    assert crashes.landed.total() == len(plan)
    tally(heading, crashes.landed)
    tally("tries that missed their activity, not counted", crashes.missed)


def spread(crashes, start, number):
    plan = [(name, "*") for name in islice(cycle(crashes.activities), start, start + number)]
    crashes.random.shuffle(plan)
    return plan


@pytest.mark.parametrize("number", _RUNS)
def test_kill_9(make_site, tally, number):
    crashes, kills = Crashes(make_site(), Random(f"kill {SEED} {number}")), pick(9, 50)
    run(crashes, crashes.kill, spread(crashes, number * kills, kills), tally, "kill -9")


def test_power_loss(make_disk, make_site, tally):
    disk = make_disk(mib=512)
    crashes = Crashes(make_site(disk), Random(f"power {SEED}"), disk)
    run(crashes, crashes.power_loss, spread(crashes, 0, pick(5, 50)), tally, "power loss")


def test_a_helper_is_killed_alone(make_site, tally):
    crashes = Crashes(make_site(), Random(f"helpers {SEED}"))
    plan = [("appends", "applier"), ("settling", "applier"), ("sealing", "worker")] * pick(1, 5)
    # At the rename, the new table's hashes are committed and the old files are still in place.
    plan += [("compaction", "worker rename"), *[("compaction", "worker")] * pick(0, 4)]
    run(crashes, crashes.kill_helper, plan, tally, "applier or worker killed alone")


def test_without_syncs_a_power_loss_is_caught_and_a_kill_is_not(make_disk, make_site):
    disk = make_disk()
    site = make_site(disk)
    promises = Promises(site, Random(SEED))
    promises.check()
    site.trap.skip_syncs()
    promises.traffic.send()
    site.kill()
    site.start()
    promises.check()
    site.kill()
    disk.lose_power()
    site.start()
    with pytest.raises(AssertionError, match="an acknowledged write is lost"):
        promises.check()


def test_the_disk_acts_only_on_its_own_image(make_disk):
    disk = make_disk(mib=16, inodes=64)
    disk.unmount()
    with pytest.raises(RuntimeError, match="not the mount point"), disk._own():
        pass
