"""Fixtures for the fault tests, and the counts that a run prints at its end."""

import os
import shutil
import subprocess
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.faults.promises")

from tests.faults.disk import Disk  # noqa: E402
from tests.faults.installation import Site  # noqa: E402


@pytest.fixture(scope="session")
def trap_library(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("gcc is needed to build the library that injects faults")
    library, source = tmp_path_factory.mktemp("trap") / "trap.so", Path(__file__).with_name("trap.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-O1", "-U_FORTIFY_SOURCE", "-o", library, source, "-ldl"], check=True)
    return library


@pytest.fixture
def cleanup():
    """One stack for disks and daemons, so that a daemon ends before its disk is unmounted."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_disk(tmp_path, cleanup):
    def make(mib=256, inodes=32768):
        if os.geteuid() != 0 or not shutil.which("mkfs.ext4"):
            pytest.skip("a scratch file system needs root and mkfs.ext4")
        disk = Disk(tmp_path, mib, inodes)
        cleanup.callback(disk.image.unlink)
        cleanup.callback(disk.unmount)
        try:
            disk.mount()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"a loop device cannot be mounted here: {error.stderr.decode().strip()}")
        return disk

    return make


@pytest.fixture
def make_site(tmp_path, trap_library, cleanup):
    def make(disk=None):
        return cleanup.enter_context(Site(disk.path if disk else tmp_path / "site", tmp_path, trap_library))

    return make


@pytest.fixture
def tally(record_property):
    """Counts that go into the summary."""
    return lambda heading, counts: record_property("faults", [heading, dict(counts)])


def pytest_terminal_summary(terminalreporter):
    totals = defaultdict(Counter)
    for report in terminalreporter.getreports("passed"):
        for heading, counts in (value for name, value in report.user_properties if name == "faults"):
            totals[heading].update(counts)
    for heading, counts in sorted(totals.items()):
        parts = ", ".join(f"{name} {number}" for name, number in sorted(counts.items()))
        terminalreporter.write_line(f"{heading}: {counts.total()} ({parts})")
