"""Checking an installation against its seals, and the seals against anchors.

Against anchors nothing in `seals.db` is trusted but the leaves, and those only because their hashes give the roots:

1. The leaves give the root of every anchor, and each anchor ends in a closing leaf.
2. Each closing leaf holds the root of the slots, with one slot for each subject, holding its latest leaf.
3. Every subject leaf matches the start of its log, and has more rows than the one before.
4. Every closing leaf names an event of the ledger.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from subjectd.evidence import attestation, sealer
from subjectd.evidence.subject import Checked
from subjectd.formats import merkle, seal
from subjectd.formats.canon import MAX_SAFE_INTEGER
from subjectd.formats.chain import Problem
from subjectd.formats.checkpoint import Checkpoint
from subjectd.formats.seal import Closing, Log
from subjectd.store.seals import Latest, Seals, decoded

# A subject's leaves, oldest first: the position in the tree, and the data.
History = list[tuple[int, bytes]]


@dataclass
class Replayed:
    size: int = 0
    anchored_until: str | None = None
    histories: dict[str, History] = field(default_factory=dict)
    closings: list[Closing] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)


def replay(store: Seals, anchors: Mapping[Path, Checkpoint]) -> Replayed:
    """Steps 1 and 2."""
    replayed, tree, slots = Replayed(), merkle.Frontier(), merkle.Tree()
    numbers, changed = dict[str, int](), dict[int, bytes]()
    unmatched = defaultdict[tuple[int, bytes], list[str]](list)
    for path, anchor in anchors.items():
        unmatched[anchor.size, anchor.root].append(path.name)
    for is_closing, data in store.db.execute("SELECT slot IS NULL, CAST(data AS BLOB) FROM leaves ORDER BY position"):
        value = merkle.leaf_hash(data)
        if not is_closing:
            subject = decoded(seal.decode_leaf, data).candidate_id
            changed[numbers.setdefault(subject, len(numbers))] = value
            replayed.histories.setdefault(subject, []).append((tree.size, data))
            tree.append(value)
            continue
        tree.append(value)
        slots.put(changed)
        closing, changed = decoded(seal.decode_closing, data), {}
        replayed.closings.append(closing)
        if unmatched.pop((tree.size, tree.root()), None):
            replayed.anchored_until = closing.time
        if (closing.slots, closing.slots_root) != (slots.size, slots.root().hex()) and not replayed.problems:
            detail = f"under checkpoint {tree.size}, the slots are not one for each subject with its latest leaf"
            replayed.problems.append(Problem(None, "slots_mismatch", detail))
    replayed.size = tree.size
    for (size, _), names in sorted(unmatched.items()):
        how = f"were cut or rolled back to {tree.size} leaves" if size > tree.size else "were rewritten"
        replayed.problems.append(Problem(None, "anchor_mismatch", f"the seals do not extend {names[0]}: they {how}"))
    return replayed


def against_history(
    checked: Checked, history: History, tree_size: int, accepted: Collection[str]
) -> tuple[list[Problem], list[Problem]]:
    """Step 3, for a log that verifies. Returns the problems, and what accepted incidents excuse."""
    log, last_wrong, rows = Log(checked.subject, checked.rows), None, 0
    for position, data in history:
        leaf = seal.decode_leaf(data)
        if not log.begins_with(leaf) or leaf.rows <= rows:
            last_wrong = position, leaf.rows
        else:
            rows = leaf.rows
    if last_wrong is None:
        return [], []
    position, rows = last_wrong
    detail = f"the log was cut or rewritten: it is not what leaf {position} sealed ({rows} rows)"
    incidents = [
        log.digests[incident["row"]].hex()
        for incident in checked.incidents()
        if position < seal.superseded(incident["detail"], tree_size)
    ]
    if any(incident in accepted for incident in incidents):
        return [], [Problem(None, "accepted", f"{detail}, in an incident that you accepted")]
    return [Problem(None, "seal_mismatch", f"{detail}.{attestation.how_to_accept(incidents)}".rstrip("."))], []


def against_latest(checked: Checked, latest: Latest) -> list[Problem]:
    """The quick check, for a log that verifies: a row's HMAC stands for all the rows before it."""
    leaf = latest.leaf
    if 0 < leaf.rows <= len(checked.rows) and checked.rows[leaf.rows - 1].link.row_hmac == leaf.chain_root:
        return []
    return [] if sealer.resumed_after(checked, latest.position, MAX_SAFE_INTEGER) else [sealer.CONTRADICTS_SEAL]
