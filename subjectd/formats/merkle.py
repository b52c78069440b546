"""RFC 6962 Merkle trees: roots, proofs, and checking them as RFC 9162 section 2.1 sets out."""

import hashlib
from collections.abc import Callable, Mapping, Sequence

HASH_BYTES = 32
EMPTY_ROOT = hashlib.sha256().digest()


def leaf_hash(data: bytes) -> bytes:
    return hashlib.sha256(b"\x00" + data).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"\x01" + left + right).digest()


def _node_id(level: int, index: int) -> int:
    """A node's place in an in-order walk, so that neighbours in the tree are neighbours on disk."""
    return (2 * index + 1) << level


def _split(size: int) -> int:
    """The largest power of two below `size`."""
    return 1 << (size - 1).bit_length() - 1


def _nothing_stored(node: int) -> bytes:
    raise KeyError(node)


class Tree:
    """A tree of which only the full subtrees are kept. `stored` reads one, and `changed` holds those set since."""

    def __init__(self, size: int = 0, stored: Callable[[int], bytes] = _nothing_stored) -> None:
        self.size, self._stored = size, stored
        self.changed: dict[int, bytes] = {}

    def put(self, hashes: Mapping[int, bytes]) -> None:
        """Set leaf hashes by their index. New leaves must follow the last one without a gap."""
        self.size = max(self.size, max(hashes, default=-1) + 1)
        level, nodes = 0, dict(hashes)
        while nodes:
            self.changed.update((_node_id(level, index), value) for index, value in nodes.items())
            parents = {index >> 1 for index in nodes if index >> 1 < self.size >> level + 1}
            nodes = {at: node_hash(self._node(level, 2 * at), self._node(level, 2 * at + 1)) for at in parents}
            level += 1

    def _node(self, level: int, index: int) -> bytes:
        node = _node_id(level, index)
        return self.changed.get(node) or self._stored(node)

    def _hash(self, start: int, end: int) -> bytes:
        size = end - start
        if size & (size - 1) == 0:
            return self._node(size.bit_length() - 1, start // size)
        middle = start + _split(size)
        return node_hash(self._hash(start, middle), self._hash(middle, end))

    def root(self) -> bytes:
        return self._hash(0, self.size) if self.size else EMPTY_ROOT

    def inclusion(self, index: int) -> list[bytes]:
        path, start, end = [], 0, self.size
        while end - start > 1:
            middle = start + _split(end - start)
            path.append(self._hash(middle, end) if index < middle else self._hash(start, middle))
            start, end = (start, middle) if index < middle else (middle, end)
        return path[::-1]

    def consistency(self, earlier: int) -> list[bytes]:
        """The proof that this tree extends its first `earlier` leaves, of which there is at least one."""
        path, start, end = [], 0, self.size
        while end != earlier:
            middle = start + _split(end - start)
            path.append(self._hash(middle, end) if earlier <= middle else self._hash(start, middle))
            start, end = (start, middle) if earlier <= middle else (middle, end)
        if start:
            path.append(self._hash(start, end))
        return path[::-1]


class Frontier:
    """The root of a growing tree, in memory that follows the logarithm of its size."""

    def __init__(self) -> None:
        self.size = 0
        self._peaks: list[bytes] = []

    def append(self, value: bytes) -> None:
        carry = self.size
        while carry & 1:
            value, carry = node_hash(self._peaks.pop(), value), carry >> 1
        self._peaks.append(value)
        self.size += 1

    def root(self) -> bytes:
        root = self._peaks[-1] if self._peaks else EMPTY_ROOT
        for peak in reversed(self._peaks[:-1]):
            root = node_hash(peak, root)
        return root


def _climb(index: int, last: int, seed: bytes, path: Sequence[bytes]) -> tuple[bytes, bytes] | None:
    """The roots reached with the left siblings alone and with all of them, or None if the path's length is wrong."""
    left = whole = seed
    for sibling in path:
        if last == 0 or len(sibling) != HASH_BYTES:
            return None
        if index & 1 or index == last:
            left, whole = node_hash(sibling, left), node_hash(sibling, whole)
            while index and not index & 1:
                index, last = index >> 1, last >> 1
        else:
            whole = node_hash(whole, sibling)
        index, last = index >> 1, last >> 1
    return (left, whole) if last == 0 else None


def includes(root: bytes, size: int, index: int, leaf: bytes, path: Sequence[bytes]) -> bool:
    """Whether the leaf with this hash stands at `index`."""
    if not 0 <= index < size or len(leaf) != HASH_BYTES:
        return False
    roots = _climb(index, size - 1, leaf, path)
    return roots is not None and roots[1] == root


def extends(root: bytes, size: int, earlier_root: bytes, earlier_size: int, path: Sequence[bytes]) -> bool:
    """Whether a tree begins with the leaves of an earlier one. Extending an empty tree proves nothing."""
    if not 0 < earlier_size <= size:
        return False
    if earlier_size == size:
        return not path and root == earlier_root
    if not path:
        return False
    seed, *rest = [earlier_root, *path] if earlier_size & (earlier_size - 1) == 0 else path
    index, last = earlier_size - 1, size - 1
    while index & 1:
        index, last = index >> 1, last >> 1
    return _climb(index, last, seed, rest) == (earlier_root, root)
