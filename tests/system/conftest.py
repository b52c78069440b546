"""The package is built once, and installed only inside containers."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import REPOSITORY
from tests.system.machine import Machine


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    assert os.geteuid() == 0, "booting a container needs root"
    if built := os.environ.get("SUBJECTD_DEB"):
        return Path(built)
    folder = tmp_path_factory.mktemp("package")
    subprocess.run([REPOSITORY / "packaging/build", folder], check=True)
    return next(folder.glob("*.deb"))


@contextmanager
def _booted(package, folder):
    machine = Machine(folder / "machine")
    try:
        shutil.copy(package, machine.path("/root/subjectd.deb"))
        shutil.copy(Path(__file__).with_name("gateway.py"), machine.path("/usr/local/lib/gateway.py"))
        machine.boot()
        yield machine
    finally:
        machine.halt()
        shutil.rmtree(machine.root)


@pytest.fixture
def bare(package, tmp_path):
    """A machine where the package is not installed yet."""
    with _booted(package, tmp_path) as machine:
        yield machine


@pytest.fixture(scope="module")
def machine(package, tmp_path_factory):
    """A machine with the package installed. Each test leaves the daemon running."""
    with _booted(package, tmp_path_factory.mktemp("installed")) as machine:
        machine.run("apt-get install --yes /root/subjectd.deb")
        machine.run("install -d -o lakehouse -m 700 /var/lib/gateway")
        yield machine
