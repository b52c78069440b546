"""Every operation with every tier and with none. A new operation fails here until it is listed."""

import hashlib
import re

import msgspec
import pytest

from subjectd.daemon import dispatch
from tests.support import REPOSITORY, Wire

HASH = "a" * 64
WHO = {"candidate_id": "NOBODY"}
WHY = {"reason": "r"}
NAME = {"name": "nothing"}
COUNTS = dict.fromkeys(("rows", "keys", "created", "linked", "erased", "unusable", "missing"), 0)

# The tiers that may call each operation, and arguments that get past its decoder.
EXPECTED = {
    "access.record": ("service", {"candidate_ids": ["A"], "kind": "k", "purpose": "p", "fields": []}),
    "anchor.record": ("admin legal", {"size": 999}),
    "backfill.batch": ("admin", {"dataset": "d", "keys": []}),
    "backfill.check": ("admin", {"dataset": "d", "keys": []}),
    "backfill.finish": ("admin", {"dataset": "d", "source_sha256": HASH, **COUNTS}),
    "backup.record": ("admin", {**NAME, "sha256": HASH, "subjects": 0, "rows": 0, "problems": 0}),
    "changes.poll": ("service", {}),
    "consent.set": ("service admin", {**WHO, "scope": "biometric", "status": "pending"}),
    "dataset.compact": ("admin legal", NAME),
    "dataset.list": ("admin legal", {}),
    "dataset.register": ("admin", {"dataset": {}}),
    "dataset.tidy": ("admin legal", NAME),
    "dataset.tombstones": ("admin", NAME),
    "decision.record": (
        "service",
        {
            "decision_kind": "outcome",
            "model": "m",
            "provider": "p",
            "subjects": [{"candidate_id": "A", "input_features": {}, "output": 1}],
        },
    ),
    "decision.replay": ("service", {"box": ""}),
    "erasure.preview": ("legal", WHO),
    "export.rows": ("legal", {"export_id": "e"}),
    "features.screen": ("service", {"features": {}}),
    "flush": ("service admin legal", {}),
    "gap.review": ("admin legal", {"gap_id": "g", **WHY}),
    "hold.lift": ("legal", WHO | WHY),
    "hold.list": ("legal", {}),
    "hold.place": ("legal", WHO | WHY),
    "identity.put": ("service", {**WHO, "purpose": "intake", "fields": {"name": "n"}}),
    "identity.resolve": ("service legal", {**WHO, "purpose": "fill_validation", "fields": ["name"]}),
    "impact.run": ("legal", {"dataset": "d", "by": ["c"]}),
    "key.reload": ("admin", {}),
    "ledger.append": ("service", {"event_type": "t", "resource_type": "r", "resource_id": "r", "metadata": {}}),
    "ledger.query": ("service admin legal", {}),
    "legal.challenge": ("admin legal", {"terms": {"action": "disable"}}),
    "legal.status": ("admin legal", {}),
    "legal.submit": ("admin legal", {"nonce": HASH, "signatures": []}),
    "metrics": ("admin legal", {}),
    "notice.delivered": ("admin", {"channel": "email", "number": 0}),
    "notice.list": ("legal", {}),
    "notice.pending": ("admin", {"channel": "email"}),
    "purpose.list": ("admin legal", {}),
    "purpose.revoke": ("admin legal", NAME),
    "purpose.set": ("admin", {"name": "p"}),
    "quarantine.list": ("admin legal", {}),
    "quarantine.release": ("legal", WHO | WHY),
    "report.create": ("legal", WHO),
    "retention.extend": ("legal", {**WHO, **WHY, "policy": "4_year_default"}),
    "retention.sweep": ("admin legal", {}),
    "review.approve": ("legal", WHO | WHY),
    "review.list": ("admin legal", {}),
    "seal.list": ("admin legal", {}),
    "seal.run": ("admin legal", {}),
    "status": ("admin legal", {}),
    "subject.classify": ("service", {**WHO, "text": "t"}),
    "subject.create": ("service admin", {}),
    "subject.erase": ("legal", WHO | WHY),
    "subject.get": ("admin legal", WHO),
    "subject.interaction": ("service", WHO),
    "subject.list": ("admin legal", {}),
    "subject.restrict": ("admin legal", WHO | WHY),
    "subject.route": ("service", WHO),
    "subject.unlink": ("admin legal", {**WHO, **WHY, "dataset": "d"}),
    "subject.update": ("service admin", WHO),
    "template.list": ("admin legal", {}),
    "template.register": ("admin", {"version": "v2", "text": "t"}),
    "text.redact": ("service", {"text": "t"}),
    "token.create": ("admin legal", {"name": "new", "tier": "service", "sha256": HASH}),
    "token.list": ("admin legal", {}),
    "token.revoke": ("admin legal", NAME),
    "token.rotate": ("admin legal", {**NAME, "sha256": HASH}),
    "vertical.queue": ("admin", {}),
    "vertical.set": ("admin", {"candidate_ids": ["NOBODY"], "vertical": "general", **WHY}),
    "view.register": ("admin", {"view": {}}),
}
MESSAGES = {operation.name: message for message, operation in dispatch.OPERATIONS.items()}


def test_every_operation_is_listed_with_arguments_that_decode():
    assert EXPECTED.keys() == MESSAGES.keys()
    for op, (_, arguments) in EXPECTED.items():
        assert type(dispatch.decode(msgspec.json.encode({"op": op, **arguments}))) is MESSAGES[op]


def outcome(reply):
    """A handler may refuse with `forbidden` too, for a purpose or a challenge. By then the tier was let in."""
    code, message = reply.get("error", {}).get("code"), reply.get("error", {}).get("message", "")
    assert code not in ("internal", "unavailable"), reply
    return code if code == "unauthenticated" or (code == "forbidden" and "needs a token of" in message) else "let in"


@pytest.mark.parametrize("caller", ["service", "admin", "legal", "no hello", "no token", "wrong token", "revoked"])
def test_each_operation_with_each_tier_and_with_none(shared_daemon, caller):
    is_tier = caller in ("service", "admin", "legal")
    with Wire(shared_daemon, caller if is_tier else None) as wire:
        if caller in ("no token", "wrong token"):
            assert wire.ask("hello", protocol=1, token=shared_daemon.token_file().read_text())["ok"]
            wire.ask("hello", protocol=1, token=None if caller == "no token" else "wrong")
        elif caller == "revoked":
            admin = shared_daemon.client("admin")
            admin.call("token.create", name="brief", tier="admin", sha256=hashlib.sha256(b"secret").hexdigest())
            assert wire.ask("hello", protocol=1, token="secret")["ok"]
            admin.call("token.revoke", name="brief")
        found = {op: outcome(wire.ask(op, **arguments)) for op, (_, arguments) in EXPECTED.items()}
        assert wire.ask("health")["result"] == {"status": "ok"}
    refusal = "forbidden" if is_tier else "unauthenticated"
    assert found == {op: "let in" if caller in tiers.split() else refusal for op, (tiers, _) in EXPECTED.items()}


def test_the_documented_operations_have_these_tiers_and_arguments():
    text = (REPOSITORY / "docs/protocol.md").read_text().partition("## Operations")[2]
    rows = re.findall(r"(?m)^\| `([a-z._]+)` \|([^|]*)\|([^|]*)\|", text)
    assert len(rows) >= 22
    for op, tiers, arguments in rows:
        assert {tier.strip() for tier in tiers.split(",")} == set(EXPECTED[op][0].split()), op
        fields = [it for it in msgspec.structs.fields(MESSAGES[op]) if it.name not in ("id", "event_id")]
        assert {*re.findall("`(.*?)`", arguments)} == {it.encode_name + "?" * (not it.required) for it in fields}, op
