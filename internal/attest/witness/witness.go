// Package witness makes and checks the evidence that a hidden policy allows an
// action. There is a file for each scheme.
package witness

import (
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// MaxSize is the length of the longest witness.
const MaxSize = openingSize

// ResourceID is the public name of a resource.
func ResourceID(salt []byte, name string) []byte {
	return wire.Hash("fairbind/resource/v1", salt, []byte(name))
}

// ActionID is the public name of an action.
func ActionID(salt []byte, text string) []byte {
	return wire.Hash("fairbind/action/v1", salt, []byte(text))
}

// A Statement is what a witness attests. It names the chain, the epoch and the
// agent, so a copied witness is useless.
type Statement struct {
	ChainID  string
	Policy   string
	Epoch    uint64
	Resource []byte
	Agent    []byte
	Action   []byte
	Ceiling  uint64
	HoldMs   uint64
	// The rest are as in a pb.Permit.
	Per       pb.Per
	UTCOffset int32
	Within    []*pb.Parent
}

// Ceilings lists the ceiling of each level, the resource's own first.
func (s Statement) Ceilings() []uint64 {
	ceilings := []uint64{s.Ceiling}
	for _, parent := range s.Within {
		ceilings = append(ceilings, parent.Ceiling)
	}
	return ceilings
}

// with returns the statement with other ceilings, one for each level.
func (s Statement) with(ceilings []uint64) Statement {
	within := s.Within
	s.Ceiling, s.Within = ceilings[0], nil
	for i, parent := range within {
		s.Within = append(s.Within, &pb.Parent{Resource: parent.Resource, Ceiling: ceilings[i+1], Per: parent.Per})
	}
	return s
}

// Terms returns what a statement says of periods and nesting, as parts to hash. There
// are none without those, so that such a statement hashes as under protocol 1.
func (s Statement) Terms() (parts [][]byte) {
	if s.Per != pb.Per_PER_EVER || s.UTCOffset != 0 || len(s.Within) > 0 {
		parts = append(parts, wire.Uint64(uint64(s.Per)), wire.Uint64(uint64(s.UTCOffset)))
	}
	for _, parent := range s.Within {
		parts = append(parts, parent.Resource, wire.Uint64(parent.Ceiling), wire.Uint64(uint64(parent.Per)))
	}
	return parts
}

// hash covers the statement and one more value under a scheme's label.
func (s Statement) hash(label string, extra []byte) []byte {
	parts := [][]byte{
		[]byte(s.ChainID), []byte(s.Policy), wire.Uint64(s.Epoch), s.Resource, s.Agent, s.Action, wire.Uint64(s.Ceiling), wire.Uint64(s.HoldMs), extra,
	}
	return wire.Hash(label, append(parts, s.Terms()...)...)
}

// A Verifier checks witnesses against one commitment.
type Verifier interface {
	Verify(s Statement, witness []byte) bool
}

// NewVerifier returns the verifier of an epoch, whose fields may be hostile.
func NewVerifier(e *pb.Epoch) (Verifier, error) {
	switch e.Scheme {
	case pb.Scheme_SCHEME_OPENING:
		return newOpeningVerifier(e)
	case pb.Scheme_SCHEME_CERTIFICATE:
		return newCertificateVerifier(e)
	case pb.Scheme_SCHEME_ZK:
		return newZKVerifier(e)
	}
	return nil, unknownScheme(e.Scheme)
}
