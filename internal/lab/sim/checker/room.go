package checker

import "slices"

const (
	// heavy is how many places an owner's or admin's command takes.
	heavy = 64
	// maxRegistrations is how many a validator admits at once.
	maxRegistrations = 8
)

// The lanes.
const (
	commonLane    = "common"
	newcomersLane = "newcomers"
	usesLane      = "uses and releases"
	updatesLane   = "updates"
	adminsLane    = "the admins"
)

// Limits are those of the chain, and of each correct validator.
type Limits struct{ Share, ResourceShare, PerAgent, PerPolicy int }

// defaultLimits are those for which the Room guarantee is stated.
var defaultLimits = Limits{Share: 2048, ResourceShare: 256, PerAgent: 64, PerPolicy: 1536}

// A room is the table of lanes in docs/protocol.md. It keeps no counts: it goes
// through a node's seats afresh for each command.
type room struct {
	Limits
	// lanes are in order of preference.
	lanes map[Kind][]*lane
}

type lane struct {
	name              string
	places, keyPlaces int
	// percents are for an owner, a policy and an agent.
	percents []int
}

// A seat is a command in one of some lanes. After a restart it may be any.
type seat struct {
	*Command
	lanes []*lane
}

func newRoom(l Limits) room {
	newcomers := &lane{newcomersLane, l.Share / 8, l.ResourceShare / 8, []int{33, 50, 0}}
	uses := &lane{usesLane, l.Share / 16, l.ResourceShare / 8, []int{33, 50, 25}}
	common := &lane{commonLane, l.Share - newcomers.places - uses.places, l.ResourceShare - 2*(l.ResourceShare/8), []int{88, 88, 88}}
	r := room{l, map[Kind][]*lane{
		Reserve: {common, newcomers}, Claim: {common, newcomers}, Use: {common, uses}, Release: {common, uses}, Charge: {common, uses},
		Register: {common}, Publish: {common}, Govern: {common},
	}}
	if l.Share >= 128 {
		updates := &lane{updatesLane, max(l.Share/6/heavy, 1) * heavy, heavy, []int{0}}
		r.lanes[Publish], r.lanes[Govern] = []*lane{updates, common}, []*lane{updates, common}
		common.places -= updates.places
	}
	if l.Share >= 256 {
		r.lanes[Govern] = []*lane{{adminsLane, heavy, heavy, nil}, common}
		common.places -= heavy
	}
	return r
}

func (c *Command) places() int {
	if c.Agent == "" {
		return heavy
	}
	return 1
}

func (c *Command) settles() bool { return c.Target != nil }
func (c *Command) asks() bool    { return c.Kind == Reserve || c.Kind == Claim }

// parties says how many of owner, policy and agent a command has.
func (c *Command) parties() int {
	switch c.Kind {
	case Register, Govern:
		return 1
	case Publish:
		return 2
	}
	return 3
}

// kinship says how many of those two commands have in common.
func kinship(a, b *Command) int {
	switch {
	case a.Owner != b.Owner:
		return 0
	case a.Policy != b.Policy:
		return 1
	case a.Agent != b.Agent:
		return min(2, a.parties(), b.parties())
	}
	return min(a.parties(), b.parties())
}

// places sums those of the seats that pass a test.
func places(seats []seat, counts func(seat) bool) (sum int) {
	for _, s := range seats {
		if counts(s) {
			sum += s.places()
		}
	}
	return sum
}

// crowd returns the most places that are taken on one of c's exclusive keys.
func crowd(seats []seat, c *Command) int {
	if c.Agent == "" {
		onPolicy := places(seats, func(s seat) bool { return c.rulesPolicy() && s.rulesPolicy() && s.Policy == c.Policy })
		return max(onPolicy, places(seats, func(s seat) bool { return s.Kind == c.Kind && (c.Kind == Govern || s.Policy == c.Policy) }))
	}
	most := 0
	for _, name := range c.resources() {
		most = max(most, places(seats, func(s seat) bool {
			return s.Agent != "" && s.Policy == c.Policy && (s.Kind == Claim) == (c.Kind == Claim) && slices.Contains(s.resources(), name)
		}))
	}
	return most
}

// withinLimits checks the shares and the fixed limits.
func (r room) withinLimits(seats []seat, c *Command) bool {
	under := func(limit int, counts func(seat) bool) bool { return places(seats, counts)/c.places() < limit }
	switch {
	case places(seats, func(seat) bool { return true })+c.places() > r.Share || crowd(seats, c)+c.places() > r.ResourceShare:
		return false
	case c.Kind == Register:
		return under(maxRegistrations, func(s seat) bool { return s.Kind == Register })
	case c.Kind == Publish:
		return under(min(max(r.ResourceShare/heavy-1, 1), 4), func(s seat) bool { return s.Kind == Publish && s.Policy == c.Policy })
	case c.settles():
		return under(r.PerAgent, func(s seat) bool { return s.settles() && s.Agent == c.Agent })
	case c.asks():
		return under(r.PerAgent, func(s seat) bool { return s.asks() && s.Agent == c.Agent }) &&
			under(r.PerPolicy, func(s seat) bool { return s.asks() && s.Policy == c.Policy })
	}
	return true
}

func (l *lane) fits(all []seat, c *Command) bool {
	if l.name == newcomersLane && places(all, func(s seat) bool { return kinship(s.Command, c) == 3 }) > 0 {
		return false
	}
	seats := slices.DeleteFunc(slices.Clone(all), func(s seat) bool { return !slices.Contains(s.lanes, l) })
	if len(seats) == 0 {
		return true
	}
	if rivals := crowd(seats, c); rivals > 0 && rivals+c.places() > l.keyPlaces {
		return false
	}
	kin := func(degree int) int {
		return places(seats, func(s seat) bool { return kinship(s.Command, c) >= degree })
	}
	part, fits := l.places, kin(0)+c.places() <= l.places
	for degree, percent := range l.percents[:min(len(l.percents), c.parties())] {
		left := part - kin(degree) + kin(degree+1)
		part = max(left*percent/100, min(left, c.places()))
		fits = fits && kin(degree+1)+c.places() <= part
	}
	return fits
}

// lane returns the first lane that is sure to have room for a command, or nil.
func (r room) lane(seats []seat, c *Command) *lane {
	i := slices.IndexFunc(r.lanes[c.Kind], func(l *lane) bool { return l.fits(seats, c) })
	if i < 0 || !r.withinLimits(seats, c) {
		return nil
	}
	return r.lanes[c.Kind][i]
}

func (r room) anySeat(c *Command) seat { return seat{c, r.lanes[c.Kind]} }

// seat places an admitted command, and reports whether it can have had room.
func (r room) seat(seats []seat, c *Command) (s seat, fits bool) {
	l, sure := r.lane(seats, c), !slices.ContainsFunc(seats, func(s seat) bool { return len(s.lanes) > 1 })
	if l == r.lanes[c.Kind][0] || l != nil && sure {
		return seat{c, []*lane{l}}, true
	}
	return r.anySeat(c), !sure && r.withinLimits(seats, c)
}

// The Room guarantee is checked beside at most so many owners and agents.
const fewOwners, fewAgents = 4, 24

// checkRoom checks the guarantee itself, which knows nothing of lanes. It is for
// the first command of its kind from an agent, an owner or the admins.
func (k *Checker) checkRoom(d *desk, c *Command, answer Answer) {
	if k.Limits != defaultLimits || c.Kind == Register || answer != Admitted && answer != Busy || k.past(d.height).barred(c) {
		return
	}
	type member struct{ policy, agent string }
	owners, agents, uses := map[string]bool{}, map[member]bool{}, 0
	for _, s := range d.seats {
		switch {
		case s.Command == c:
			continue
		case c.Agent != "" && s.Agent == c.Agent && s.settles() == c.settles(), c.asks() && kinship(s.Command, c) == 3, c.Agent == "" && s.Kind == c.Kind && s.Owner == c.Owner:
			return
		case s.settles():
			uses++
		}
		owners[s.Owner], agents[member{s.Policy, s.Agent}] = true, true
	}
	if delete(owners, ""); len(owners) > fewOwners || len(agents) > fewAgents || uses > fewAgents/2 {
		return
	}
	k.count(roomFormat+string(c.Kind), c.Kind != Claim && c.Kind != Release && c.Kind != Charge && !k.room.lanes[Register][0].fits(d.seats, c))
	if answer == Busy {
		k.Fail(Room, "node %d refused %v as busy, beside %d owners", d.node, c, len(owners))
	}
}
