"""Fuzz targets for atheris: `python -m tests.faults.fuzzers TARGET GENUINE [libFuzzer's arguments]`.

GENUINE is a pickle of what a real installation wrote, with its test keys. A target fails on any exception that its
parser does not promise, and whenever something other than the genuine article verifies.
"""

import json
import pickle
import sys
from contextlib import suppress
from pathlib import Path

import atheris

_FUZZED = ["subjectd.formats", "subjectd.protocol", "subjectd.evidence", "subjectd.daemon.dispatch"]
with atheris.instrument_imports(include=_FUZZED):
    from subjectd.evidence import report_check
    from subjectd.formats import checkpoint, ledger, manifest, signing
    from subjectd.formats.canon import canon, parse_object
    from subjectd.formats.chain import ChainChecker
    from subjectd.formats.rows import MAC_PREFIX, Signer
    from subjectd.protocol import frames
    from subjectd.protocol.errors import TooLarge

    if sys.argv[1] == "requests":  # It takes long to load.
        from subjectd.daemon import dispatch

GENUINE = pickle.loads(Path(sys.argv[2]).read_bytes())
KEY = signing.Ed25519PrivateKey.from_private_bytes(GENUINE["signing key"])
PUBLIC = [KEY.public_key()]


def _payloads(pieces):
    decoder, found = frames.FrameDecoder(frames.MAX_HELLO_FRAME), []
    with suppress(TooLarge):
        for piece in pieces:
            decoder.feed(piece)
            found += iter(decoder.next, None)
    return found


def requests(data):
    """The bytes as a stream, however it is cut, and as one payload."""
    step = len(data) % 7 + 1
    payloads = _payloads([data])
    assert payloads == _payloads(data[start : start + step] for start in range(0, len(data), step))
    assert data.startswith(b"".join(map(frames.frame, payloads)))
    for payload in (*payloads, data):
        try:
            reply = frames.result_frames(dispatch.decode(payload).id, {})
        except dispatch.Malformed as malformed:
            assert malformed.error.code in ("invalid", "too_large")
            reply = frames.error_frame(malformed.request_id, malformed.error)
        else:
            assert isinstance(json.loads(payload.decode(errors="replace"), parse_int=str), dict)
        replies = frames.ReplyDecoder()
        replies.feed(reply)
        assert replies.next() is not None


def logs(data):
    """The bytes as a log, a ledger and a manifest; then as a log whose rows a key holder has signed again."""
    checker, genuine = ChainChecker(GENUINE["macs"]), GENUINE["log"]
    chain = checker.check("A", data)
    assert bool(chain.problems) != (genuine.startswith(data) and data[-1:] in (b"", b"\n"))
    assert all(row.line in genuine.split(b"\n") for row in chain.rows)
    lines = [line + b"\n" for line in data.split(b"\n")[:-1]]
    assert ledger.check(lines)[1] or GENUINE["ledger"].startswith(b"".join(lines))
    body = manifest.parse(GENUINE["manifest"])[1]
    parts = manifest.split(data, manifest.sha256(body))
    assert parts is None or manifest.body_of(parse_object(data)) == body
    checker.check("A", b"".join(map(_signed_again, lines)))


def _signed_again(line):
    try:
        row = parse_object(line)
        row.pop("row_hmac", None)
        mac = Signer(GENUINE["macs"][0]).mac(str(row.get("prev_chain_hash")), canon(row))
        return canon(row | {"row_hmac": MAC_PREFIX + mac}) + b"\n"
    except (ValueError, RecursionError):
        return line


def checkpoints(data):
    note = data.decode(errors="surrogateescape")
    try:
        claimed = checkpoint.parse(note)
    except ValueError:
        return
    assert note.startswith(claimed.text)
    assert checkpoint.verify(checkpoint.sign(claimed, KEY), PUBLIC) == claimed
    try:
        verified = checkpoint.verify(note, PUBLIC)
    except ValueError as error:
        assert "not signed by" in str(error)
    else:
        assert verified == checkpoint.parse(GENUINE["checkpoint"])


def reports(data):
    outcome = report_check.check(data, PUBLIC)
    assert outcome.verified != bool(outcome.problems)
    assert not outcome.verified or canon(outcome.document) == canon(json.loads(GENUINE["report"]))


def _places(value):
    for name in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, name
        yield from _places(value[name])


_ODD = [None, True, False, 0, -1, 1, 2, 2**53 - 1, 1e300, 0.5, "", "0" * 64, [], {}, [{}], [None], {"row": 1}]
_ODD += ["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "2026-03-02"]


def resigned_reports(data):
    """The bytes choose edits to a report, which the real key then signs. Only the proof can catch them."""
    choose, genuine = atheris.FuzzedDataProvider(data), json.loads(GENUINE["report"])
    report = json.loads(GENUINE["report"])
    del report["signature"]
    for _ in range(choose.ConsumeIntInRange(1, 3)):
        places = list(_places(report))
        (parent, name), (other, other_name) = choose.PickValueInList(places), choose.PickValueInList(places)
        edit, copy = choose.ConsumeIntInRange(0, 4), json.loads(json.dumps(other[other_name]))
        if edit == 0:
            del parent[name]
        elif edit == 1 and isinstance(parent, list):
            parent.insert(name, copy)
        elif edit == 2:
            parent[name] = json.loads(json.dumps(choose.PickValueInList(_ODD)))
        else:
            parent[name] = copy if edit == 3 else choose.ConsumeUnicodeNoSurrogates(24)
    outcome = report_check.check(canon(signing.signed(KEY, report)), PUBLIC, GENUINE["checkpoint"])
    assert not any("signature does not hold" in problem for problem in outcome.problems)
    if outcome.verified:
        for part in ("candidate_id", "generated_at", "manifest", "counts", "access_summary"):
            assert canon(report[part]) == canon(genuine[part]), part
        assert canon(report["audit_log_window"]["rows"]) == canon(genuine["audit_log_window"]["rows"])
        # A decision may be declared withheld, and the outcome then says so.
        assert {*map(canon, report["decisions"])} <= {*map(canon, genuine["decisions"])}
        assert len(report["decisions"]) == len(genuine["decisions"]) or "NOT SHOWN" in str(outcome.on_signature_alone)


if __name__ == "__main__":
    atheris.Setup([sys.argv[0], *sys.argv[3:]], atheris.instrument_func(globals()[sys.argv[1]]))
    atheris.Fuzz()
