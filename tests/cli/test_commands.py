import json
import os
import stat
import subprocess
import sys

import pytest

from tests.support import access, run_json


def subjectd(*arguments, **environment):
    env = {name: value for name, value in os.environ.items() if name != "SUBJECTD_CONFIG"} | environment
    done = subprocess.run(
        [sys.executable, "-m", "subjectd", *arguments], capture_output=True, text=True, env=env, check=False
    )
    assert "Traceback" not in done.stderr
    return done


def test_help_loads_no_heavy_library():
    done = subjectd("--help", PYTHONPROFILEIMPORTTIME="1")
    assert "verify-report" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"pyarrow", "cryptography", "anyio", "rich", "structlog"}


def test_init_makes_private_keys_and_never_replaces_them(tmp_path):
    assert subjectd("init", tmp_path / "firm").returncode == 0
    keys = {path.name: path.read_bytes() for path in (tmp_path / "firm" / "keys").iterdir()}
    for name in ("subject_audit.key", "signing.key", "master.key", "gateway.token", "admin.token", "legal_audit.token"):
        assert stat.S_IMODE((tmp_path / "firm" / "keys" / name).stat().st_mode) == 0o400
    assert subjectd("init", tmp_path / "firm").returncode == 1
    assert {path.name: path.read_bytes() for path in (tmp_path / "firm" / "keys").iterdir()} == keys


def test_the_configuration_is_found_in_each_documented_way(shared_daemon):
    config = str(shared_daemon.config_file)
    assert subjectd("status", "--config", config).returncode == 0
    assert json.loads(subjectd("--json", "status", SUBJECTD_CONFIG=config).stdout)["status"] == "ok"
    assert subjectd("status", "--config", "/nonexistent.toml", SUBJECTD_CONFIG=config).returncode == 2


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["subject", "show", "../x"], 2),
        (["subject", "show", "NOBODY"], 1),
        (["status", "--token-file", "/nonexistent"], 2),
        (["hold", "place", "--reason", "x"], 2),
        (["hold", "place", "A", "--reason", "two words"], 2),
        (["statsu"], 2),
    ],
)
def test_exit_codes(shared_daemon, arguments, status):
    done = subjectd(*arguments, SUBJECTD_CONFIG=str(shared_daemon.config_file))
    assert done.returncode == status
    assert "error" in done.stderr.lower()


def test_the_list_of_subjects_is_paged_and_filtered(shared_daemon):
    access(shared_daemon.client(), *(f"S-{number:03}" for number in range(120)))
    run_json(shared_daemon, "subject", "create", "T-1", "--vertical", "finance")
    assert "--after S-099" in shared_daemon.run("subject", "list").stdout
    assert len(run_json(shared_daemon, "subject", "list")["subjects"]) == 121
    assert run_json(shared_daemon, "subject", "list", "--after", "S-117", "--limit", "2")["next"] == "S-119"
    assert [
        it["candidate_id"] for it in run_json(shared_daemon, "subject", "list", "--vertical", "finance")["subjects"]
    ] == ["T-1"]


def test_the_demo_runs_and_leaves_a_report_that_verifies(tmp_path):
    done = subjectd("demo", "--dir", tmp_path / "demo", "--json")
    assert done.returncode == 0, done.stderr
    files = json.loads(done.stdout)
    assert "DAMAGED  CAND-42" in done.stderr
    for name in ("report", "pdf"):
        assert subjectd("verify-report", files[name], "--public-key", files["public_key"]).returncode == 0
