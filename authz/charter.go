package authz

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// maxSuspended bounds the policies that are suspended at once.
const maxSuspended = 1024

var validatorName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CurrentCharter returns the chain's protocol, its validators' names and its
// suspended policies. The caller must not change it.
func CurrentCharter(r Reader) *pb.Charter {
	if n := number(r, charterIndex); n > 0 {
		if charter := r.Fact(charterKey(n)).GetCharter(); charter != nil {
			return charter
		}
	}
	return &pb.Charter{Protocol: 1, Since: 1}
}

// Suspended returns the refusal of a reserve or claim whose policy the admins
// have suspended, or nil. It is not final, since they may restore the policy.
func Suspended(r Reader, c *Command) *Verdict {
	p := c.permit()
	if p == nil {
		return nil
	}
	if _, found := slices.BinarySearch(CurrentCharter(r).Suspended, p.Policy); !found {
		return nil
	}
	return &Verdict{Unauthorized, "", fmt.Sprintf("the admins have suspended policy %q", p.Policy)}
}

// AmendCharter returns what a well-formed change that executes at a height makes
// of the last charter, or why it cannot apply. set is what Amend made of the
// change. If nothing differs it returns last itself.
func AmendCharter(last *pb.Charter, set *pb.Governance, g *pb.Govern, height int64) (*pb.Charter, error) {
	next := *last
	if u := g.Upgrade; u != nil {
		if u.Protocol <= last.Protocol {
			return nil, fmt.Errorf("the chain is already at protocol %d", last.Protocol)
		}
		next.Upgrade = &pb.Upgrade{Protocol: u.Protocol, Height: max(u.Height, height+1)}
	}
	var err error
	if next.Names, err = amendNames(last.Names, set, g.Names); err != nil {
		return nil, err
	}
	next.Suspended = slices.DeleteFunc(slices.Concat(last.Suspended, g.Suspend), func(policy string) bool { return slices.Contains(g.Restore, policy) })
	slices.Sort(next.Suspended)
	if next.Suspended = slices.Compact(next.Suspended); len(next.Suspended) > maxSuspended {
		return nil, fmt.Errorf("%d suspended policies are more than the limit of %d", len(next.Suspended), maxSuspended)
	}
	if bytes.Equal(wire.Encode(&next), wire.Encode(last)) {
		return last, nil
	}
	next.Number++
	return &next, nil
}

// amendNames keeps the names of the validators in the set, and no two alike.
func amendNames(last []*pb.ValidatorName, set *pb.Governance, changes []*pb.ValidatorName) ([]*pb.ValidatorName, error) {
	byKey := map[string]string{}
	for _, n := range slices.Concat(last, changes) {
		byKey[string(n.PublicKey)] = n.Name
	}
	var names []*pb.ValidatorName
	taken := map[string]bool{}
	for _, v := range set.Validators {
		name := byKey[string(v.PublicKey)]
		if delete(byKey, string(v.PublicKey)); name == "" {
			continue
		}
		if taken[strings.ToLower(name)] {
			return nil, fmt.Errorf("two validators would be named %q", name)
		}
		names, taken[strings.ToLower(name)] = append(names, &pb.ValidatorName{PublicKey: v.PublicKey, Name: name}), true
	}
	for _, n := range changes {
		if _, stranger := byKey[string(n.PublicKey)]; stranger {
			return nil, fmt.Errorf("%x is not a validator", n.PublicKey)
		}
	}
	return names, nil
}

// Found records the first charter of a chain that starts beyond protocol 1. It
// leaves out the names that a change could not give.
func (b *Block) Found(names []*pb.ValidatorName) {
	first := &pb.Charter{Number: 1, Protocol: b.machine.Params.GetProtocol(), Since: 1}
	if first.Protocol <= 1 {
		return
	}
	for _, n := range names {
		if more, err := amendNames(first.Names, CurrentGovernance(b.state), []*pb.ValidatorName{n}); err == nil && validatorName.MatchString(n.Name) {
			first.Names = more
		}
	}
	b.record(nil, &pb.Fact{Kind: &pb.Fact_Charter{Charter: first}})
}
