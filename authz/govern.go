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

func (m Machine) signedByAdmins(c *Command) *Verdict {
	if m.Params.AdminThreshold == 0 {
		return &Verdict{Unauthorized, "", "this chain has no admins"}
	}
	for _, s := range c.signed.Signatures {
		if !containsKey(m.Params.Admins, s.PublicKey) {
			return &Verdict{Unauthorized, "", fmt.Sprintf("%x is not an admin key", s.PublicKey)}
		}
	}
	if n := len(c.signed.Signatures); n < int(m.Params.AdminThreshold) {
		return &Verdict{Unauthorized, "", fmt.Sprintf("%d of the %d admin signatures needed", n, m.Params.AdminThreshold)}
	}
	return nil
}

func (b *Block) govern(c *Command, g *pb.Govern) Verdict {
	next, refusal := judgeGovern(b.state, g)
	if refusal != nil {
		return *refusal
	}
	return Verdict{Outcome: Governed, Fact: b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Governance{Governance: next}})}
}

// judgeGovern accepts each sequence number once, which stops a replay even
// with another choice of signatures.
func judgeGovern(r Reader, g *pb.Govern) (*pb.Governance, *Verdict) {
	last := CurrentGovernance(r)
	switch {
	case g.Sequence <= last.GetSequence():
		return nil, sequenceTaken(g)
	case g.Sequence > last.GetSequence()+1:
		return nil, &Verdict{InvalidChange, "", fmt.Sprintf("change %d cannot follow change %d", g.Sequence, last.GetSequence())}
	}
	return succeed(last, g)
}

func succeed(last *pb.Governance, g *pb.Govern) (*pb.Governance, *Verdict) {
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
	return &pb.Governance{
		Sequence: g.Sequence, Validators: set, Registrars: cmp.Or(g.Registrars, last.Registrars, &pb.Registrars{}),
		Admins: last.Admins, AdminThreshold: last.AdminThreshold, MaxValidators: last.MaxValidators,
	}, nil
}
