"""What the tests of operation share."""

import json
import sqlite3
from contextlib import closing

from subjectd.evidence import installation
from subjectd.store import keys
from tests.support import access, paths

NAME = "Marisol Quevedo-Test"  # Fictional.


def populate(daemon, subjects=("A", "B", "C")):
    client = daemon.client()
    for subject in subjects:
        client.create_subject(subject)
        client.put_identity(subject, purpose="intake", fields={"name": f"{NAME} {subject}"})
    access(client, *subjects)
    parts = [{"candidate_id": subject, "input_features": {"years": 3}, "output": {"rank": 1}} for subject in subjects]
    assert client.record_decision(parts, decision_kind="search_rank", model="m", provider="p", group="job-1").ok
    client.flush()


def name_of(daemon, subject):
    reply = daemon.client().call("identity.resolve", candidate_id=subject, purpose="fill_validation", fields=["name"])
    return reply["fields"].get("name")


def damaged(daemon):
    """What `subjectd verify` names: subjects, or other parts."""
    places = paths(daemon)
    verdict = installation.verify(places, keys.load_macs(places.key_dir))
    return {found.subject or found.part for found in verdict.problems}


def quarantined(daemon):
    return {it["candidate_id"] for it in daemon.client("admin").call("quarantine.list")["subjects"]}


def edit(path, old=b'"purpose":"fill"', new=b'"purpose":"idle"'):
    data = path.read_bytes()
    assert old in data
    path.write_bytes(data.replace(old, new, 1))


def cut_last_row(places, subject):
    """Roll a log and its manifest back together, so that the files agree with each other."""
    *kept, last = places.log(subject).read_bytes().splitlines(keepends=True)
    places.log(subject).write_bytes(b"".join(kept))
    row = json.loads(last)
    edit(places.manifest(subject), row["row_hmac"].encode(), row["prev_chain_hash"].encode())


def query(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def remove_database(path):
    for file in path.parent.glob(f"{path.name}*"):
        file.unlink()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
