package witness

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An opening is a salt, a two-byte position, and the siblings from the leaf up.
const (
	openingLabel = "fairbind/opening/v1"
	saltSize     = 16
	openingSize  = saltSize + 2 + depth*sha256.Size
)

// IsOpening tells by its length whether a witness is one, and so attests the capacity.
func IsOpening(witness []byte) bool { return len(witness) == openingSize }

// Openings commits to a list of statements and opens them one at a time.
type Openings struct {
	tree       *tree
	statements []Statement
}

// openingKey is empty: the seed is all that an opening needs.
type openingKey struct{}

func (openingKey) VerifierKey() []byte { return nil }
func (openingKey) Encode() []byte      { return nil }

func (openingKey) Commit(seed []byte, statements []Statement) Prover {
	return NewOpenings(seed, statements)
}

// NewOpenings commits to at most MaxLeaves statements. The seed is secret, and
// must differ whenever the statements do.
func NewOpenings(seed []byte, statements []Statement) *Openings {
	leaves := make([]node, len(statements))
	for i, s := range statements {
		leaves[i] = node(s.hash(openingLabel, openingSalt(seed, i)))
	}
	return &Openings{newTree(seed, leaves, joinSHA256), statements}
}

func openingSalt(seed []byte, i int) []byte {
	return wire.Hash("fairbind/opening/salt/v1", seed, wire.Uint64(uint64(i)))[:saltSize]
}

func joinSHA256(left, right node) node {
	both := [1 + 2*sha256.Size]byte{1}
	copy(both[1:], left[:])
	copy(both[1+sha256.Size:], right[:])
	return sha256.Sum256(both[:])
}

// Commitment returns the tree's root.
func (o *Openings) Commitment() []byte {
	root := o.tree.root()
	return root[:]
}

// Open returns the witness of statement i.
func (o *Openings) Open(i int) []byte {
	position, siblings := o.tree.path(i)
	out := binary.BigEndian.AppendUint16(openingSalt(o.tree.seed, i), uint16(position))
	for _, sibling := range siblings {
		out = append(out, sibling[:]...)
	}
	return out
}

// Prove implements Prover.
func (o *Openings) Prove(i int, ceilings ...uint64) ([]byte, error) {
	if !slices.Equal(ceilings, o.statements[i].Ceilings()) {
		return nil, errors.New("an opening can attest no other ceiling than the capacity")
	}
	return o.Open(i), nil
}

type openingVerifier struct{ commitment []byte }

func newOpeningVerifier(e *pb.Epoch) (Verifier, error) {
	if len(e.VerifierKey) != 0 {
		return nil, errors.New("the opening scheme takes no verifier key")
	}
	return openingVerifier{e.Commitment}, nil
}

func (v openingVerifier) Verify(s Statement, witness []byte) bool {
	if len(witness) != openingSize {
		return false
	}
	at := node(s.hash(openingLabel, witness[:saltSize]))
	position, siblings := binary.BigEndian.Uint16(witness[saltSize:]), witness[saltSize+2:]
	for level := range depth {
		sibling := node(siblings[level*sha256.Size:])
		if position>>level&1 == 0 {
			at = joinSHA256(at, sibling)
		} else {
			at = joinSHA256(sibling, at)
		}
	}
	return bytes.Equal(at[:], v.commitment)
}
