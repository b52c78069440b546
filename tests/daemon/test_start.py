"""What stops a start, and what a stop leaves."""

import json
import os
import signal
import sqlite3
from contextlib import closing

import pytest

from subjectd.testing import TemporaryDaemon
from tests.support import access, paths, wait_for


def test_a_second_daemon_is_refused_and_the_first_keeps_its_socket(daemon):
    second = daemon.run("serve")
    assert second.returncode == 1
    assert "already running" in second.stderr
    access(daemon.client(), "S-1")


def test_a_clean_stop_leaves_everything_in_the_files(daemon):
    access(daemon.client(), "S-1")
    daemon.stop()
    assert daemon.process.returncode == 0
    assert not daemon.socket_path.exists()
    manifest = json.loads(paths(daemon).manifest("S-1").read_bytes())
    assert manifest["audit_log_chain_root"] == daemon.rows("S-1")[1]["row_hmac"]
    assert daemon.run("status").returncode == 3


def overwrite(path, data):
    path.unlink()
    path.write_bytes(data)
    path.chmod(0o400)


def set_version(path, version):
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version={version}")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: (p.key_dir / "subject_audit.key").unlink(), "subject_audit.key is missing"),
        (lambda p: overwrite(p.key_dir / "subject_audit.key", b"short"), "too short"),
        (lambda p: (p.key_dir / "master.key").chmod(0o644), "chmod 0400"),
        (lambda p: overwrite(p.key_dir / "subject_audit.key", os.urandom(32)), "wrong key"),
        (lambda p: overwrite(p.key_dir / "signing.key", os.urandom(64)), "PEM"),
        (lambda p: p.heads_db.write_bytes(os.urandom(8192)), "subjectd rebuild"),
        (lambda p: p.heads_db.unlink(), "subjectd rebuild"),
        (lambda p: set_version(p.state_db, 99), "newer subjectd"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_key_or_store_stops_the_start_and_says_how_to_mend_it(daemon, damage, message):
    access(daemon.client(), "S-1")
    daemon.stop()
    damage(paths(daemon))
    done = daemon.run("serve")
    assert done.returncode in (1, 2)
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_misspelt_setting_is_named(daemon):
    daemon.config_file.write_text(daemon.config_file.read_text() + "\n[server]\nmax_conections = 3\n")
    done = daemon.run("serve")
    assert done.returncode == 2
    assert "`max_conections` in [server]; did you mean `max_connections`?" in done.stderr


def test_a_reload_takes_a_good_configuration_and_keeps_the_old_one_for_a_bad_one(daemon):
    good = daemon.config_file.read_text().replace('"main"', '"second"')
    daemon.config_file.write_text(good)
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.client("admin").call("status")["instance"] == "second")
    daemon.config_file.write_text("instance = ")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "not reloaded" in daemon.log_file.read_text())
    assert daemon.client("admin").call("status")["instance"] == "second"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_configuration_and_tokens_survive_a_windows_editor(encoding):
    daemon = TemporaryDaemon()
    for path in (daemon.config_file, daemon.token_file("admin"), daemon.token_file()):
        overwrite(path, (path.read_text() + "\n").replace("\n", "\r\n").encode(encoding))
    with daemon:
        access(daemon.client(), "S-1")
        assert daemon.run("subject", "show", "S-1").returncode == 0
