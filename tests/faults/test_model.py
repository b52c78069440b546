"""A state machine: random requests, restarts, kills and rotations, against the model."""

import hashlib
import json
import sys
import zlib
from base64 import b64encode
from collections import Counter
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
from cryptography.hazmat.primitives import hpke
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from subjectd.daemon import dispatch
from subjectd.evidence import installation, report_check
from subjectd.protocol.base import Write
from subjectd.protocol.decisions import SPOOL_INFO
from subjectd.store import keys
from subjectd.testing import TemporaryDaemon
from tests.faults.effort import IS_LONG, SEED, pick
from tests.faults.model import Model, Refused
from tests.support import Wire, paths, run_json

IDS = [f"P-{number}" for number in range(1, 7)]
NAMES = ["Marisol Quevedo", "Teodor Wrzesniak"]  # Fictional.
SECRETS = {hashlib.sha256(secret.encode()).hexdigest(): secret for secret in ("one", "two", "three", "four")}
OPERATIONS = {operation.name: (message, operation) for message, operation in dispatch.OPERATIONS.items()}


def of(*values):
    return st.sampled_from(values)


def some(build):
    return st.lists(of(*IDS), min_size=1, max_size=3, unique=True).map(lambda ids: [build(it) for it in ids])


WHO, WHY, TABLE = {"candidate_id": of(*IDS)}, {"reason": "r"}, {"dataset": "people"}
SEVERAL = {"candidate_ids": st.lists(of(*IDS), min_size=1, max_size=3)}
ACCESS = {**SEVERAL, "kind": "lookup", "purpose": "p", "fields": ["name"]}
DECISION = {"decision_kind": "outcome", "model": "m", "provider": "p", "group": of(None, "g1", "g2")} | {
    "subjects": some(lambda it: {"candidate_id": it, "input_features": {"years": 3}, "output": int(it[2:])})
}
HOLD = of(*({"candidate_id": it} for it in IDS[:3]), {"group": "g1"}).map(WHY.__or__)
TOKEN, SECRET = {"name": of("t1", "t2")}, {"sha256": of(*SECRETS)}
COUNTS = dict.fromkeys(("rows", "keys", "created", "linked", "erased", "unusable", "missing"), 0)

# For each operation that is modelled, its arguments or strategies for them.
REQUESTS = {
    "access.record": ACCESS | {"occurred_at": of(None, None, "2020-01-01T00:00:00Z")},
    "backfill.batch": TABLE | {"keys": some(lambda it: {"candidate_id": it, "key_value": it})},
    "backfill.check": TABLE | {"keys": some(lambda it: [it, it])},
    "backup.record": {"name": "b", "sha256": "0" * 64, "subjects": 1, "rows": 1, "problems": of(0, 1)},
    "consent.set": WHO
    | {
        "scope": of("general_pii", "biometric"),
        "status": of("given", "given", "withdrawn", "pending", "pending_first_contact"),
        "version": of("v1", "v1", "v2"),
    },
    "dataset.compact": {"name": "people"},
    "dataset.register": {"dataset": of({"key_column": "key"}, {"key_column": "note"})},
    "dataset.tombstones": {"name": "people"},
    "decision.record": DECISION,
    "decision.replay": DECISION,
    "erasure.preview": WHO,
    "export.rows": {"export_id": "e"},
    "features.screen": {"features": st.dictionaries(of("gender", "years", "skill"), st.integers(0, 9))},
    "gap.review": {"gap_id": "gateway:2020-01-01T00", **WHY},
    "hold.lift": HOLD,
    "hold.place": HOLD,
    "identity.put": WHO
    | {"purpose": of("intake", "faces"), "fields": st.dictionaries(of("name", "face"), of(*NAMES), min_size=1)},
    "identity.resolve": WHO | {"purpose": of("fill_validation", "faces"), "fields": of(["name"], ["name", "face"])},
    "ledger.append": {"event_type": "PHI_ACCESSED", "resource_type": "r", "resource_id": of("r1", "r2")}
    | {"metadata": of({"artifact_ref": "a"}, {"name": "a"})},
    "ledger.query": {"event_type": "PHI_ACCESSED"},
    "purpose.revoke": {"name": of("faces", "undefined")},
    "purpose.set": {"name": "faces", "read": ["name", "face"], "write": ["name", "face"]},
    "report.create": WHO,
    "retention.extend": WHO | WHY | {"policy": "5_year_equal_pay"},
    "review.approve": WHO | WHY,
    "subject.classify": WHO | {"text": of("a registered nurse", "a welder")},
    "subject.create": WHO | {"vertical": of("unknown", "general"), "retention_until": of(None, "2020-01-01T00:00:00Z")},
    "subject.erase": WHO | WHY | {"scope": of("biometric", "identity", "all")},
    "subject.get": WHO,
    "subject.interaction": WHO,
    "subject.list": {"status": of(None, "active", "erased", "retention_expired")},
    "subject.restrict": WHO | WHY | {"restricted": st.booleans()},
    "subject.route": WHO,
    "subject.unlink": WHO | WHY | TABLE,
    "subject.update": WHO | {"groups": of([], ["g1"], ["g1", "g2"])},
    "template.register": {"version": "v2", "text": of("one text", "another")},
    "text.redact": {"text": f"ask {NAMES[0]} today", "purpose": "fill_validation"}
    | {"candidate_ids": of(*([it] for it in IDS))},
    "token.create": TOKEN | SECRET | {"tier": "service"},
    "token.revoke": TOKEN,
    "token.rotate": TOKEN | SECRET,
    "vertical.set": SEVERAL | WHY | {"vertical": of("general", "healthcare")},
    "view.register": {
        "view": of(*({"name": "people_safe", "base_dataset": "people", "columns": [it]} for it in ("note", "absent")))
    },
    **{op: {} for op in ("changes.poll", "dataset.list", "hold.list", "purpose.list", "retention.sweep")},
    **{op: {} for op in ("review.list", "status", "template.list", "token.list", "vertical.queue")},
}
# These must succeed at any time, with this result, and change nothing that the model knows.
NEUTRAL = {
    "backfill.finish": (TABLE | COUNTS | {"source_sha256": "0" * 64}, {}),
    "dataset.tidy": ({"name": "people"}, {"stale_copies_removed": 0}),
    "flush": ({}, {"parked": 0}),
    "key.reload": ({}, {"pins": dict}),
    "legal.status": ({}, {"two_person": False, "grants": []}),
    "metrics": ({}, {}),
    "notice.delivered": ({"channel": "email", "number": 0}, {}),
    "notice.list": ({}, {"notices": lambda found: [it["number"] for it in found] == [*range(1, len(found) + 1)]}),
    "notice.pending": ({"channel": "email"}, {"notices": list}),
    "quarantine.list": ({}, {"subjects": []}),
    "seal.list": ({}, {"checkpoints": list}),
    "seal.run": ({}, {"not_sealed": []}),
}
NOT_MODELLED = {
    "anchor.record": "It notes a time for `status`, of a folder outside the daemon: tests/seals/test_deliver.py.",
    "impact.run": "Its statistics have known answers, not a model: tests/evidence/test_impact.py.",
    "legal.challenge": "Two-person access turns off the legal token that is used here: tests/seals/test_two_person.py.",
    "legal.submit": "As legal.challenge.",
    "quarantine.release": "It needs damaged files, and here none may ever be: tests/services/test_quarantine.py.",
}


def arguments_of(op):
    given = REQUESTS[op] if op in REQUESTS else NEUTRAL[op][0]
    if isinstance(given, dict):
        drawn = {name: it if isinstance(it, st.SearchStrategy) else st.just(it) for name, it in given.items()}
        return st.fixed_dictionaries(drawn)
    return given


# Operations that change a subject come up more often, so that the others have something to find.
_OFTEN = ["consent.set", "identity.put", "identity.resolve", "decision.record", "subject.create", "hold.lift"] * 2
REQUEST = of(*REQUESTS, *NEUTRAL, *_OFTEN).flatmap(lambda op: st.tuples(st.just(op), arguments_of(op)))
RESTART = st.tuples(of("kill", "stop"), of(None, "hmac", "signing", "master"), arguments_of("access.record"))


def matches(expected, found):
    """An object may have more members. A type or a function is a test."""
    if isinstance(expected, dict):
        return all(name in found and matches(value, found[name]) for name, value in expected.items())
    if isinstance(expected, list):
        return len(expected) == len(found) and all(map(matches, expected, found))
    if isinstance(expected, type):
        return isinstance(found, expected)
    return expected(found) is True if callable(expected) else expected == found


class Machine(RuleBasedStateMachine):
    def __init__(self, done):
        super().__init__()
        self.done, self.model, self.answered, self.since_restart = done, Model(len(IDS)), [], 0
        far_from_now = datetime.now(UTC) + timedelta(hours=12)
        self.daemon = TemporaryDaemon(config=f'[retention]\nsweep_at = "{far_from_now:%H:%M}"').__enter__()
        self.paths = paths(self.daemon)
        table = self.paths.datasets / "people.parquet"
        pq.write_table(pa.table({"key": IDS, "note": [f"note-of-{it}" for it in IDS]}), table)
        columns = ("--key-column", "key", "--safe-columns", "note")
        run_json(self.daemon, "dataset", "register", table, "--dataset", "people", *columns)
        self.perform("purpose.set", REQUESTS["purpose.set"])
        self.perform("backfill.batch", TABLE | {"keys": [{"candidate_id": it, "key_value": it} for it in IDS[:3]]})
        for subject in IDS[:2]:
            self.perform("identity.put", {"candidate_id": subject, "purpose": "intake", "fields": {"name": NAMES[0]}})

    def ask(self, request):
        """With the least tier that may."""
        tier = next(it for it in ("service", "admin", "legal") if it in OPERATIONS[request["op"]][1].tiers)
        with Wire(self.daemon, tier) as wire:
            return wire.ask(**request)

    def request(self, op, arguments):
        request = {"op": op, **arguments}
        if op == "decision.replay":
            suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
            packed = zlib.compress(json.dumps(request | {"op": "decision.record"}).encode())
            box = suite.encrypt(packed, keys.load(self.paths.key_dir).spool.public_key(), info=SPOOL_INFO)
            return {"op": op, "box": b64encode(box).decode()}
        if op == "dataset.register":
            request["dataset"] = self.ask({"op": "dataset.list"})["result"]["datasets"][0] | arguments["dataset"]
        if issubclass(OPERATIONS[op][0], Write) and op != "identity.resolve":
            request["event_id"] = f"e{len(self.answered)}"
        return request

    def perform(self, op, arguments):
        request = self.request(op, arguments)
        reply = self.ask(request)
        self.since_restart += 1
        try:
            expected = NEUTRAL[op][1] if op in NEUTRAL else getattr(self.model, op.replace(".", "_"))(**arguments)
        except Refused as refusal:
            assert reply.get("error", {}).get("code") == refusal.args[0], (request, reply)
            self.done["refused"][op] += 1
            return
        assert reply["ok"], (request, reply)
        result = reply["result"]
        if op == "report.create":
            outcome = report_check.check(result["report"].encode(), keys.load_public_keys(self.paths.key_dir))
            assert outcome.verified, outcome.problems
            result = outcome.document
        elif op == "export.rows":
            result = result | {"rows": [[number, json.loads(line)] for number, line in result["rows"]]}
        assert matches(expected or {}, result), (request, expected, result)
        self.done["carried out"][op] += 1
        if "event_id" in request:
            self.answered.append((request, reply))

    # One rule, because Hypothesis turns rules off at random, and a run here is too dear to go without restarts.
    @rule(requests=st.lists(REQUEST, min_size=8, max_size=8), again=st.integers(1, 8), data=st.data())
    def send(self, requests, again, data):
        """Some requests, and an earlier one again, which must get its first answer and change nothing."""
        if self.since_restart > 50:
            self.restart(*data.draw(RESTART))
        for op, arguments in requests:
            self.perform(op, arguments)
        request, reply = self.answered[-again % len(self.answered)]
        assert self.ask(request) == reply

    def restart(self, how, rotated, unanswered):
        """A request is on its way when the daemon ends, and is sent again to the next one."""
        with Wire(self.daemon) as wire:
            wire.send(self.request("access.record", unanswered))
            getattr(self.daemon, how)()
        if rotated:
            run_json(self.daemon, "key", "rotate", rotated)
        self.daemon.start()
        self.since_restart = 0
        self.perform("access.record", unanswered)
        self.done["restarts"][how] += 1
        self.compare()

    def compare(self):
        """The files hold exactly the model's subjects and rows, they verify, and only live tokens open the door."""
        self.perform("flush", {})
        assert installation.subjects_on_disk(self.paths) == self.model.subjects.keys()
        for name, subject in self.model.subjects.items():
            assert [row["accessor"]["kind"] for row in self.daemon.rows(name)] == subject.rows, name
            assert matches(self.model.subject_get(name), json.loads(self.paths.manifest(name).read_bytes())), name
        verdict = installation.verify(self.paths, keys.load_macs(self.paths.key_dir))
        assert verdict.verified, verdict
        with Wire(self.daemon, None) as wire:
            for sha256, secret in SECRETS.items():
                assert wire.ask("hello", protocol=1, token=secret)["ok"] == (sha256 in self.model.tokens.values())

    def teardown(self):
        try:
            if sys.exception() is None:
                self.compare()
        finally:
            self.daemon.close()


def test_every_operation_is_modelled_or_has_a_reason():
    assert sorted([*REQUESTS, *NEUTRAL, *NOT_MODELLED]) == sorted(OPERATIONS)


def test_the_daemon_does_what_the_model_does(tally):
    done = {"carried out": Counter(), "refused": Counter(), "restarts": Counter()}
    effort = settings(
        max_examples=pick(2, 5),
        stateful_step_count=pick(12, 40),
        deadline=None,
        database=None,
        phases=[Phase.generate],  # Each attempt at shrinking would need a new installation.
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: Machine(done)), settings=effort)
    assert done["restarts"]
    if IS_LONG:
        assert done["carried out"].keys() == REQUESTS.keys() | NEUTRAL.keys()
    tally("requests of the state machine", {name: done[name].total() for name in ("carried out", "refused")})
    tally("restarts of the state machine", done["restarts"])
