"""What an insider with the signing key can do to a report."""

import hashlib
from base64 import b64encode
from functools import reduce

from cryptography.hazmat.primitives.serialization import load_pem_private_key

from subjectd.formats.canon import canon

ZEROS = "0" * 64


def sha256(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


def without(document, name):
    return {key: value for key, value in document.items() if key != name}


def join(right, left):
    return sha256(b"\1", left, right)


class Insider:
    def __init__(self, key_file):
        self.key = load_pem_private_key(key_file.read_bytes(), None)

    def sign(self, report):
        signature = self.key.sign(canon(without(report, "signature")))
        return report | {"signature": "ed25519:" + b64encode(signature).decode()}

    def checkpoint(self, origin, size, root):
        body = f"{origin}\n{size}\n{b64encode(root).decode()}\n"
        key_id = sha256(origin.encode(), b"\n\1", self.key.public_key().public_bytes_raw())[:4]
        return f"{body}\n— {origin} {b64encode(key_id + self.key.sign(body.encode())).decode()}\n"

    def reseal(self, report):
        """Seal the report's rows in slot 0, under one more closing leaf on the tree of its `since`."""
        proof, since, digest = report["proof"], report["proof"]["since"], bytes(32)
        for row in rows(report):
            digest = sha256(digest, canon([row["ts"], row.get("occurred_at")]), sha256(canon(row)))
        leaf = proof["slot"]["leaf"] | {"digest": digest.hex()}
        proof["slot"] = {"index": 0, "leaf": leaf, "path": []}
        proof["closing"] |= {"slots": 1, "slots_root": sha256(b"\0", canon(leaf)).hex()}

        origin, size = since["checkpoint"].split("\n")[:2]
        # The roots of the earlier tree's complete subtrees, smallest first.
        merged = (int(size) & -int(size)).bit_length() - 1
        path = [bytes.fromhex(node) for node in since["closing_path"]]
        peaks = [reduce(join, path[:merged], sha256(b"\0", canon(since["closing"]))), *path[merged:]]
        added = sha256(b"\0", canon(proof["closing"]))
        proof["checkpoint"] = self.checkpoint(origin, int(size) + 1, reduce(join, peaks, added))
        proof["closing_path"] = [node.hex() for node in peaks]
        since["consistency"] = [node.hex() for node in ([peaks[0], added, *peaks[1:]] if peaks[1:] else [added])]
        return self.sign(report)


def rows(report):
    return report["audit_log_window"]["rows"]


def put(*path):
    """An edit that sets the member at a path to the last argument."""
    *parents, name, value = path
    return lambda report: reduce(lambda node, step: node[step], parents, report).__setitem__(name, value)


def drop_row_and_recount(report):
    del rows(report)[1]
    report["chain_verification"]["rows_checked"] -= 1
    report["proof"]["slot"]["leaf"]["rows"] -= 1


def pass_row_off_as_omitted(report):
    row = rows(report).pop(1)
    report["proof"]["omitted"] = [{"row": 2, "ts": row["ts"], "occurred_at": None, "sha256": sha256(canon(row)).hex()}]


def omit_and_backdate_row(report):
    pass_row_off_as_omitted(report)
    report["proof"]["omitted"][0]["ts"] = "2001-01-01T00:00:00Z"
    report["audit_log_window"]["from"] = "2002-01-01T00:00:00Z"


def call_decision_erased(report):
    report["erased"] = {"erasures": [], "rows": [{"row": report["decisions"].pop()["row"]}]}


def edit_checkpoint(report):
    report["proof"]["checkpoint"] = report["proof"]["checkpoint"].replace("\n", "\n1", 1)


# The report to start from, the edit, and the failure that it must cause.
EDITS = {
    "damage admitted": ("whole", put("chain_verification", "verified", False), "step 1"),
    "rows parked": ("whole", put("audit_log_window", "parked_rows", [{}]), "step 1"),
    "proof removed": ("whole", put("proof", None), "step 1: proof is missing"),
    "checkpoint edited": ("whole", edit_checkpoint, "step 2: the checkpoint has no valid signature"),
    "closing edited": ("whole", put("proof", "closing", "slots_root", ZEROS), "step 2: the closing leaf"),
    "old proof": ("whole", put("generated_at", "2099-01-01T00:00:00Z"), "step 2: the proof is of another time"),
    "subject changed": ("whole", put("candidate_id", "B"), "step 3: the leaf is another subject's"),
    "row dropped and recounted": ("whole", drop_row_and_recount, "step 3: the leaf is not in its slot"),
    "row dropped": ("whole", lambda report: rows(report).pop(1), "were sealed"),
    "row edited": ("whole", put("audit_log_window", "rows", 1, "result", "denied"), "step 4: the rows are not"),
    "rows reordered": ("whole", lambda report: rows(report).reverse(), "step 4: the rows are not"),
    "row omitted and backdated": ("whole", omit_and_backdate_row, "step 4: the rows are not"),
    "count edited": ("whole", put("chain_verification", "rows_checked", 1), "step 4: wrong rows_checked"),
    "row omitted": ("whole", pass_row_off_as_omitted, "step 5: row 2 is inside"),
    "window widened": ("window", put("audit_log_window", "to", None), "is inside the window and was left out"),
    "window narrowed": ("whole", put("audit_log_window", "to", "2001-01-01T00:00:00Z"), "step 5: row 1 is shown"),
    "manifest edited": ("whole", put("manifest", "status", "active"), "step 6: the manifest"),
    "root edited": ("whole", put("manifest", "audit_log_chain_root", ZEROS), "step 6: the chain root"),
    "decision edited": ("whole", put("decisions", 0, "selected", True), "step 7: the decision of row"),
    "decision dropped": ("whole", lambda report: report["decisions"].pop(), "step 7: 1 decisions were left out"),
    "decision doubled": ("whole", lambda report: report["decisions"].append(report["decisions"][0]), "twice"),
    "decision called erased": ("whole", call_decision_erased, "without an erasure"),
    "erasure hidden": ("erased", put("erased", None), "step 7: 1 decisions were left out"),
    "consistency edited": ("since", put("proof", "since", "consistency", 0, ZEROS), "step 9: the tree does not"),
    "earlier leaf edited": ("since", put("proof", "since", "slot", "leaf", "rows", 1), "step 9: the leaf is not"),
}
