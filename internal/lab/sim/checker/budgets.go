package checker

import (
	"slices"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// What the schedules must show of periods, nesting and charges.
const (
	parentFull    = "budget: a level above is full"
	periodTurned  = "budget: room only since a period began"
	periodKept    = "budget: an agreed time in a period that is over"
	heldAcross    = "budget: a hold used in the next period"
	freedAbove    = "budget: a hold freed at one level only"
	refundedLate  = "charge: returns to a period that is over"
	overageLater  = "charge: overage in a later period"
	overageBlocks = "charge: overage refuses a reserve"
)

var budgetCases = []string{parentFull, periodTurned, periodKept, heldAcross, freedAbove, refundedLate, overageLater, overageBlocks}

// A Level is a budget that a reserve takes from.
type Level struct {
	Resource string
	Ceiling  uint64
	Per      pb.Per
}

// An account is a resource in one period, or for ever.
type account struct {
	resource
	per   pb.Per
	start int64
}

func (c *Command) levels() []Level {
	return append([]Level{{c.Resource, c.Ceiling, c.Per}}, c.Within...)
}

// plain reports whether a reserve is one of protocol 1.
func (c *Command) plain() bool {
	return c.Per == pb.Per_PER_EVER && len(c.Within) == 0 && c.Gateway == ""
}

func (c *Command) overCeiling() bool {
	return slices.ContainsFunc(c.levels(), func(l Level) bool { return c.Amount > l.Ceiling })
}

// resources are those for which an agent's or gateway's command contends.
func (c *Command) resources() []string {
	names := []string{c.Resource}
	for i, parent := range c.Within {
		if c.Kind == Reserve || i == len(c.Within)-1 {
			names = append(names, parent.Resource)
		}
	}
	return names
}

func (c *Command) contends(other *Command) bool {
	return slices.ContainsFunc(c.resources(), func(name string) bool { return slices.Contains(other.resources(), name) })
}

// periodStart counts in hours and days, where the product uses a calendar.
func periodStart(per pb.Per, offsetMinutes int32, ms int64) int64 {
	const hour, day, thursday = 3_600_000, 24 * 3_600_000, 3
	local := ms + int64(offsetMinutes)*60_000
	switch per {
	case pb.Per_PER_HOUR:
		return ms - local%hour
	case pb.Per_PER_DAY:
		return ms - local%day
	case pb.Per_PER_WEEK:
		return ms - (local+thursday*day)%(7*day)
	case pb.Per_PER_MONTH:
		return ms - local%day - int64(time.UnixMilli(local).UTC().Day()-1)*day
	}
	return 0
}

func accountsAt(c *Command, ms int64) (accounts []account) {
	for _, l := range c.levels() {
		accounts = append(accounts, account{resource{c.Policy, l.Resource}, l.Per, periodStart(l.Per, c.Offset, ms)})
	}
	return accounts
}

// accounts are those that a reserve's levels are in: by an agreed time, but in no
// period before one that something has been counted in.
func (m *model) accounts(c *Command, agreed int64) []account {
	latest := agreed
	for _, r := range m.reservations {
		for _, a := range slices.Concat(r.accounts, r.overageIn) {
			if a.policy == c.Policy && slices.Contains(c.resources(), a.name) {
				latest = max(latest, a.start)
			}
		}
	}
	accounts := accountsAt(c, latest)
	m.note(periodKept, !slices.Equal(accounts, accountsAt(c, agreed)))
	return accounts
}

// part is how much of an account a reservation takes, and how much of that is overage.
func (r *reservation) part(a account) (units, overage uint64) {
	if slices.Contains(r.accounts, a) && !r.released && !slices.Contains(r.freedIn, a) {
		if units = r.Amount; r.charger != nil {
			units = min(units, r.charger.Amount)
		}
	}
	if slices.Contains(r.overageIn, a) {
		overage = r.charger.Amount - r.Amount
	}
	return units + overage, overage
}

func (m *model) taken(a account) (units, overage uint64) {
	for _, r := range m.reservations {
		u, o := r.part(a)
		units, overage = units+u, overage+o
	}
	return units, overage
}

// fits reports whether a reserve has room at a level, once due holds are freed.
func (m *model) fits(c *Command, level int, a account, horizon int64) bool {
	for ceiling := c.levels()[level].Ceiling; ; {
		taken, overage := m.taken(a)
		if taken+c.Amount <= ceiling {
			before := a
			before.start = periodStart(a.per, c.Offset, a.start-1)
			earlier, _ := m.taken(before)
			m.note(periodTurned, before != a && earlier+taken+c.Amount > ceiling)
			return true
		}
		if !m.free(a, horizon) {
			m.note(parentFull, level > 0)
			m.note(overageBlocks, taken-overage+c.Amount <= ceiling)
			return false
		}
	}
}

// chargeableBy reports whether a charge is from the gateway that a budget's use names.
func (r *reservation) chargeableBy(c *Command) bool {
	return r != nil && r.used && r.gateway == c.Agent && !r.single
}

func (m *model) charge(c *Command, at moment) string {
	r := m.byReserve[c.Target]
	switch {
	case !r.chargeableBy(c):
		return "unauthorized"
	case r.charger != nil:
		return "duplicate"
	}
	now := m.accounts(r.Command, at.agreed)
	m.note(refundedLate, c.Amount < r.Amount && !slices.Equal(now, r.accounts))
	if r.charger = c; c.Amount > r.Amount {
		r.overageIn = now
		m.note(overageLater, !slices.Equal(now, r.accounts))
	}
	return "charged"
}

// Totals compares what a node says is used of a resource with the model.
func (k *Checker) Totals(policy, name string, usage *pb.Usage) {
	type total struct{ used, overage, uncharged uint64 }
	want := map[int64]total{}
	for _, r := range k.model.reservations {
		for i, a := range slices.Concat(r.accounts, r.overageIn) {
			if !r.used || a.resource != (resource{policy, name}) || i >= len(r.accounts) && slices.Contains(r.accounts, a) {
				continue
			}
			sum := want[a.start]
			units, overage := r.part(a)
			if sum.used, sum.overage = sum.used+units, sum.overage+overage; r.gateway != "" && !r.single && r.charger == nil {
				sum.uncharged += units
			}
			want[a.start] = sum
		}
	}
	got, byAgents := map[int64]total{}, uint64(0)
	for _, t := range append(usage.Periods, usage.Lifetime) {
		sum := got[t.Period.GetStartMs()]
		got[t.Period.GetStartMs()] = total{sum.used + t.Used, sum.overage + t.Overage, sum.uncharged + t.Uncharged}
		byAgents -= t.Used
		for _, part := range t.Agents {
			byAgents += part.Used
		}
	}
	for _, starts := range []map[int64]total{want, got} {
		for start := range starts {
			if got[start] != want[start] || byAgents != 0 {
				k.Fail(Totals, "%s/%s has the totals %v by the start of each period, which its agents' parts must add up to, and must have %v", policy, name, got, want)
				return
			}
		}
	}
}
