package witness

import (
	"fmt"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Key is what an owner needs, beside the policy, to make one scheme's
// witnesses. It outlives epochs.
type Key interface {
	// VerifierKey is the public part, which each epoch carries.
	VerifierKey() []byte
	// Encode returns the whole key, which is secret.
	Encode() []byte
	// Commit commits to statements whose ceilings are the true capacities. The
	// seed is secret, and must differ whenever the statements do.
	Commit(seed []byte, statements []Statement) Prover
}

// A Prover makes witnesses for one commitment. It is safe for concurrent use.
type Prover interface {
	Commitment() []byte
	// Prove returns the witness of statement i with other ceilings, one for each level.
	Prove(i int, ceilings ...uint64) ([]byte, error)
}

// NewKey makes a key. A slow scheme reports its steps.
func NewKey(scheme pb.Scheme, progress func(step string)) (Key, error) {
	switch scheme {
	case pb.Scheme_SCHEME_OPENING:
		return openingKey{}, nil
	case pb.Scheme_SCHEME_CERTIFICATE:
		return newCertificateKey(), nil
	case pb.Scheme_SCHEME_ZK:
		return newZKKey(progress)
	}
	return nil, unknownScheme(scheme)
}

// ParseKey reads what Key.Encode wrote.
func ParseKey(scheme pb.Scheme, data []byte) (Key, error) {
	switch scheme {
	case pb.Scheme_SCHEME_OPENING:
		return openingKey{}, nil
	case pb.Scheme_SCHEME_CERTIFICATE:
		return parseCertificateKey(data)
	case pb.Scheme_SCHEME_ZK:
		return parseZKKey(data)
	}
	return nil, unknownScheme(scheme)
}

func unknownScheme(scheme pb.Scheme) error { return fmt.Errorf("unknown witness scheme %d", scheme) }

// under returns the statement with ceilings that its capacities allow.
func (s Statement) under(ceilings []uint64) (Statement, error) {
	capacities := s.Ceilings()
	if len(ceilings) != len(capacities) {
		return s, fmt.Errorf("there are %d ceilings for %d levels", len(ceilings), len(capacities))
	}
	for level, ceiling := range ceilings {
		if ceiling == 0 || ceiling > capacities[level] {
			return s, fmt.Errorf("a ceiling of %d is not within the capacity", ceiling)
		}
	}
	return s.with(ceilings), nil
}
