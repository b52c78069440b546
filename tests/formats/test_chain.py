import hashlib
import hmac
import json

import pytest
import rfc8785
from hypothesis import given, settings
from hypothesis import strategies as st

from subjectd.formats import ledger
from subjectd.formats.chain import ChainChecker
from subjectd.formats.rows import Accessor, Head, MacKey, Row, Signer, advance
from tests.support import shared_file

KEY = MacKey(bytes(range(32)))
NOW = "2026-06-02T10:15:00.123456Z"


def make_log(field_lists, keys=None, subject="S-1"):
    head, lines = Head(), []
    for index, fields in enumerate(field_lists):
        row = Row(accessor=Accessor("gateway", "lookup", "fill", ""), fields_accessed=fields, result="success")
        line, head = Signer(keys[index] if keys else KEY).chain(row, subject, head, NOW)
        lines.append(line)
    return lines, head


def problems(log, keys=(KEY,)):
    return [(problem.row, problem.kind) for problem in ChainChecker(keys).check("S-1", log).problems]


def test_the_other_runtimes_known_answer():
    vector = json.loads(shared_file("chain-vector.json").read_bytes())
    key, row = MacKey(bytes.fromhex(vector["key_hex"])), vector["row"]
    chain = ChainChecker([key]).check(row["candidate_id"], json.dumps(row).encode() + b"\n")
    assert (len(chain.rows), chain.problems) == (1, [])
    ours = Row(accessor=Accessor(**row["accessor"]), fields_accessed=["name"], result="success")
    line, _ = Signer(key).chain(ours, row["candidate_id"], Head(), row["ts"], prefix="")
    assert json.loads(line) == row


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.text(min_size=1), max_size=3), min_size=1, max_size=4))
def test_rows_are_what_the_format_says(field_lists):
    lines, head = make_log(field_lists)
    previous = "GENESIS"
    for line in lines:
        row = json.loads(line)
        assert line == rfc8785.dumps(row) + b"\n"
        mac = row.pop("row_hmac")
        signed = previous.encode() + rfc8785.dumps(row)
        assert mac == "hmac-sha256:" + hmac.new(KEY.secret, signed, hashlib.sha256).hexdigest()
        previous = mac
    assert problems(b"".join(lines)) == []
    assert advance(Head(), b"".join(lines)) == head


def test_every_change_of_a_single_byte_fails():
    log = b"".join(make_log([["na\x1fme", "<é>\u2028"], ["phone"]])[0])
    for place, byte in enumerate(log):
        for other in {byte ^ 1, byte ^ 0x20, byte ^ 0x80, 0x0A, 0x20, 0x00} - {byte}:
            assert problems(log[:place] + bytes([other]) + log[place + 1 :]), (place, other)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data())
def test_any_inserted_or_removed_byte_fails(data):
    log = b"".join(make_log([["name"]] * 3)[0])
    place = data.draw(st.integers(0, len(log) - 1))
    assert problems(log[:place] + log[place + 1 :])
    assert problems(log[:place] + data.draw(st.binary(min_size=1, max_size=1)) + log[place:])


OLD, NEW = MacKey(b"o" * 32, 1, "2026-07-01T00:00:00Z"), MacKey(b"n" * 32, 2)


@pytest.mark.parametrize(
    ("signers", "known", "expected"),
    [
        ([OLD, OLD, NEW], [OLD, NEW], []),
        ([OLD, NEW, OLD], [OLD, NEW], [(3, "retired_key")]),
        ([OLD], [MacKey(OLD.secret, 1, "2026-06-01T00:00:00Z"), NEW], [(1, "retired_key")]),
        ([OLD, NEW], [OLD], [(2, "wrong_key")]),
    ],
)
def test_each_key_holds_for_its_own_rows(signers, known, expected):
    assert problems(b"".join(make_log([["name"]] * len(signers), signers)[0]), known) == expected


def test_time_never_goes_back_within_a_log():
    _, head = make_log([["name"]])
    row = Row(accessor=Accessor("a", "b", "c", ""), fields_accessed=[], result="success")
    assert Signer(KEY).chain(row, "S-1", head, "2020-01-01T00:00:00.000000Z")[1].ts == NOW


def test_every_change_of_a_ledger_byte_fails():
    first, head = ledger.chain(ledger.LedgerHead(), {"event_type": "a", "metadata": {"n": 1}})
    second, head = ledger.chain(head, {"event_type": "b", "metadata": {}})
    text = first + second
    assert ledger.check(text.splitlines(keepends=True)) == (head, [])
    for place, byte in enumerate(text):
        changed = text[:place] + bytes([byte ^ 1]) + text[place + 1 :]
        assert ledger.check(changed.splitlines(keepends=True))[1], place
