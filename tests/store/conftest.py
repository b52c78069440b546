import pytest

from subjectd.config import settings
from subjectd.formats import kinds
from subjectd.services import manifests, setup
from subjectd.store import keys
from subjectd.store.store import Store


@pytest.fixture
def store(tmp_path):
    """One settled subject, S."""
    config = settings.load(setup.write_configuration(tmp_path / "live"))
    setup.initialise(config)
    with Store(config.paths, keys.load(config.paths.key_dir)) as opened:
        change = opened.change()
        manifests.save(change, manifests.new("S", change.now, config.settings.retention), kinds.CREATED, "test")
        opened.stage(change)
        opened.flush_here()
        yield opened
