package checker

import (
	"maps"
	"slices"
)

var (
	successes = []string{"reserved", "used", "released", "claimed", "charged", "published", "governed"}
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
	claims       map[claim]*Command
	reservations []*reservation
	byReserve    map[*Command]*reservation
	// lapses holds the last deadline for which an account had a hold freed.
	lapses map[account]int64
	powers map[int]int64
	// gateways has the one that each policy's current epoch lists.
	gateways map[string]string
	// note counts a case that the schedules must cover.
	note func(name string, happened bool)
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
	// settler is the command that used or released it, and charger its use's charge.
	settler, charger *Command
	// deadline is 0 for one that is irrevocable.
	deadline       int64
	used, released bool
	// It took from accounts, and has lapsed in freedIn.
	accounts, freedIn, overageIn []account
	// gateway is to serve its use. single says that it is for one call, and no charge.
	gateway string
	single  bool
}

func (r *reservation) late(at moment) bool {
	return len(r.freedIn) > 0 || r.deadline != 0 && at.agreed >= r.deadline
}

// free frees an account's holds with the oldest deadline, if the horizon has
// reached that.
func (m *model) free(a account, horizon int64) bool {
	var due []*reservation
	for _, r := range m.reservations {
		if !r.used && !r.released && r.deadline != 0 && r.deadline <= horizon && slices.Contains(r.accounts, a) && !slices.Contains(r.freedIn, a) {
			due, horizon = append(due, r), r.deadline
		}
	}
	for _, r := range due {
		if m.lapses[a] = horizon; r.deadline == horizon {
			r.freedIn = append(r.freedIn, a)
		}
	}
	return len(due) > 0
}

// sweep ends a block.
func (m *model) sweep(horizon int64) {
	for _, r := range m.reservations {
		m.note(freedAbove, len(r.freedIn) > 0 && len(r.freedIn) < len(r.accounts))
		for _, a := range r.accounts {
			for freed := r.deadline != 0; freed; {
				freed = m.free(a, horizon)
			}
		}
	}
}

func newModel(s Setting, note func(string, bool)) model {
	return model{
		terms:  terms{epochs: map[string]uint64{}, suspended: map[string]bool{}, protocol: s.Protocol},
		claims: map[claim]*Command{}, powers: maps.Clone(s.Founders), lapses: map[account]int64{},
		byReserve: map[*Command]*reservation{}, gateways: map[string]string{}, note: note,
	}
}

func (m *model) execute(c *Command, at moment) string {
	switch c.Kind {
	case Reserve:
		return m.reserve(c, at)
	case Use, Release:
		r := m.byReserve[c.Target]
		outcome := r.settle(c, c.Kind, at)
		m.note(heldAcross, outcome == "used" && !slices.Equal(r.accounts, m.accounts(r.Command, at.agreed)))
		return outcome
	case Charge:
		return m.charge(c, at)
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
		m.gateways[c.Policy] = c.Gateway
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
	var own *reservation
	for _, r := range m.reservations {
		if c.oneShot() && r.Policy == c.Policy && r.Resource == c.Resource && r.Agent == c.Agent && (r.used || !r.released && !r.late(at)) {
			own = r
		}
	}
	switch {
	case own != nil && !c.WithUse:
		return "duplicate"
	case c.Number != m.epochs[c.Policy]:
		return "stale_witness"
	case c.Gateway != "" && c.Gateway != m.gateways[c.Policy]:
		return "unauthorized"
	case own != nil:
		if !own.used && c.Gateway != "" {
			own.gateway = c.Gateway
		}
		return own.settle(c, Use, at)
	case m.suspended[c.Policy]:
		return "unauthorized"
	case c.overCeiling():
		return "exhausted"
	}
	r := &reservation{Command: c, used: c.WithUse, accounts: m.accounts(c, at.agreed), gateway: c.Gateway, single: c.oneShot()}
	fits := true
	for level, a := range r.accounts {
		fits = m.fits(c, level, a, at.horizon) && fits
		if c.HoldMs > 0 {
			r.deadline = max(r.deadline, max(at.start, m.lapses[a])+int64(c.HoldMs))
		}
	}
	switch {
	case !fits && c.oneShot():
		return "conflict"
	case !fits:
		return "exhausted"
	}
	m.reservations, m.byReserve[c] = append(m.reservations, r), r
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
