package issuer

import (
	"context"
	"math"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Level is one of the budgets that a permission takes from.
type Level struct {
	*policyfile.Resource
	ID client.ID
}

// A Demand is what is taken of one level in its current period.
type Demand struct {
	*pb.Tally
	// Crowd is what agents, this one included, are about to take besides.
	Crowd uint64
}

// Plain reports whether the permission is free of periods, nesting and charges.
func (p Permission) Plain() bool { return p.Levels[0].Plain() && len(p.policy.File.Gateways) == 0 }

// Usage asks the chain for a level's totals, and the height that they are from.
func (p Permission) Usage(ctx context.Context, chain *client.Client, l Level) (*pb.Usage, int64, error) {
	if !p.Plain() {
		return chain.Recent(ctx, p.policy.File.Name, l.ID)
	}
	// Nodes from before periods answer this too.
	account, height, err := chain.Account(ctx, p.policy.File.Name, l.ID)
	return &pb.Usage{Lifetime: &pb.Tally{Held: account.GetHeld(), Used: account.GetUsed()}}, height, err
}

// DemandAt picks a level's period out of its totals.
func (p Permission) DemandAt(l Level, u *pb.Usage, ms int64) Demand {
	return Demand{Tally: calendar.TallyAt(u, l.Per, p.policy.File.UTCOffset, ms)}
}

// Ceilings returns what to attest for each level when the agent wants an amount. If
// that does not fit, it also returns the level that lacks room longest.
func (p Permission) Ceilings(demands []Demand, amount uint64) (ceilings []uint64, full *authorityapi.Full) {
	// An amount that cannot be reserved raises no ceiling, at any level.
	if full = p.fullest(demands, amount); full != nil {
		amount = 0
	}
	for i, l := range p.Levels {
		d := demands[i]
		taken := d.GetHeld() + d.GetUsed()
		ceiling, _ := ceilingFor(l.Capacity, taken, amount)
		if p.policy.File.Witness == policyfile.WitnessOpening {
			ceiling = l.Capacity
		} else if full == nil && d.Crowd > amount {
			ceiling = max(ceiling, crowdCeiling(l.Capacity, taken+d.Crowd))
		}
		ceilings = append(ceilings, ceiling)
	}
	return ceilings, full
}

// fullest stops at a level that could never hold the amount. Otherwise an agent could
// measure a large budget above its own, by asking for more and more.
func (p Permission) fullest(demands []Demand, amount uint64) (full *authorityapi.Full) {
	for i, l := range p.Levels {
		d := demands[i]
		if amount > l.Capacity {
			return &authorityapi.Full{Level: i}
		}
		if d.GetHeld()+d.GetUsed() <= l.Capacity-amount {
			continue
		}
		f := &authorityapi.Full{Level: i, ResetsMs: d.GetPeriod().GetEndMs(), Pending: d.GetUsed()-d.GetUncharged() <= l.Capacity-amount}
		if full == nil || lasts(f) >= lasts(full) {
			full = f
		}
	}
	return full
}

func lasts(f *authorityapi.Full) int64 {
	switch {
	case f.Pending:
		return 0
	case f.ResetsMs == 0:
		return math.MaxInt64
	}
	return f.ResetsMs
}
