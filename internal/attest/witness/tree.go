package witness

import (
	"encoding/binary"

	"github.com/fairbind/fairbind/internal/attest/wire"
)

const (
	// depth is the same for every policy, so that a path hides the size.
	depth = 16
	// MaxLeaves is how many permissions one commitment can hold.
	MaxLeaves = 1 << depth
)

type node = [32]byte

// A tree is a sparse Merkle tree whose leaves lie at secret random places and
// whose empty subtrees look like any other node.
type tree struct {
	seed      []byte
	positions []int
	levels    [depth + 1]map[int]node
}

func newTree(seed []byte, leaves []node, join func(left, right node) node) *tree {
	t := &tree{seed: seed, positions: scatter(seed, len(leaves))}
	for level := range t.levels {
		t.levels[level] = map[int]node{}
	}
	for i, leaf := range leaves {
		t.levels[0][t.positions[i]] = leaf
	}
	for level := range depth {
		for at := range t.levels[level] {
			if _, done := t.levels[level+1][at/2]; !done {
				t.levels[level+1][at/2] = join(t.node(level, at&^1), t.node(level, at|1))
			}
		}
	}
	return t
}

// scatter draws n distinct positions: the first n steps of a Fisher-Yates
// shuffle, spelled out because commitments must not change with Go's version.
func scatter(seed []byte, n int) []int {
	moved := map[int]int{}
	at := func(i int) int {
		if v, ok := moved[i]; ok {
			return v
		}
		return i
	}
	positions := make([]int, n)
	for i := range positions {
		draw := binary.BigEndian.Uint64(wire.Hash("fairbind/tree/position/v1", seed, wire.Uint64(uint64(i))))
		j := i + int(draw%uint64(MaxLeaves-i))
		positions[i], moved[j] = at(j), at(i)
	}
	return positions
}

func (t *tree) node(level, at int) node {
	if n, ok := t.levels[level][at]; ok {
		return n
	}
	return node(wire.Hash("fairbind/tree/padding/v1", t.seed, wire.Uint64(uint64(level)), wire.Uint64(uint64(at))))
}

func (t *tree) root() node { return t.node(depth, 0) }

// path returns the position of leaf i and its siblings from the bottom up.
func (t *tree) path(i int) (position int, siblings [depth]node) {
	position = t.positions[i]
	for level := range siblings {
		siblings[level] = t.node(level, position>>level^1)
	}
	return position, siblings
}
