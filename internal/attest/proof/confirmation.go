package proof

import (
	"bytes"
	"errors"
	"slices"

	"github.com/cometbft/cometbft/crypto"

	"github.com/fairbind/fairbind/internal/attest/quorum"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func confirmationBytes(chainID string, c *pb.Confirmation) []byte {
	return wire.Frame("fairbind/confirmation/v1", []byte(chainID), wire.Uint64(uint64(c.Height)), c.AppHash, wire.Uint64(c.Sequence), c.Validator)
}

// Confirm signs a confirmation with the validator's publisher key.
func Confirm(chainID string, c *pb.Confirmation, key crypto.PrivKey) (err error) {
	c.Signature, err = key.Sign(confirmationBytes(chainID, c))
	return err
}

// PowerBehind returns the power of the validator of a set that has signed a
// confirmation of a state with that very set, or else 0.
func PowerBehind(chainID string, c *pb.Confirmation, set *pb.Governance) int64 {
	at := slices.IndexFunc(set.Validators, func(v *pb.Validator) bool { return bytes.Equal(v.PublicKey, c.Validator) })
	if at < 0 || c.Sequence != set.Sequence || !PublisherKey(set.Validators[at]).VerifySignature(confirmationBytes(chainID, c), c.Signature) {
		return 0
	}
	return set.Validators[at].Power
}

// IsQuorum reports whether so much power is more than two thirds of a set's.
func IsQuorum(power int64, set *pb.Governance) bool {
	var total int64
	for _, v := range set.Validators {
		total += v.Power
	}
	return quorum.Of(power, total)
}

// ErrUnconfirmed means that an early proof does not rest on the set that is known.
var ErrUnconfirmed = errors.New("the fact is not confirmed by more than two thirds of the current validators")

// CheckEarly verifies a proof that has confirmations in place of a header.
func CheckEarly(chainID string, p *pb.Proof, key string, value []byte, set *pb.Governance) error {
	if len(p.Confirmations) == 0 || len(p.Confirmations) > len(set.Validators) || p.Header != nil || len(p.Links) > 0 {
		return ErrUnconfirmed
	}
	first, seen, power := p.Confirmations[0], map[string]bool{}, int64(0)
	for _, c := range p.Confirmations {
		if c.Height == first.Height && bytes.Equal(c.AppHash, first.AppHash) && !seen[string(c.Validator)] {
			seen[string(c.Validator)], power = true, power+PowerBehind(chainID, c, set)
		}
	}
	if !IsQuorum(power, set) {
		return ErrUnconfirmed
	}
	return CheckFact(p, key, value, first.AppHash)
}
