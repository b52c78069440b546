"""The installed service under a real systemd."""

import re

import pytest

from tests.support import wait_for
from tests.system.load import PYTHON, as_client, record, rows, under_load, wait_for_traffic

CONFIG = "/etc/lakehouse/subjectd.toml"


def test_it_is_running_after_the_installation(machine):
    assert machine.output("systemctl is-active subjectd.socket subjectd.service").split() == ["active"] * 2
    assert machine.show("StatusText").startswith("Serving")
    assert machine.output(f"stat -c %U /proc/{machine.show('MainPID')}") == "subjectd"
    assert machine.json("subjectd status --json")["status"] == "ok"
    assert machine.run("systemd-analyze verify /lib/systemd/system/subjectd*").stderr == ""


def test_owners_and_modes(machine):
    assert machine.output("stat -c '%U %a' /run/lakehouse/subjectd.sock") == "lakehouse 600"
    for line in machine.output("cd /etc/lakehouse; ls -A | xargs stat -c '%n %U %a'").splitlines():
        name, owner, mode = line.split()
        assert owner == ("lakehouse" if name == "gateway.token" else "root"), name
        assert mode == {"pub": "444", "toml": "644"}.get(name.rpartition(".")[2], "400"), name
    assert machine.output("find /var/lib/subjectd /var/lib/lakehouse/data ! -user subjectd -o -perm /077") == ""


def test_a_client_records_and_cannot_read_logs_or_keys(machine):
    record(machine, "CAND-1")
    assert rows(machine, "CAND-1")[-1]["accessor"]["daemon"] == "gateway"
    for path in ("/var/lib/lakehouse/data/_catalog/subjects/CAND-1.json", "/etc/lakehouse/subject_audit.key"):
        assert "Permission denied" in machine.run(f"cat {path}", "lakehouse", check=False).stderr
    assert machine.run("subjectd report CAND-1 --out /tmp/r.json", "lakehouse", check=False).returncode == 1


def test_the_system_python_can_import_the_client(machine):
    machine.run("PYTHONPATH=/usr/lib/subjectd/site-packages python3 -c 'import subjectd.client'", "lakehouse")


def test_another_user_is_refused_by_the_socket_and_by_the_daemon(machine):
    health = f"{PYTHON} -c 'from subjectd.client import Client; Client().call(\"health\")'"
    machine.run(health, "lakehouse")
    assert "Permission denied" in machine.run(health, "nobody", check=False).stderr
    machine.run("chmod 666 /run/lakehouse/subjectd.sock")
    try:
        assert "may not connect" in machine.run(health, "nobody", check=False).stderr
    finally:
        machine.run("chmod 600 /run/lakehouse/subjectd.sock")
    (entry,) = machine.journal("SUBJECTD_UID=65534")
    assert (entry["SUBJECTD_EVENT"], entry["PRIORITY"]) == ("refused a peer", "4")
    assert entry["_SYSTEMD_UNIT"] == "subjectd.service"


def test_the_daemon_sees_only_its_own_folders_and_no_network(machine):
    pid = machine.show("MainPID")
    assert machine.output(f"ls /proc/{pid}/root/var/lib").split() == ["lakehouse", "subjectd"]
    assert machine.output(f"ls -A /proc/{pid}/root/root") == ""
    assert machine.output(f"readlink /proc/{pid}/ns/net") != machine.output("readlink /proc/1/ns/net")
    status = machine.output(f"cat /proc/{pid}/status")
    assert "Seccomp:\t2" in status and "CapBnd:\t0000000000000000" in status


@pytest.mark.parametrize(("unit", "most"), [("subjectd", 1.5), ("subjectd-backup", 1.5), ("subjectd-deliver", 2.0)])
def test_exposure(machine, unit, most):
    last = machine.output(f"systemd-analyze security {unit}.service").splitlines()[-1]
    print(last)
    assert float(re.search(r": (\d+\.\d)", last)[1]) <= most


def test_reload(machine):
    good, pid = machine.path(CONFIG).read_text(), machine.show("MainPID")
    machine.write(CONFIG, f"instnace = 'second'\n{good}")
    assert machine.run("systemctl reload subjectd", check=False).returncode != 0
    wait_for(lambda: "did you mean `instance`" in machine.show("StatusText"))
    assert "did you mean `instance`" in machine.journal("PRIORITY=3 SYSLOG_IDENTIFIER=subjectd")[-1]["SUBJECTD_CAUSE"]
    assert machine.show("ActiveState") == "active"
    record(machine, "RELOAD-1")

    machine.write(CONFIG, f"instance = 'second'\n{good}")
    machine.run("systemctl reload subjectd")
    assert machine.json("subjectd status --json")["instance"] == "second"
    machine.run("subjectd report RELOAD-1 --out /root/reload.json")
    assert machine.show("MainPID") == pid


def test_restarts_under_load(machine):
    pids = set()
    with under_load(machine, "RESTART"):
        for _ in range(6):
            machine.run("systemctl restart subjectd")
            pids.add(machine.show("MainPID"))
            wait_for_traffic(machine)
    assert len(pids) == 6


@pytest.mark.parametrize("stuck", ["loop", "applier"])
def test_the_watchdog_replaces_a_stuck_daemon(machine, stuck):
    machine.write("/etc/systemd/system/subjectd.service.d/quick.conf", "[Service]\nWatchdogSec=4\n")
    machine.run("systemctl daemon-reload; systemctl restart subjectd")
    pid = machine.show("MainPID")
    # The applier is the child that shares the lock on the catalog.
    holders = machine.output("find /proc/[0-9]*/fd -lname /var/lib/lakehouse/data/_catalog 2>/dev/null || true")
    (applier,) = {path.split("/")[2] for path in holders.split()} - {pid}
    with under_load(machine, stuck.upper()):
        machine.run(f"kill -STOP {pid if stuck == 'loop' else applier}")
        wait_for(lambda: machine.show("NRestarts") == "1" and machine.show("SubState") == "running", 120)
    assert machine.journal("UNIT=subjectd.service UNIT_RESULT=watchdog --lines 1")
    assert any("most recent call first" in str(entry["MESSAGE"]) for entry in machine.journal(f"_PID={pid}"))
    machine.run("rm /etc/systemd/system/subjectd.service.d/quick.conf; systemctl daemon-reload")
    machine.run("systemctl restart subjectd")


def test_stopping(machine):
    record(machine, "STOP-1")
    machine.run("systemctl stop subjectd.service")
    assert machine.show("Result") == "success"
    assert machine.output("wc -l < /var/lib/lakehouse/data/_catalog/subjects/STOP-1.audit.jsonl") == "2"
    record(machine, "STOP-1")  # The socket starts it again.

    machine.run("systemctl stop subjectd.socket")
    assert machine.run("subjectd status", check=False).returncode == 3
    assert as_client(machine, "client.flush()", check=False).returncode != 0
    assert machine.show("ActiveState") == "inactive"
    machine.run("subjectd verify")
    machine.run("systemctl start subjectd")
    assert len(rows(machine, "STOP-1")) == 3


@pytest.mark.parametrize(
    ("harm", "mend", "message"),
    [
        ("mv master.key /root", "mv /root/master.key .", "/etc/lakehouse/master.key is missing"),
        ("chmod 444 signing.key", "chmod 400 signing.key", "chmod 0400 /etc/lakehouse/signing.key"),
    ],
)
def test_a_bad_key_stops_the_start_until_it_is_mended(machine, harm, mend, message):
    assert machine.run(f"cd /etc/lakehouse; {harm}; systemctl restart subjectd", check=False).returncode != 0
    wait_for(lambda: message in machine.output("journalctl --unit subjectd --lines 30"))
    machine.run(f"cd /etc/lakehouse; {mend}")
    wait_for(lambda: machine.show("SubState") == "running")


def test_it_comes_back_after_a_reboot(machine):
    record(machine, "BOOT-1")
    machine.halt()
    machine.boot()
    units = "subjectd.service subjectd-backup.timer subjectd-deliver.timer"
    assert machine.output(f"systemctl is-active {units}").split() == ["active"] * 3
    assert len(rows(machine, "BOOT-1")) == 2
