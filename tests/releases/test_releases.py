"""Programs written against a release keep working, and what it stored still opens.

Each folder here was written by one release. Its keys and tokens are for these tests only, and its people are fictional.
"""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import pytest

from subjectd.client import Erased, Held
from subjectd.formats import times
from tests.releases.record import surface
from tests.support import ClockedDaemon, access, paths, report, run_json

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_there_is_a_release_to_check():
    assert RELEASES


@each_release
def test_its_public_names_and_flags_remain(release):
    assert set(json.loads((release / "surface.json").read_text())) - surface() == set()


@each_release
def test_its_installation_opens_verifies_and_goes_on(release, tmp_path):
    folder, old = (
        shutil.copytree(release / "installation", tmp_path / "i"),
        json.loads((release / "report.json").read_text()),
    )
    # Git keeps neither modes nor empty folders.
    for key in (folder / "keys").iterdir():
        key.chmod(0o400)
    (folder / "state" / "parked").mkdir(exist_ok=True)
    with ClockedDaemon(folder, now=times.parse(old["generated_at"]) + timedelta(days=1)) as daemon:
        client, legal, key = daemon.client(), daemon.client("legal"), paths(daemon).key_dir / "signing.pub"
        assert run_json(daemon, "verify", "--anchors", release / "anchors")["subjects"] == 3
        for name in ("report.json", "report.pdf"):
            assert run_json(daemon, "verify-report", release / name, "--public-key", key)["verified"]

        access(client, "W-1", trace_id="in-the-outbox", event_id="kept")
        access(client, "W-1", "W-4", trace_id="new")
        assert [row["accessor"]["trace_id"] for row in daemon.rows("W-1") if row["accessor"]["kind"] == "lookup"] == [
            "in-the-outbox",
            "new",
        ]
        assert client.resolve_identity("W-2", purpose="fill_validation", fields=["name"])["fields"] == {
            "name": "Bao Testerly"
        }
        with pytest.raises(Held):
            legal.call("subject.erase", candidate_id="W-2", reason="request")
        with pytest.raises(Erased):
            client.create_subject("W-3")
        now = report(daemon, "W-1")
        assert [now[part] for part in ("decisions", "datasets", "identity")] == [
            old[part] for part in ("decisions", "datasets", "identity")
        ]
        checkpoint = max((release / "anchors").iterdir())
        run_json(daemon, "report", "W-1", "--out", tmp_path / "r.json", "--since", checkpoint)
        assert run_json(daemon, "verify-report", tmp_path / "r.json", "--public-key", key, "--checkpoint", checkpoint)[
            "verified"
        ]
        assert run_json(daemon, "verify")["subjects"] == 4
