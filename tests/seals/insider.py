"""What someone with every key could do to a stopped test installation, and ways to look at the result."""

import json
import sqlite3
from contextlib import closing

from subjectd.evidence import anchors, installation, report_check
from subjectd.evidence.subject import SubjectVerifier
from subjectd.formats import checkpoint, manifest, merkle, seal
from subjectd.formats.canon import canon
from subjectd.formats.rows import GENESIS, MAC_PREFIX, Head, Signer, advance
from subjectd.store import keys, seals
from subjectd.store.reader import Reader
from tests.support import paths


def keys_of(daemon):
    return keys.load(paths(daemon).key_dir)


def seal_now(daemon):
    return daemon.client("admin").call("seal.run")


def anchor(daemon, folder):
    """Seal, write the anchors, and return the latest checkpoint."""
    latest = seal_now(daemon)["checkpoint"]
    folder.mkdir(exist_ok=True)
    anchors.write(folder, anchors.listed(folder), daemon.client("admin").call("seal.list")["checkpoints"])
    return latest


def problems(daemon, folder=None, accepted=()):
    where, found = paths(daemon), None
    if folder:
        found, unusable = anchors.load(folder, keys.load_public_keys(where.key_dir))
        assert not unusable
    verdict = installation.verify(where, keys_of(daemon).macs, anchors=found, accepted=accepted)
    return {(it.subject or it.part, it.kind) for it in verdict.problems}


def check(daemon, document, kept=None, accepted=()):
    public = keys.load_public_keys(paths(daemon).key_dir)
    return report_check.check(json.dumps(document).encode(), public, kept, accepted)


def rewrite(daemon, subject, edit):
    """Replace a log by `edit(rows)`, with HMACs, manifest and stored head to match."""
    where, signer, root, lines = paths(daemon), Signer(keys_of(daemon).macs[-1]), GENESIS, b""
    for row in edit(daemon.rows(subject)):
        body = {name: value for name, value in row.items() if name != "row_hmac"} | {"prev_chain_hash": root}
        root = MAC_PREFIX + signer.mac(root, canon(body))
        lines += canon({**body, "row_hmac": root}) + b"\n"
    where.log(subject).write_bytes(lines)
    where.manifest(subject).write_bytes(
        manifest.file_bytes(manifest.parse(where.manifest(subject).read_bytes())[1], root)
    )
    head = advance(Head(), lines)
    with closing(sqlite3.connect(where.heads_db)) as index, index:
        index.execute(
            "UPDATE heads SET rows = ?, size = ?, root = ? WHERE id = ?", (head.rows, head.size, root, subject)
        )


def seal_afresh(daemon, subject, *, second_slot=False):
    """Append a leaf for the log as it is now, which the daemon would refuse to do."""
    where, held = paths(daemon), keys_of(daemon)
    rows = SubjectVerifier(Reader(where), held.macs).one(subject).rows
    data = seal.leaf_data(seal.Log(subject, rows).leaf(len(rows)))
    with seals.writing(where) as store:
        size = store.size()
        tree, slots, last = store.leaf_tree(size), store.slot_tree(size), store.closing(size)
        slot = slots.size if second_slot else store.latest(subject).slot
        store.db.execute("UPDATE slots SET slot = ? WHERE subject = ?", (slot, subject))
        slots.put({slot: merkle.leaf_hash(data)})
        end = seal.Closing(last.time, last.ledger_sequence, last.ledger_hash, slots.size, slots.root().hex())
        tree.put({size: merkle.leaf_hash(data), size + 1: merkle.leaf_hash(seal.leaf_data(end))})
        head = store.checkpoint(size)._replace(size=tree.size, root=tree.root())
        store.add([(slot, data), (None, seal.leaf_data(end))], tree, slots, checkpoint.sign(head, held.signing))
