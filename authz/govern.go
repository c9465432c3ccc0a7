package authz

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Genesis records the first validators and registrars.
func (b *Block) Genesis(validators []*pb.Validator, registrars *pb.Registrars) error {
	if err := cmp.Or(validateValidators(validators), validateRegistrars(registrars)); err != nil {
		return err
	}
	p := b.machine.Params
	terms := &pb.Governance{Admins: p.GetAdmins(), AdminThreshold: p.GetAdminThreshold(), MaxValidators: p.GetMaxValidators()}
	g, err := Amend(terms, &pb.Govern{Validators: validators, Registrars: registrars})
	if err != nil {
		return err
	}
	b.record(nil, &pb.Fact{Kind: &pb.Fact_Governance{Governance: g}})
	return nil
}

// signedByAdmins asks only that the signers were ever admins, and are as many
// as were ever enough.
func (m Machine) signedByAdmins(r Reader, c *Command) *Verdict {
	threshold := m.Params.AdminThreshold
	if lowest := number(r, thresholdIndex); lowest > 0 {
		threshold = min(threshold, uint32(lowest))
	}
	return refuseSigners(c, threshold, func(key []byte) bool { return containsKey(m.Params.Admins, key) || r.Index(adminIndex(key)) != nil })
}

func refuseSigners(c *Command, threshold uint32, isAdmin func(key []byte) bool) *Verdict {
	if threshold == 0 {
		return &Verdict{Unauthorized, "", "this chain has no admins"}
	}
	for _, s := range c.signed.Signatures {
		if !isAdmin(s.PublicKey) {
			return &Verdict{Unauthorized, "", fmt.Sprintf("%x is not an admin key", s.PublicKey)}
		}
	}
	if n := len(c.signed.Signatures); n < int(threshold) {
		return &Verdict{Unauthorized, "", fmt.Sprintf("%d of the %d admin signatures needed", n, threshold)}
	}
	return nil
}

// govern always writes a Governance fact, and names that one in the verdict,
// since every client can read it.
func (b *Block) govern(c *Command, g *pb.Govern) Verdict {
	next, charter, refusal := judgeGovern(b.state, c, g, b.height)
	if refusal != nil {
		return *refusal
	}
	key := b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Governance{Governance: next}})
	if charter.Number != CurrentCharter(b.state).Number {
		b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Charter{Charter: charter}})
	}
	return Verdict{Outcome: Governed, Fact: key}
}

// judgeGovern accepts each sequence number once, which stops a replay even
// with another choice of signatures.
func judgeGovern(r Reader, c *Command, g *pb.Govern, height int64) (*pb.Governance, *pb.Charter, *Verdict) {
	last := CurrentGovernance(r)
	switch {
	case g.Sequence <= last.GetSequence():
		return nil, nil, sequenceTaken(g)
	case g.Sequence > last.GetSequence()+1:
		return nil, nil, &Verdict{InvalidChange, "", fmt.Sprintf("change %d cannot follow change %d", g.Sequence, last.GetSequence())}
	}
	next, refusal := succeed(last, c, g)
	if refusal != nil {
		return nil, nil, refusal
	}
	charter, err := AmendCharter(CurrentCharter(r), next, g, height)
	if err != nil {
		return nil, nil, &Verdict{InvalidChange, "", err.Error()}
	}
	return next, charter, nil
}

func succeed(last *pb.Governance, c *Command, g *pb.Govern) (*pb.Governance, *Verdict) {
	if refusal := refuseSigners(c, last.GetAdminThreshold(), func(key []byte) bool { return containsKey(last.Admins, key) }); refusal != nil {
		refusal.Fact = GovernanceKey(last.GetSequence())
		return nil, refusal
	}
	next, err := Amend(last, g)
	if err != nil {
		return nil, &Verdict{InvalidChange, GovernanceKey(last.GetSequence()), err.Error()}
	}
	return next, nil
}

func sequenceTaken(g *pb.Govern) *Verdict {
	return &Verdict{Conflict, GovernanceKey(g.Sequence), fmt.Sprintf("change %d has already been made", g.Sequence)}
}

// Amend returns what a well-formed change makes of the last state, or why it
// cannot apply. It looks at neither the sequence number nor the signatures.
func Amend(last *pb.Governance, g *pb.Govern) (*pb.Governance, error) {
	set := slices.Clone(last.GetValidators())
	for _, v := range g.Validators {
		i, found := slices.BinarySearchFunc(set, v, func(a, b *pb.Validator) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
		switch {
		case found && v.Power == 0:
			set = slices.Delete(set, i, i+1)
		case found && len(v.PublisherKey) == 0:
			set[i] = &pb.Validator{PublicKey: v.PublicKey, Power: v.Power, PublisherKey: set[i].PublisherKey}
		case found:
			set[i] = v
		case v.Power == 0:
			return nil, fmt.Errorf("%x is not a validator", v.PublicKey)
		default:
			set = slices.Insert(set, i, v)
		}
	}
	if len(set) == 0 {
		return nil, errors.New("the validator set would be empty")
	}
	if most := last.MaxValidators; most > 0 && len(set) > int(most) {
		return nil, fmt.Errorf("%d validators are more than the chain's limit of %d", len(set), most)
	}
	admins := cmp.Or(g.Admins, &pb.Admins{Keys: last.Admins, Threshold: last.AdminThreshold})
	return &pb.Governance{
		Sequence: g.Sequence, Validators: set, Registrars: cmp.Or(g.Registrars, last.Registrars, &pb.Registrars{}),
		Admins: admins.Keys, AdminThreshold: admins.Threshold, MaxValidators: last.MaxValidators,
	}, nil
}
