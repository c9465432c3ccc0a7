package client

import (
	"cmp"
	"context"
	"slices"

	"github.com/fairbind/fairbind/internal/attest/proof"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A denial is a node's word that a command has no verdict, at a height where a
// proven fact rules out any later success.
type denial struct {
	set *pb.Governance
	// signer is nil unless a validator of the set has signed that word.
	signer *pb.Validator
}

// deny asks a node that has refused a command to sign for that. The denial is
// nil if the node says that there is a verdict after all.
func (c *Client) deny(ctx context.Context, n node, id []byte, height int64) (*denial, error) {
	set, err := c.keeper.Await(ctx, 0)
	if err != nil {
		return nil, err
	}
	encoded, _ := n.Attest(ctx, id) // a sentry or an older node has no answer
	word, signer, err := proof.CheckAttestation(c.trust.ChainID, encoded, id, set)
	switch {
	case err != nil || word.Height < height:
		return &denial{set: set}, nil
	case word.Decided:
		return nil, nil
	}
	return &denial{set, signer}, nil
}

// outweighs reports whether denials come from more than a third of the power,
// and so from a correct validator. An unsigned one is from one of so many listed
// nodes, and counts for the least power that such a node could have. It may be
// from the sentry of a validator that has signed, so the two kinds never add up.
func outweighs(denials []*denial, listed int) bool {
	if len(denials) == 0 {
		return false
	}
	set := slices.MaxFunc(denials, func(a, b *denial) int { return cmp.Compare(a.set.Sequence, b.set.Sequence) }).set
	signed, unsigned := map[string]bool{}, -max(listed-len(set.Validators), 0)
	for _, d := range denials {
		if d.signer != nil && d.set.Sequence == set.Sequence {
			signed[string(d.signer.PublicKey)] = true
		} else {
			unsigned++
		}
	}
	var total, proven, least int64
	var powers []int64
	for _, v := range set.Validators {
		if total += v.Power; signed[string(v.PublicKey)] {
			proven += v.Power
		}
		powers = append(powers, v.Power)
	}
	slices.Sort(powers)
	for _, power := range powers[:min(max(unsigned, 0), len(powers))] {
		least += power
	}
	denying := max(proven, least)
	return 3*denying > total
}
