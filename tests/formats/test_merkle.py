import base64
import hashlib
import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from subjectd.formats import checkpoint, merkle
from subjectd.formats.checkpoint import Checkpoint
from tests.support import shared_file


def cases(kind):
    found = {path: json.loads(path.read_text()) for path in sorted((shared_file("merkle") / kind).rglob("*.json"))}
    assert {case["wantErr"] for case in found.values()} == {True, False}
    return found.items()


def raw(text):
    return base64.b64decode(text or "")


def test_public_inclusion_cases():
    for path, case in cases("inclusion"):
        proof = [raw(node) for node in case["proof"] or ()]
        holds = merkle.includes(raw(case["root"]), case["treeSize"], case["leafIdx"], raw(case["leafHash"]), proof)
        assert holds != case["wantErr"], path


def test_public_consistency_cases():
    for path, case in cases("consistency"):
        proof = [raw(node) for node in case["proof"] or ()]
        holds = merkle.extends(raw(case["root2"]), case["size2"], raw(case["root1"]), case["size1"], proof)
        assert holds != case["wantErr"], path


def by_definition(leaves):
    if len(leaves) == 1:
        return leaves[0]
    split = max(2**n for n in range(8) if 2**n < len(leaves))
    return hashlib.sha256(b"\1" + by_definition(leaves[:split]) + by_definition(leaves[split:])).digest()


def test_every_proof_of_a_growing_tree_verifies():
    leaves, tree, frontier = [], merkle.Tree(), merkle.Frontier()
    for size in range(1, 41):
        leaves.append(merkle.leaf_hash(b"%d" % size))
        tree.put({size - 1: leaves[-1]})
        frontier.append(leaves[-1])
        root = by_definition(leaves)
        assert tree.root() == frontier.root() == root
        for index in range(size):
            assert merkle.includes(root, size, index, leaves[index], tree.inclusion(index))
            earlier = by_definition(leaves[: index + 1])
            assert merkle.extends(root, size, earlier, index + 1, tree.consistency(index + 1))


def test_changing_a_leaf_touches_only_its_path():
    leaves = [merkle.leaf_hash(b"%d" % n) for n in range(100)]
    full = merkle.Tree()
    full.put(dict(enumerate(leaves)))
    tree = merkle.Tree(100, full.changed.__getitem__)
    leaves[37] = merkle.leaf_hash(b"new")
    tree.put({37: leaves[37]})
    assert tree.root() == by_definition(leaves)
    assert len(tree.changed) == 7


KEY = Ed25519PrivateKey.generate()
HEAD = Checkpoint("subjectd/example/1", 12, bytes(range(32)))
NOTE = checkpoint.sign(HEAD, KEY)


def test_a_checkpoint_is_a_c2sp_note():
    text, line = NOTE.split("\n\n")
    assert text.split("\n") == ["subjectd/example/1", "12", base64.b64encode(HEAD.root).decode()]
    dash, name, signature = line.removesuffix("\n").split(" ")
    assert (dash, name) == ("\N{EM DASH}", HEAD.origin)
    assert (
        raw(signature)[:4] == hashlib.sha256(f"{name}\n\1".encode() + KEY.public_key().public_bytes_raw()).digest()[:4]
    )
    KEY.public_key().verify(raw(signature)[4:], f"{text}\n".encode())


def test_a_witness_may_add_its_signature():
    assert checkpoint.verify(f"{NOTE}— witness.example AAAAAAAA\n", [KEY.public_key()]) == HEAD


@pytest.mark.parametrize(
    "note",
    [
        "",
        NOTE[:-1],
        NOTE.replace("\n12\n", "\n13\n"),
        NOTE.replace("\n12\n", "\n012\n"),
        NOTE.replace("\n\n", "\nmore\n\n"),
        NOTE.replace("— subjectd", "— other"),
        HEAD.text + "\n",
        checkpoint.sign(HEAD, Ed25519PrivateKey.generate()),
    ],
    ids=range(8),
)
def test_a_changed_note_is_refused(note):
    with pytest.raises(ValueError, match=r"^not "):
        checkpoint.verify(note, [KEY.public_key()])
