"""Fixtures. Every daemon here is the real one, behind a real socket."""

import pytest

from subjectd.testing import TemporaryDaemon
from tests.support import ClockedDaemon


@pytest.fixture
def daemon():
    with TemporaryDaemon() as running:
        yield running


@pytest.fixture(scope="module")
def shared_daemon():
    """For tests that leave it undamaged and use ids of their own."""
    with TemporaryDaemon() as running:
        yield running


@pytest.fixture
def clocked():
    """A daemon whose time is `clocked.now`."""
    with ClockedDaemon() as running:
        yield running
