"""The commands in the operator's pages, run as written on a temporary installation."""

import os
import re
import subprocess
import sys

import pytest

from subjectd.protocol.errors import Unreachable
from subjectd.testing import TemporaryDaemon
from tests.operations.foreign import KEY, write
from tests.operations.steps import NAME, edit, name_of, populate, quarantined
from tests.support import REPOSITORY, access, events, paths

SUBJECT = "CAND-000042"


def commands(page):
    """The lines of the `sh` blocks, under each second-level heading."""
    sections = re.split(r"(?m)^##? (.*)\n", (REPOSITORY / "docs" / page).read_text())[1:]
    blocks = {
        title: re.findall(r"(?s)```sh\n(.*?)```", text) for title, text in zip(*[iter(sections)] * 2, strict=True)
    }
    return {title: "".join(found).splitlines() for title, found in blocks.items() if found}


def shell(script, folder, config=""):
    function = f'subjectd() {{ "{sys.executable}" -P -m subjectd "$@"; }}'
    environment = os.environ | {"SUBJECTD_CONFIG": str(config)}
    command = ["bash", "-ec", f"{function}\n{script}"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)


def follow(lines, daemon, folder):
    places = paths(daemon)
    installed = {
        "/var/lib/lakehouse/data": places.data_dir,
        "/var/lib/subjectd": places.state_dir.parent,
        "/etc/lakehouse": places.key_dir,
        "/var/tmp": folder,
    }
    for line in lines:
        if found := re.match(r"sudo systemctl (stop|start) ", line):
            getattr(daemon, found[1])()
            continue
        assert all(word.startswith(tuple(installed)) for word in line.split() if word.startswith("/")), line
        script = re.sub("|".join(installed), lambda match: str(installed[match[0]]), line.removeprefix("sudo "))
        done = shell(script, folder, daemon.config_file)
        assert done.returncode == ("exits with 1" in line), f"{line}\n{done.stdout}{done.stderr}"


def test_the_runbooks(tmp_path):
    settings = "".join(f'\n{name}_dir = "{tmp_path / name}"' for name in ("data", "key", "keyring"))
    runbooks = commands("operations.md")
    with TemporaryDaemon(config=f"[backup]{settings}") as daemon:
        places = paths(daemon)
        populate(daemon, [SUBJECT])
        for title in ("Daily checks", "Runbook: a legal request", "Runbook: rotation", "Runbook: restore"):
            follow(runbooks.pop(title), daemon, tmp_path)
        assert events(daemon, "backup.restored")
        follow(runbooks.pop("Runbook: a full disk"), daemon, tmp_path)

        (copy,) = (tmp_path / "data").glob(f"*/data/_catalog/subjects/{SUBJECT}.audit.jsonl")
        edit(places.log(SUBJECT))
        places.log(SUBJECT).write_bytes(places.log(SUBJECT).read_bytes() + copy.read_bytes())
        access(daemon.client(), SUBJECT)
        daemon.client().flush()
        assert quarantined(daemon) == {SUBJECT}
        follow(runbooks.pop("Runbook: a quarantined subject"), daemon, tmp_path)
        assert events(daemon, "subject.released")[0]["metadata"]["rows_lost"] == 0

        daemon.stop()
        places.heads_db.write_bytes(b"garbage" * 999)
        with pytest.raises(Unreachable, match="subjectd rebuild"):
            daemon.start()
        follow(runbooks.pop("Runbook: a damaged index"), daemon, tmp_path)
        assert name_of(daemon, SUBJECT) == f"{NAME} {SUBJECT}"
    assert not runbooks


def test_adopting(tmp_path):
    old = TemporaryDaemon(tmp_path / "old")
    write(old, SUBJECT)
    old.close()
    (tmp_path / "old/subject_audit.key").write_bytes(KEY)
    done = shell("\n".join(commands("adopt.md")["Adopting a catalog"]), tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Verified: 1 subjects, 3 rows" in done.stdout
