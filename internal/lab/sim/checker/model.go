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
func (k *Checker) judge(c *Command, nowMs int64) {
	want := k.model.execute(c, nowMs)
	k.Counts["verdict: "+want]++
	switch {
	case c.Outcome != want && succeeded(c.Outcome):
		k.Fail(Safety, "%v got %s in block %d, and must get %s", c, c.Outcome, c.Executed, want)
	case c.Outcome != want:
		k.Fail(Verdicts, "%v got %s in block %d, and must get %s", c, c.Outcome, c.Executed, want)
	}
}

// A model is the authorization object with no indexes, sums or sweeps: it
// counts a resource's reservations afresh each time.
type model struct {
	epochs     map[string]uint64
	claims     map[claim]bool
	byResource map[resource][]*reservation
	byReserve  map[*Command]*reservation
	changes    uint64
	powers     map[int]int64
}

type resource struct{ policy, name string }

type claim struct {
	resource
	agent string
	epoch uint64
}

type reservation struct {
	*Command
	madeMs         int64
	used, released bool
}

func (r *reservation) lapsed(nowMs int64) bool {
	return r.HoldMs > 0 && nowMs >= r.madeMs+int64(r.HoldMs)
}

func newModel(powers map[int]int64) model {
	return model{
		epochs: map[string]uint64{}, claims: map[claim]bool{}, powers: maps.Clone(powers),
		byResource: map[resource][]*reservation{}, byReserve: map[*Command]*reservation{},
	}
}

func (m *model) execute(c *Command, nowMs int64) string {
	switch c.Kind {
	case Reserve:
		return m.reserve(c, nowMs)
	case Use, Release:
		return m.byReserve[c.Target].settle(c.Agent, c.Kind, nowMs)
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

func (m *model) reserve(c *Command, nowMs int64) string {
	key, oneShot := resource{c.Policy, c.Resource}, c.Ceiling == 1 && c.Amount == 1
	var taken uint64
	var own *reservation
	for _, r := range m.byResource[key] {
		if r.used || !r.released && !r.lapsed(nowMs) {
			taken += r.Amount
			if oneShot && r.Agent == c.Agent {
				own = r
			}
		}
	}
	switch {
	case own != nil && !c.WithUse:
		return "duplicate"
	case c.Number != m.epochs[c.Policy]:
		return "stale_witness"
	case own != nil:
		return own.settle(c.Agent, Use, nowMs)
	case taken > 0 && oneShot:
		return "conflict"
	case taken+c.Amount > c.Ceiling:
		return "exhausted"
	}
	r := &reservation{Command: c, madeMs: nowMs, used: c.WithUse}
	m.byResource[key], m.byReserve[c] = append(m.byResource[key], r), r
	if r.used {
		return "used"
	}
	return "reserved"
}

func (r *reservation) settle(agent string, how Kind, nowMs int64) string {
	switch {
	case r == nil || r.Agent != agent:
		return "no_reservation"
	case r.used:
		return "already_used"
	case r.released && how == Release:
		return "duplicate"
	case r.released:
		return "no_reservation"
	case r.lapsed(nowMs):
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
