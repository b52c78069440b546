"""Running the sample client service, and checking afterwards that each access is stored exactly once."""

import json
import shlex
from collections import Counter
from contextlib import contextmanager

from tests.support import wait_for

PYTHON = "/usr/lib/subjectd/bin/python"


def as_client(machine, code, user="lakehouse", check=True):
    """Run Python with `client` at hand."""
    start = "from subjectd.client import Client; client = Client('/etc/lakehouse/gateway.token')\n"
    return machine.run(f"{PYTHON} -c {shlex.quote(start + code)}", user, check)


@contextmanager
def configured(machine, **tables):
    """Add lines to tables of the installed configuration, for the length of the block."""
    path = machine.path("/etc/lakehouse/subjectd.toml")
    text = before = path.read_text()
    for table, lines in tables.items():
        text = text.replace(f"\n[{table}]\n", f"\n[{table}]\n{lines}\n")
    path.write_text(text)
    machine.run("systemctl restart subjectd")
    try:
        yield
    finally:
        path.write_text(before)
        machine.run("systemctl restart subjectd")


def record(machine, subject):
    call = f"client.record_access([{subject!r}], kind='lookup', purpose='fill', fields=['name'])"
    as_client(machine, f"client.flush(); result = {call}; assert result.status == 'recorded', result")


def rows(machine, subject):
    log = f"/var/lib/lakehouse/data/_catalog/subjects/{subject}.audit.jsonl"
    return [json.loads(line) for line in machine.output(f"subjectd flush >/dev/null; cat {log}").split("\n")]


def wait_for_traffic(machine):
    before = machine.json("subjectd status --json")["rows_since_start"]
    wait_for(lambda: machine.json("subjectd status --json")["rows_since_start"] > before + 100)


@contextmanager
def under_load(machine, prefix):
    machine.run("rm -f /var/lib/gateway/stop")
    gateway = machine.start(f"{PYTHON} /usr/local/lib/gateway.py {prefix}", "lakehouse")
    try:
        wait_for_traffic(machine)
        yield
        wait_for_traffic(machine)
    finally:
        machine.run("touch /var/lib/gateway/stop")
        printed, errors = gateway.communicate(timeout=120)
    assert gateway.returncode == 0, errors
    threads, outcomes = json.loads(printed), Counter()
    for thread in threads:
        outcomes.update(thread["outcomes"])
        stored = Counter(
            row["accessor"]["trace_id"]
            for row in rows(machine, thread["subject"])
            if row["accessor"]["kind"] == "lookup"
        )
        assert stored == Counter(f"t{number}" for number in range(sum(thread["outcomes"].values())))
    assert outcomes.keys() <= {"recorded", "spooled"}
    assert not list(machine.path("/var/lib/gateway").glob("spool/*"))
    machine.run("subjectd verify")
    print(f"{prefix}: {dict(outcomes)}; the longest call took {max(each['longest'] for each in threads):.2f} s")
