package checker

import (
	"maps"
	"slices"
)

var (
	successes = []string{"reserved", "used", "released", "claimed", "published", "governed"}
	refusals  = []string{"conflict", "exhausted", "duplicate", "stale_witness", "already_used", "no_reservation", "expired", "irrevocable", "invalid_change", "unauthorized"}
)

func succeeded(outcome string) bool { return slices.Contains(successes, outcome) }

// Deadline records when the chain says that a new reservation's hold ends.
func (k *Checker) Deadline(c *Command, ms int64) {
	c.DeadlineMs = ms
	if r := k.model.byReserve[c]; r != nil && r.deadline != ms {
		k.Fail(Verdicts, "%v has its deadline at %d, and must have it at %d", c, ms, r.deadline)
	}
}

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
	terms
	claims     map[claim]*Command
	byResource map[resource][]*reservation
	byReserve  map[*Command]*reservation
	// lapses holds the last deadline for which a resource had a hold freed.
	lapses map[resource]int64
	powers map[int]int64
}

// The terms are what the owners and the admins have laid down.
type terms struct {
	epochs    map[string]uint64
	suspended map[string]bool
	changes   uint64
	protocol  uint32
	// upgradeAt is the height at which protocol 2 is to start, or 0.
	upgradeAt int64
}

func (t terms) clone() terms {
	t.epochs, t.suspended = maps.Clone(t.epochs), maps.Clone(t.suspended)
	return t
}

// end brings a scheduled protocol into force for the block after a height.
func (t *terms) end(height int64) {
	if t.upgradeAt != 0 && t.upgradeAt <= height+1 {
		t.protocol, t.upgradeAt = 2, 0
	}
}

type resource struct{ policy, name string }

type claim struct {
	resource
	agent string
	epoch uint64
}

func claimOf(c *Command) claim { return claim{resource{c.Policy, c.Resource}, c.Agent, c.Number} }

type reservation struct {
	*Command
	// settler is the command that used or released it.
	settler *Command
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

func newModel(s Setting) model {
	return model{
		terms:  terms{epochs: map[string]uint64{}, suspended: map[string]bool{}, protocol: s.Protocol},
		claims: map[claim]*Command{}, powers: maps.Clone(s.Founders), lapses: map[resource]int64{},
		byResource: map[resource][]*reservation{}, byReserve: map[*Command]*reservation{},
	}
}

func (m *model) execute(c *Command, at moment) string {
	switch c.Kind {
	case Reserve:
		return m.reserve(c, at)
	case Use, Release:
		return m.byReserve[c.Target].settle(c, c.Kind, at)
	case Claim:
		switch {
		case m.suspended[c.Policy]:
			return "unauthorized"
		case m.claims[claimOf(c)] != nil:
			return "duplicate"
		}
		m.claims[claimOf(c)] = c
		return "claimed"
	case Register, Publish:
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
		switch {
		case c.Policy != "":
			m.suspended[c.Policy] = c.Suspend
		case c.UpgradeAt != 0:
			m.upgradeAt = c.UpgradeAt
		case c.Power == 0:
			delete(m.powers, c.Validator)
		default:
			m.powers[c.Validator] = c.Power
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
		return own.settle(c, Use, at)
	case m.suspended[c.Policy]:
		return "unauthorized"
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
		r.settler = c
		return "used"
	}
	return "reserved"
}

func (r *reservation) settle(c *Command, how Kind, at moment) string {
	switch {
	case r == nil || r.Agent != c.Agent:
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
		r.used, r.settler = true, c
		return "used"
	case r.HoldMs == 0:
		return "irrevocable"
	}
	r.released, r.settler = true, c
	return "released"
}
