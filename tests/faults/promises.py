"""Using an installation while noting what it acknowledges, and holding it to that after a fault."""

import hashlib
import json
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import msgspec
import pyarrow.parquet as pq

from subjectd.evidence import installation
from subjectd.formats import checkpoint
from subjectd.store import keys
from tests.faults.installation import Interrupted
from tests.support import files_holding

REGULARS = [f"R-{number}" for number in range(36)]  # More than the applier syncs file by file.
LEDGER = "the ledger"


@dataclass
class Write:
    tier: str
    request: dict
    marks: list  # The logs, or the ledger, that each get one line with this write's id.
    acknowledged: bool = False


class Traffic:
    """Requests of several kinds, each of which can be found again in the files."""

    def __init__(self, site, random):
        self._site, self._random, self._ids = site, random, (f"w{number}" for number in count())
        self._writes, self._open, self._names, self._rounds = {}, [], {}, 0
        self._add("service", "access.record", REGULARS, candidate_ids=REGULARS, kind="k", purpose="p", fields=[])
        self.finish()

    def _add(self, tier, op, marks, carrier="trace_id", **arguments):
        name = next(self._ids)
        self._writes[name] = Write(tier, {"op": op, "event_id": name, carrier: name, **arguments}, marks)
        self._open.append(self._writes[name])

    def send(self, wide=False, new=False):
        """One round. What an earlier one left unanswered is sent again first, with the same event ids."""
        self.finish()
        random, self._rounds = self._random, self._rounds + 1
        few = [
            *(REGULARS if wide else random.sample(REGULARS, 2)),
            f"NEW-{self._rounds if new else -(self._rounds // 16)}",
        ]
        self._add("service", "access.record", few, candidate_ids=few, kind="k", purpose="p", fields=["name"])
        pool = random.sample(few, 2)
        parts = [{"candidate_id": it, "input_features": {"years": 3}, "output": 1} for it in pool]
        self._add("service", "decision.record", pool, decision_kind="outcome", model="m", provider="p", subjects=parts)
        named, fields = random.choice(few), {"name": f"Fictional {self._rounds}"}
        self._add("service", "identity.put", [named], candidate_id=named, purpose="intake", fields=fields)
        event = {"event_type": "PHI_ACCESSED", "resource_type": "r", "resource_id": "r"}
        self._add("service", "ledger.append", [LEDGER], "request_id", metadata={"artifact_ref": "a"}, **event)
        # Rows, manifests and a ledger event in one request.
        pair, vertical = REGULARS[:2], ("general", "finance")[self._rounds % 2]
        self._add("admin", "vertical.set", [*pair, LEDGER], "reason", candidate_ids=pair, vertical=vertical)
        self.finish()

    def finish(self):
        for tier in ("service", "admin"):
            writes = [write for write in self._open if write.tier == tier]
            replies = self._site.exchange(tier, [write.request for write in writes]) if writes else []
            for write, reply in zip(writes, replies, strict=False):
                assert reply["ok"] or reply["error"]["code"] in ("unavailable", "not_found"), reply
                write.acknowledged = reply["ok"]
                if reply["ok"] and write.request["op"] == "identity.put":
                    self._names[write.request["candidate_id"]] = write.request["fields"]["name"]
            self._open = [write for write in self._open if not write.acknowledged]
        if self._open:
            raise Interrupted(f"{len(self._open)} writes were not acknowledged")

    def check(self, logs, events):
        found = Counter((event["request_id"] or event["metadata"].get("reason"), LEDGER) for event in events)
        for subject, rows in logs.items():
            found.update((row["accessor"]["trace_id"] or row["accessor"]["purpose"], subject) for row in rows)
        for name, write in self._writes.items():
            copies = {found[name, mark] for mark in write.marks}
            assert not (write.acknowledged and 0 in copies), f"an acknowledged write is lost: {write}"
            assert max(copies) <= 1, f"a write is stored twice: {write}"
            assert len(copies) == 1, f"a write is half stored: {write}"
            if write.request["op"] == "identity.put" and not write.acknowledged and copies == {1}:
                self._names[write.request["candidate_id"]] = write.request["fields"]["name"]
        assert _names_of(self._site, self._names) == self._names, "an acknowledged write is lost: a name"


def _names_of(site, subjects):
    """Each subject's name, or the code with which it is refused."""
    asking = {"op": "identity.resolve", "purpose": "fill_validation", "fields": ["name"]}
    replies = site.exchange("service", [{**asking, "candidate_id": subject} for subject in subjects])
    answers = (it["result"]["fields"].get("name") if it["ok"] else it["error"]["code"] for it in replies)
    return dict(zip(subjects, answers, strict=True))


class People:
    """The fictional people of a table that grows, is imported again and again, and loses some to erasure."""

    def __init__(self, site):
        self._site, self._listed, self._imported = site, 0, 0
        self._doomed, self._erased, self._compacted = {}, set(), set()

    def backfill(self, more=3):
        """The table still lists the erased, who must not come back with it."""
        self._listed += more
        table = self._site.apart / "people.csv"
        lines = (f"{key},Fictional P-{key},note-of-P-{key}\n" for key in range(1, self._listed + 1))
        table.write_text("key,name,note\n" + "".join(lines))
        columns = ("--key-column", "key", "--safe-columns", "note", "--identity-columns", "name")
        self._site.carry_out("backfill", table, "--dataset", "people", "--id-prefix", "P-", *columns)
        self._imported = self._listed

    def choose(self):
        """Pick who is erased next, and note their wrapped keys."""
        if len(self._erased) >= self._imported - 1:
            self.backfill(10)
        self._next = next(subject for subject in self._subjects(self._imported) if subject not in self._erased)
        self._doomed[self._next] = self._live_keys(self._next)
        assert self._doomed[self._next]

    def erase(self):
        self._site.ask("legal", "subject.erase", candidate_id=self._next, reason="request")
        self._erased.add(self._next)

    def compact(self):
        self._site.ask("admin", "dataset.compact", name="people")
        self._compacted |= self._erased

    def _subjects(self, number):
        return [f"P-{key}" for key in range(1, number + 1)]

    def _live_keys(self, subject):
        with closing(sqlite3.connect(f"file:{self._site.paths.keyring_db}?mode=ro", uri=True)) as ring:
            return [it for (it,) in ring.execute("SELECT wrapped FROM keys WHERE subject = ?", (subject,)) if any(it)]

    def check(self, logs, events):
        if not self._listed:
            return
        site, paths = self._site, self._site.paths
        forgotten = Counter(it["subject_id"] for it in events if it["event_type"] == "privacy.user.forgotten")
        tombstoned = {json.loads(it.read_bytes())["candidate_id"] for it in paths.catalog.glob("tombstones/*/*.jsonl")}
        for number, (subject, name) in enumerate(_names_of(site, self._subjects(self._listed)).items(), 1):
            kinds = Counter(row["accessor"]["kind"] for row in logs.get(subject, ()))
            if name == "not_found":
                assert number > self._imported and not kinds, f"an acknowledged write is lost: {subject}"
                continue
            assert kinds["subject_created"] == kinds["identity_put"] == 1, f"{subject} is half stored, or twice"
            signs = {name == "erased", kinds["erasure"], forgotten[subject], subject in tombstoned}
            assert signs in ({0}, {1}), f"the erasure of {subject} is half stored"
            if name == "erased":
                self._erased.add(subject)
                assert not self._live_keys(subject), f"{subject} has come back: a key"
                for wrapped in self._doomed[subject]:
                    assert not files_holding(paths.keyring_dir, wrapped), f"{subject} has come back: a key's bytes"
            else:
                assert subject not in self._erased, f"{subject} has come back"
                assert name == f"Fictional {subject}"
        self._check_table(paths)

    def _check_table(self, paths):
        notes = Counter()
        for dataset in self._site.ask("admin", "dataset.list")["datasets"]:
            for file in dataset["files"]:
                path = paths.data_dir / file["path"]
                assert hashlib.sha256(path.read_bytes()).hexdigest() == file["sha256"], "the table is half replaced"
                notes.update(pq.ParquetFile(path).read()["note"].to_pylist())
        for subject in self._subjects(self._imported):
            if subject not in self._erased:
                assert notes[f"note-of-{subject}"] == 1, f"an acknowledged write is lost: the row of {subject}"
            elif subject in self._compacted:
                assert not notes[f"note-of-{subject}"], f"{subject} has come back: a row"


class Promises:
    def __init__(self, site, random):
        self.site, self.traffic, self.people = site, Traffic(site, random), People(site)
        self._random, self._anchors, self._rotations, self._backups = random, {}, {}, []

    def flush(self):
        self.site.ask("admin", "flush")

    def seal(self):
        sealed = self.site.ask("admin", "seal.run")
        assert not sealed["not_sealed"]
        self._anchors[Path(str(sealed["size"]))] = checkpoint.parse(sealed["checkpoint"])

    def rotate(self):
        done = self.site.carry_out("key", "rotate", self._random.choice(["hmac", "signing", "master"]))
        self._rotations[done["key"]] = done["number"]

    def back_up(self):
        self._backups.append(self.site.carry_out("backup")["name"])

    def verify(self):
        paths = self.site.paths
        verdict = installation.verify(paths, keys.load_macs(paths.key_dir), anchors=self._anchors or None)
        assert verdict.verified and not verdict.incidents, verdict

    def check(self):
        """All that must hold after any fault, once the daemon runs again. It reads the files as an outsider would."""
        paths = self.site.paths
        assert self.site.ask("admin", "flush") == {"parked": 0}
        logs = {it.name.removesuffix(".audit.jsonl"): _lines(it) for it in paths.subjects.glob("*.audit.jsonl")}
        events = [event for path in sorted(paths.ledger.iterdir()) for event in _lines(path)]
        self.traffic.check(logs, events)
        self.people.check(logs, events)
        self.flush()
        self.verify()
        status = self.site.ask("admin", "status")
        assert (status["quarantined"], status["unfinished_erasures"]) == (0, 0), status
        loaded = keys.load(paths.key_dir)
        for name, number in self._rotations.items():
            assert len(loaded.retired_secrets(name)) + 1 >= number, f"an acknowledged write is lost: a new {name}"
        self._check_backups()

    def _check_backups(self):
        """A copy that has its name is whole, whether or not the command lived to say so."""
        backups = self.site.root / "backups"
        names = sorted(path.name for path in backups.glob("data/[0-9]*"))
        assert set(self._backups) <= set(names), "an acknowledged write is lost: a backup"
        for name in names[-1:]:
            assert (backups / "keyring" / name / "keyring.db").stat().st_size
            for file, digest in json.loads((backups / "data" / name / "sha256.json").read_bytes()).items():
                assert hashlib.sha256((backups / "data" / name / file).read_bytes()).hexdigest() == digest


def _lines(path):
    return [msgspec.json.decode(line) for line in path.read_bytes().split(b"\n")[:-1]]
