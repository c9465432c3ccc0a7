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
}

// hash covers the statement and one more value under a scheme's label.
func (s Statement) hash(label string, extra []byte) []byte {
	return wire.Hash(label, []byte(s.ChainID), []byte(s.Policy), wire.Uint64(s.Epoch),
		s.Resource, s.Agent, s.Action, wire.Uint64(s.Ceiling), wire.Uint64(s.HoldMs), extra)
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
