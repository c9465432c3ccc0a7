package checker

import (
	"maps"
	"slices"
)

var (
	successes = []string{"reserved", "used", "released", "claimed", "published", "governed"}
	refusals  = []string{"conflict", "exhausted", "duplicate", "stale_witness", "already_used", "no_reservation", "expired", "irrevocable", "invalid_change"}
)

func succeeded(outcome string) bool { return slices.Contains(successes, outcome) }

// judge compares a verdict with the model's. The model succeeds only where it
// is safe to, so a success that it refuses is a breach of safety.
func (k *Checker) judge(c *Command, at moment) {
	want := k.model.execute(c, at)
	k.Counts["verdict: "+want]++
	switch {
	case c.Outcome != want && succeeded(c.Outcome):
		k.Fail(Safety, "%v got %s in block %d, and must get %s", c, c.Outcome, c.Executed, want)
	case c.Outcome != want:
		k.Fail(Verdicts, "%v got %s in block %d, and must get %s", c, c.Outcome, c.Executed, want)
	}
}

// A model is the authorization object with no indexes or sums: it
// counts a resource's reservations afresh each time.
type model struct {
	epochs     map[string]uint64
	claims     map[claim]bool
	byResource map[resource][]*reservation
	byReserve  map[*Command]*reservation
	changes    uint64
	protocol   uint32
	// lapses holds the last deadline for which a resource had a hold freed.
	lapses map[resource]int64
	powers map[int]int64
}

type resource struct{ policy, name string }

type claim struct {
	resource
	agent string
	epoch uint64
}

type reservation struct {
	*Command
	// deadline is 0 for one that is irrevocable.
	deadline              int64
	used, released, freed bool
}

func (r *reservation) late(at moment) bool {
	return r.freed || r.deadline != 0 && at.agreed >= r.deadline
}

// free frees a resource's holds with the oldest deadline, if the horizon has
// reached that.
func (m *model) free(key resource, horizon int64) bool {
	var due []*reservation
	for _, r := range m.byResource[key] {
		if !r.used && !r.released && !r.freed && r.deadline != 0 && r.deadline <= horizon {
			due, horizon = append(due, r), r.deadline
		}
	}
	for _, r := range due {
		r.freed, m.lapses[key] = r.deadline == horizon, horizon
	}
	return len(due) > 0
}

// sweep ends a block.
func (m *model) sweep(horizon int64) {
	for key := range m.byResource {
		for freed := true; freed; {
			freed = m.free(key, horizon)
		}
	}
}

func (m *model) taken(key resource) (units uint64) {
	for _, r := range m.byResource[key] {
		if !r.released && !r.freed {
			units += r.Amount
		}
	}
	return units
}

func newModel(powers map[int]int64) model {
	return model{
		protocol: 2, lapses: map[resource]int64{},
		epochs: map[string]uint64{}, claims: map[claim]bool{}, powers: maps.Clone(powers),
		byResource: map[resource][]*reservation{}, byReserve: map[*Command]*reservation{},
	}
}

func (m *model) execute(c *Command, at moment) string {
	switch c.Kind {
	case Reserve:
		return m.reserve(c, at)
	case Use, Release:
		return m.byReserve[c.Target].settle(c.Agent, c.Kind, at)
	case Claim:
		made := claim{resource{c.Policy, c.Resource}, c.Agent, c.Number}
		if m.claims[made] {
			return "duplicate"
		}
		m.claims[made] = true
		return "claimed"
	case Publish:
		if refusal := outOfTurn(c.Number, m.epochs[c.Policy]); refusal != "" {
			return refusal
		}
		m.epochs[c.Policy]++
		return "published"
	default:
		if refusal := outOfTurn(c.Number, m.changes); refusal != "" {
			return refusal
		}
		m.changes++
		if m.powers[c.Validator] = c.Power; c.Power == 0 {
			delete(m.powers, c.Validator)
		}
		return "governed"
	}
}

func outOfTurn(number, current uint64) string {
	switch {
	case number <= current:
		return "conflict"
	case number > current+1:
		return "invalid_change"
	}
	return ""
}

func (m *model) reserve(c *Command, at moment) string {
	key := resource{c.Policy, c.Resource}
	var own *reservation
	for _, r := range m.byResource[key] {
		if c.oneShot() && r.Agent == c.Agent && (r.used || !r.released && !r.late(at)) {
			own = r
		}
	}
	switch {
	case own != nil && !c.WithUse:
		return "duplicate"
	case c.Number != m.epochs[c.Policy]:
		return "stale_witness"
	case own != nil:
		return own.settle(c.Agent, Use, at)
	case c.Amount > c.Ceiling:
		return "exhausted"
	}
	for m.taken(key)+c.Amount > c.Ceiling {
		switch {
		case m.free(key, at.horizon):
		case c.oneShot():
			return "conflict"
		default:
			return "exhausted"
		}
	}
	r := &reservation{Command: c, used: c.WithUse}
	if c.HoldMs > 0 {
		r.deadline = max(at.start, m.lapses[key]) + int64(c.HoldMs)
	}
	m.byResource[key], m.byReserve[c] = append(m.byResource[key], r), r
	if r.used {
		return "used"
	}
	return "reserved"
}

func (r *reservation) settle(agent string, how Kind, at moment) string {
	switch {
	case r == nil || r.Agent != agent:
		return "no_reservation"
	case r.used:
		return "already_used"
	case r.released && how == Release:
		return "duplicate"
	case r.released:
		return "no_reservation"
	case r.late(at):
		return "expired"
	case how == Use:
		r.used = true
		return "used"
	case r.HoldMs == 0:
		return "irrevocable"
	}
	r.released = true
	return "released"
}
