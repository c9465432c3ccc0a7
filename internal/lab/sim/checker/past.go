package checker

import (
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A past is the state after a block, as a node that stands there knows it.
type past struct {
	*Checker
	at int64
	terms
}

func (k *Checker) past(height int64) past { return past{k, height, k.terms[height]} }

func (p past) decided(c *Command) bool   { return c.Executed != 0 && c.Executed <= p.at }
func (p past) published(c *Command) bool { return c.Published != 0 && c.Published <= p.at }

func (p past) reservation(reserve *Command) *reservation {
	if !p.decided(reserve) {
		return nil
	}
	return p.model.byReserve[reserve]
}

func (p past) settled(r *reservation) bool { return r.settler != nil && p.decided(r.settler) }

func (p past) tooNew(c *Command) bool {
	return p.protocol < 2 && (c.Kind == Govern && c.Policy != "" || c.Kind == Charge || !c.plain())
}

// early reports whether a command rests on something that is yet to come.
func (p past) early(c *Command) bool {
	switch {
	case p.tooNew(c):
		return p.upgradeAt != 0
	case c.Kind == Govern:
		return c.Number > p.changes+1
	case c.Kind == Register || c.Kind == Publish:
		return c.Number > p.epochs[c.Policy]+1
	case c.Kind == Charge:
		r := p.reservation(c.Target)
		return r == nil || !p.settled(r)
	case c.Target != nil:
		return !p.decided(c.Target)
	}
	return c.Number > p.epochs[c.Policy]
}

// baseless reports whether it rests on something that is not on its way.
func (p past) baseless(c *Command) bool {
	return !p.early(c) && (p.tooNew(c) || c.Target != nil && p.reservation(c.Target) == nil || c.Kind == Charge && !p.reservation(c.Target).chargeableBy(c))
}

func (p past) barred(c *Command) bool {
	return (c.Kind == Reserve || c.Kind == Claim) && p.suspended[c.Policy]
}

// restores reports whether c is the next change, and restores a policy.
func (p past) restores(c *Command, policy string) bool {
	return c.Kind == Govern && c.Policy == policy && !c.Suspend && c.Number == p.changes+1
}

// doomed reports whether a command can never succeed from here on.
func (p past) doomed(c *Command) bool {
	switch c.Kind {
	case Govern:
		return c.Number <= p.changes
	case Register, Publish:
		return c.Number <= p.epochs[c.Policy]
	case Claim:
		first := p.model.claims[claimOf(c)]
		return first != nil && p.decided(first)
	case Charge:
		r := p.reservation(c.Target)
		return r != nil && p.settled(r) && (!r.chargeableBy(c) || r.charger != nil && p.decided(r.charger))
	case Use, Release:
		r := p.reservation(c.Target)
		return r != nil && (p.settled(r) || r.Agent != c.Agent || c.Kind == Release && r.HoldMs == 0)
	}
	// A hold may lapse, and an agent may yet use what it has reserved itself.
	firm := slices.DeleteFunc(slices.Clone(p.model.reservations), func(r *reservation) bool {
		// A period ends, and a charge may return an amount.
		if r.Policy != c.Policy || r.Resource != c.Resource || !r.plain() || c.Per != pb.Per_PER_EVER {
			return true
		}
		usable := c.oneShot() && c.WithUse && r.Agent == c.Agent
		return !p.decided(r.Command) || (!r.used || !p.settled(r)) && (r.HoldMs > 0 || usable)
	})
	units := c.Amount
	for _, r := range firm {
		units += r.Amount
	}
	return c.Number < p.epochs[c.Policy] || units > c.Ceiling || c.overCeiling()
}
