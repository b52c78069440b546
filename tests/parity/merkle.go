package main

// Proofs in RFC 6962 trees, by the algorithms of RFC 9162, section 2.1.

import (
	"bytes"
	"crypto/sha256"
)

func digest(parts ...[]byte) []byte {
	sum := sha256.Sum256(bytes.Join(parts, nil))
	return sum[:]
}

func leafHash(leaf object) []byte        { return digest([]byte{0}, canon(leaf)) }
func nodeHash(left, right []byte) []byte { return digest([]byte{1}, left, right) }

// climb follows a path up from the node at index, on a level that ends at last. It returns the root, the root of
// the tree that ends with this node, and whether the path had just the right length.
func climb(node []byte, index, last uint64, path [][]byte) (root, prefixRoot []byte, fits bool) {
	root, prefixRoot = node, node
	for _, sibling := range path {
		if last == 0 {
			return nil, nil, false
		}
		if index&1 == 1 || index == last {
			root, prefixRoot = nodeHash(sibling, root), nodeHash(sibling, prefixRoot)
			for index&1 == 0 {
				index, last = index>>1, last>>1
			}
		} else {
			root = nodeHash(root, sibling)
		}
		index, last = index>>1, last>>1
	}
	return root, prefixRoot, last == 0
}

func included(leaf []byte, index, size uint64, path [][]byte, root []byte) bool {
	if index >= size || len(leaf) != sha256.Size {
		return false
	}
	reached, _, fits := climb(leaf, index, size-1, path)
	return fits && bytes.Equal(reached, root)
}

func consistent(oldSize, size uint64, oldRoot, root []byte, path [][]byte) bool {
	if oldSize == 0 || oldSize > size {
		return false
	}
	if oldSize == size {
		return len(path) == 0 && bytes.Equal(oldRoot, root)
	}
	if oldSize&(oldSize-1) == 0 {
		path = append([][]byte{oldRoot}, path...)
	}
	if len(path) == 0 {
		return false
	}
	index, last := oldSize-1, size-1
	for index&1 == 1 {
		index, last = index>>1, last>>1
	}
	reached, oldReached, fits := climb(path[0], index, last, path[1:])
	return fits && bytes.Equal(reached, root) && bytes.Equal(oldReached, oldRoot)
}
