"""What an operator does, with the daemon and the timers' units in their sandboxes."""

import hmac
import json
import subprocess

import pytest

from tests.support import files_holding, wait_for
from tests.system.load import PYTHON, configured, record, rows, under_load

INSTALL = "dpkg --install /root/subjectd.deb"
STRANGE_OWNERS = "find /var/lib/subjectd /var/lib/lakehouse/data ! -user subjectd"
PUBLIC_KEY = "--public-key /etc/lakehouse/signing.pub"
# Fictional people.
WORKERS = "worker_id,name,role,city\n1,Ada Example,welder,Markerton\n2,李雷,driver,東京\n3,Bo Sample,cook,Oslo\n"
BACKFILL = "subjectd backfill {0} --dataset {1} --key-column worker_id --id-prefix {1}- --safe-columns role,city"

RECEIVER = """
from http.server import BaseHTTPRequestHandler, HTTPServer
class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        with open("/root" + self.path, "ab") as file:
            file.write(self.rfile.read(int(self.headers["Content-Length"])) + b"\\n")
        self.send_response(200)
        self.end_headers()
server = HTTPServer(("127.0.0.1", 8080), Handler)
open("/root/listening", "w").close()
server.serve_forever()
"""


@pytest.fixture(scope="module", autouse=True)
def _only_tests_start_the_timers_units(machine):
    machine.run("systemctl stop subjectd-backup.timer subjectd-deliver.timer")


def test_backfill_report_erase_and_compact(machine):
    machine.write("/root/workers.csv", WORKERS)
    machine.run(BACKFILL.format("/root/workers.csv", "w"))
    machine.run("subjectd report w-2 --out /root/r.json --pdf /root/r.pdf")
    document = json.loads(machine.path("/root/r.json").read_text())
    assert document["datasets"]["w"]["safe_view_projection"] == {"role": "driver", "city": "東京"}
    machine.run(f"for file in /root/r.json /root/r.pdf; do subjectd verify-report $file {PUBLIC_KEY}; done")

    machine.run("subjectd erase w-1 --reason case-1 --yes")
    assert machine.json("subjectd dataset compact w --json")["rows_removed"] == 1
    read = "import sys, pyarrow.parquet as pq; print(pq.read_table(sys.argv[1]).to_pylist())"
    left = machine.output(f"{PYTHON} -c '{read}' /var/lib/lakehouse/data/datasets/w/*/*.parquet")
    assert "Oslo" in left and "Markerton" not in left
    assert machine.output(STRANGE_OWNERS) == ""


def test_a_drop_in_opens_a_folder_of_tables(machine):
    machine.run("install -d -o subjectd -m 700 /srv/tables")
    write = "import pyarrow as pa, pyarrow.parquet as pq; pq.write_table(pa.table(%r), '/srv/tables/t.parquet')"
    machine.write("/tmp.py", write % {"worker_id": ["1"], "role": ["cook"], "city": ["Oslo"]})
    machine.run(f"{PYTHON} /tmp.py", "subjectd")
    machine.write("/etc/systemd/system/subjectd.service.d/tables.conf", "[Service]\nBindPaths=/srv/tables\n")
    machine.run("systemctl daemon-reload")
    with configured(machine, paths='dataset_dirs = ["/srv/tables"]'):
        machine.run(BACKFILL.format("/srv/tables/t.parquet", "t"))
        assert not list(machine.path("/var/lib/lakehouse/data/datasets").glob("t/*"))
        machine.run("subjectd report t-1 --out /root/t.json")
    assert json.loads(machine.path("/root/t.json").read_text())["datasets"]["t"]["row_present"]


def test_rotating_keys_under_load(machine):
    record(machine, "KEY-1")
    machine.run("subjectd report KEY-1 --out /root/old.json")
    with under_load(machine, "ROTATE"):
        for which in ("hmac", "signing", "master"):
            pid = machine.show("MainPID")
            machine.run(f"subjectd key rotate {which}")
            assert machine.show("MainPID") != pid
    machine.run("subjectd token rotate gateway")
    record(machine, "KEY-1")
    assert ["key_id" in row for row in rows(machine, "KEY-1") if row["accessor"]["kind"] == "lookup"] == [False, True]
    machine.run(f"subjectd report KEY-1 --out /root/new.json; subjectd verify-report /root/new.json {PUBLIC_KEY}")
    machine.run("subjectd verify-report /root/old.json --public-key /etc/lakehouse/signing.1.pub")


def test_the_timer_backs_up_under_load_and_doctor_agrees(machine):
    machine.run("subjectd seal")
    with under_load(machine, "BACKUP"):
        machine.run("systemctl start subjectd-backup.service")
    assert machine.json("subjectd status --json")["last_backup_at"]
    secret = machine.path("/etc/lakehouse/master.key").read_bytes()
    holders = files_holding(machine.path("/var/backups/subjectd"), secret)
    assert [path.parent.parent.name for path in holders] == ["keys"]
    assert machine.output(STRANGE_OWNERS) == ""
    levels = {check["check"]: check["level"] for check in machine.json("subjectd doctor --json")["checks"]}
    assert [levels[name] for name in ("modes", "keys", "databases", "backup")] == ["ok"] * 4


def test_the_timers_do_not_start_a_stopped_daemon(machine):
    machine.run("systemctl stop subjectd.socket subjectd.service")
    machine.run("systemctl start subjectd-backup.service subjectd-deliver.service")
    assert machine.show("ActiveState") == "inactive"
    machine.run("systemctl start subjectd")


def test_the_timer_delivers_anchors_and_notices(machine):
    machine.run("systemctl start subjectd-deliver.service")
    machine.write("/root/receiver.py", RECEIVER)
    machine.run("mkdir /mnt/anchors /etc/lakehouse/deliver; systemd-run --unit receiver python3 /root/receiver.py")
    wait_for(machine.path("/root/listening").exists)
    anchors = 'anchor_dir = "/mnt/anchors"'
    with configured(machine, seals=anchors, notices='webhook_url = "http://127.0.0.1:8080/notices"'):
        record(machine, "NOTICE-1")
        machine.run("subjectd report NOTICE-1 --out /root/n.json; subjectd seal --anchor-dir /root/elsewhere")
        machine.run("systemctl start subjectd-deliver.service")
        assert machine.json("subjectd status --json")["notices_waiting"] == 0
    assert '"event":"report.create"' in machine.path("/root/notices").read_text()
    machine.run("subjectd verify --anchors /mnt/anchors")

    # The receiver is no authority, so the unit must fail; but it has read the certificates and made its request.
    certificate = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test", "-keyout", "-"]
    subprocess.run(
        [*certificate, "-out", machine.path("/etc/lakehouse/deliver/tsa.pem")], check=True, capture_output=True
    )
    authority = 'tsa_url = "http://127.0.0.1:8080/stamp"\ntsa_certificates = "deliver/tsa.pem"'
    with configured(machine, seals=f"{anchors}\n{authority}"):
        assert machine.run("systemctl start subjectd-deliver.service", check=False).returncode != 0
    assert machine.path("/root/stamp").exists()
    wait_for(lambda: "time stamps failed" in machine.output("journalctl --unit subjectd-deliver"))


def test_the_unit_with_a_network_sees_no_key_and_no_data(machine):
    look = "find /etc/lakehouse /run/credentials /var/lib /var/backups -maxdepth 1 -mindepth 1 ! -name deliver"
    drop_in = "/etc/systemd/system/subjectd-deliver.service.d/look.conf"
    machine.write(
        drop_in, f"[Service]\nExecStart=\nExecStart=-{look}\nStandardOutput=file:/root/seen\nStandardError=null\n"
    )
    machine.run(f"systemctl daemon-reload; systemctl start subjectd-deliver; rm {drop_in}; systemctl daemon-reload")
    seen = sorted(machine.path("/root/seen").read_text().split())
    assert seen == ["/etc/lakehouse/admin.token", "/etc/lakehouse/subjectd.toml"]


def test_other_users_can_read_the_metrics_file(machine):
    with configured(machine, metrics='textfile = "/run/lakehouse/metrics/subjectd.prom"'):
        wait_for(lambda: "subjectd_" in machine.run("cat /run/lakehouse/metrics/*.prom", "nobody", check=False).stdout)


def test_a_backup_is_restored_on_a_new_machine(machine, bare):
    record(machine, "SAVED-1")
    machine.run("systemctl start subjectd-backup.service")
    subprocess.run(["cp", "-a", machine.path("/var/backups/subjectd"), bare.path("/var/backups")], check=True)
    bare.run(f"{INSTALL}; systemctl stop subjectd.socket subjectd.service; subjectd restore; systemctl start subjectd")
    assert bare.output(f"{STRANGE_OWNERS} ! -path '*/replaced-*'") == ""
    assert rows(bare, "SAVED-1") == rows(machine, "SAVED-1")
    record(bare, "SAVED-1")
    bare.run("subjectd verify")


def test_a_catalog_that_was_there_first_is_adopted(bare):
    key, stamp = b"a key of the earlier services, for this test", "2026-06-01T09:00:00Z"
    row = {
        "schema": "subject_audit.v1",
        "ts": stamp,
        "candidate_id": "OLD-1",
        "accessor": {"kind": "gateway_lookup", "daemon": "gateway", "purpose": "fill", "trace_id": ""},
        "fields_accessed": ["name"],
        "result": "success",
        "prev_chain_hash": "GENESIS",
    }
    signed = "GENESIS" + json.dumps(row, sort_keys=True, separators=(",", ":"))
    row["row_hmac"] = hmac.digest(key, signed.encode(), "sha256").hex()
    manifest = {
        "schema": "subject_manifest.v1",
        "candidate_id": "OLD-1",
        "created_at": stamp,
        "updated_at": stamp,
        "status": "active",
        "vertical": "general",
        "consent": {"general_pii": {"status": "given"}, "biometric": {"status": "never_collected"}},
        "retention": {"general_pii_until": "2099-06-01T09:00:00Z", "policy": "4_year_default"},
        "datasets": [],
        "safe_views": [],
        "audit_log_path": "data/_catalog/subjects/OLD-1.audit.jsonl",
        "audit_log_chain_root": row["row_hmac"],
    }
    bare.write("/var/lib/lakehouse/data/_catalog/subjects/OLD-1.json", json.dumps(manifest))
    bare.write("/var/lib/lakehouse/data/_catalog/subjects/OLD-1.audit.jsonl", json.dumps(row) + "\n")
    bare.write("/etc/lakehouse/subject_audit.key", key.decode())
    bare.run("chmod 400 /etc/lakehouse/subject_audit.key")

    assert "subjectd adopt" in bare.output(INSTALL)
    assert bare.output("stat -c %U /var/lib/lakehouse/data") == "root"
    bare.run("subjectd adopt; systemctl start subjectd")
    record(bare, "OLD-1")
    assert rows(bare, "OLD-1")[0] == row
    bare.run("subjectd verify")


def test_a_full_disk_neither_trips_the_watchdog_nor_prevents_a_start(bare):
    bare.run("mkdir /var/lib/lakehouse; mount -t tmpfs -o size=4m,nr_inodes=64,mode=755 small /var/lib/lakehouse")
    bare.write("/etc/systemd/system/subjectd.service.d/quick.conf", "[Service]\nWatchdogSec=3\n")
    bare.run(INSTALL)
    pid = bare.show("MainPID")
    bare.run("cd /var/lib/lakehouse; mkdir filler; cat /dev/zero > filler/0 || seq -f filler/%g 64 | xargs touch || :")
    call = "Client('/etc/lakehouse/gateway.token').record_access(['FULL-1'], kind='lookup', purpose='p', fields=[])"
    bare.run(f'{PYTHON} -c "from subjectd.client import Client; assert {call}.ok"', "lakehouse")
    wait_for(lambda: "No space left" in bare.show("StatusText"))
    bare.run("sleep 8")  # Longer than the watchdog's time and a pass's together.
    assert bare.show("MainPID") == pid

    bare.run("mount --bind /var/lib/lakehouse /var/tmp; systemctl restart subjectd")
    assert "No space left" in bare.json("subjectd status --json")["cause"]
    bare.run("rm -r /var/lib/lakehouse/filler")
    wait_for(lambda: bare.show("StatusText").startswith("Serving"))
    assert len(rows(bare, "FULL-1")) == 2
