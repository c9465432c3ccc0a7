package issuer

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/route"
)

var (
	// ErrDenied means that the policy does not allow what was asked. What
	// wraps it is for the owner's eyes only.
	ErrDenied = errors.New("the policy does not allow this")
	// ErrAmbiguous means that several permissions fit what was asked.
	ErrAmbiguous = errors.New("several permissions fit")
)

// A Permission is one agent's right to one action on one resource.
type Permission struct {
	// Levels has the resource, and then each budget that it lies within.
	Levels []Level

	policy *Policy
	index  int
}

// Find returns an agent's permission. The resource or the action may be empty
// if the other is enough. The action may also be a request, which finds the
// narrowest action that matches it.
func (p *Policy) Find(agent ed25519.PublicKey, resource, action string) (Permission, error) {
	resource, action = policyfile.Normalize(resource), policyfile.Normalize(action)
	found := slices.Clone(p.places[place{string(agent), resource}])
	if action != "" {
		exact := slices.ContainsFunc(found, func(i int) bool { return p.grants[i].Action == action })
		found = slices.DeleteFunc(found, func(i int) bool {
			return p.grants[i].Action != action && (exact || !route.Match(p.grants[i].Action, action))
		})
		slices.SortStableFunc(found, func(a, b int) int { return route.Narrower(p.grants[a].Action, p.grants[b].Action) })
	}
	// The narrowest action decides this answer only. An agent can still ask for a
	// broad one by name and use it on the narrow path, which is why Publish warns.
	denial := ErrDenied
	var allowed []int
	for _, i := range found {
		g := &p.grants[i]
		if action != "" && route.Narrower(g.Action, p.grants[found[0]].Action) > 0 {
			break
		}
		if err := judge(p.File.Rules, p.names[string(agent)], g.Action, g.Resource); err != nil {
			denial = err
		} else if allowed = append(allowed, i); len(allowed) == 2 {
			first := &p.grants[allowed[0]]
			return Permission{}, fmt.Errorf("%w, such as %q on %q and %q on %q", ErrAmbiguous, first.Action, first.Resource, g.Action, g.Resource)
		}
	}
	if len(allowed) == 0 {
		return Permission{}, denial
	}
	permission := Permission{policy: p, index: allowed[0]}
	for _, l := range p.File.Levels(p.resources[allowed[0]]) {
		permission.Levels = append(permission.Levels, Level{l, p.ResourceID(l.Name)})
	}
	return permission, nil
}

// Allowed yields the permissions of an agent that the rules allow, until the
// context ends. Each has no witness, and the capacity as its ceiling.
func (p *Policy) Allowed(ctx context.Context, agent ed25519.PublicKey) iter.Seq[client.Grant] {
	return func(yield func(client.Grant) bool) {
		for _, i := range p.places[place{string(agent), ""}] {
			g := p.grants[i]
			if ctx.Err() != nil || (judge(p.File.Rules, p.names[string(agent)], g.Action, g.Resource) == nil && !yield(g)) {
				return
			}
		}
	}
}

// Grant makes the witness for a ceiling at each level.
func (p Permission) Grant(ceilings ...uint64) (g *client.Grant, err error) {
	if len(ceilings) != len(p.Levels) {
		return nil, fmt.Errorf("there are %d ceilings for %d levels", len(ceilings), len(p.Levels))
	}
	g = new(p.policy.grants[p.index])
	g.Ceiling, g.Within = ceilings[0], slices.Clone(g.Within)
	for i := range g.Within {
		g.Within[i].Ceiling = ceilings[i+1]
	}
	if g.OneShot() && !p.Levels[0].OneShot() {
		return nil, errors.New("a ceiling of 1 would make the budget a one-shot resource")
	}
	at := proved{index: p.index}
	copy(at.ceilings[:], ceilings)
	witness, ok := p.policy.witnesses.Get(at)
	if !ok {
		if witness, err = p.policy.prover.Prove(p.index, ceilings...); err != nil {
			return nil, err
		}
		p.policy.witnesses.Add(at, witness)
	}
	g.Witness = slices.Clone(witness)
	return g, nil
}

// Grant is Find, and then a grant with the first ceilings.
func (p *Policy) Grant(agent ed25519.PublicKey, resource, action string) (*client.Grant, error) {
	permission, err := p.Find(agent, resource, action)
	if err != nil {
		return nil, err
	}
	ceilings, _ := permission.Ceilings(make([]Demand, len(permission.Levels)), 1)
	return permission.Grant(ceilings...)
}
