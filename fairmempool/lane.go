package fairmempool

import "strconv"

// A Lane is a part of a validator's share that is set aside for one kind of
// command, and divided among the parties that use it. Lanes are local to a
// pool, and play no part in consensus.
type Lane struct {
	Name string
	// Places is its size, and KeyPlaces how much of it may hold one key
	// exclusively. An empty lane takes one command of any weight.
	Places, KeyPlaces int
	// KeyMargin is the part of KeyPlaces that a Fresh command may not take. It is for
	// what other validators have admitted meanwhile: pools that filled up with
	// different rivals would each hold the others', and none could be direct.
	KeyMargin int
	// Percents says, for each of a command's Parties, how much that party may take
	// of the room that the others leave it. Below 100 a newcomer always finds some.
	// A party with nothing in the lane may take one command.
	Percents []int
	// Newcomers keeps the lane for commands whose last party has none in the pool.
	Newcomers bool
}

// laneUsage is how much of a lane is taken.
type laneUsage struct {
	total int
	// ordinary is keys without the Urgent commands.
	keys, ordinary, parties counts
}

func (u *laneUsage) add(c *Command, sign int) {
	u.total += sign * c.weight()
	if u.keys.addKeys(c, sign); !c.Urgent {
		u.ordinary.addKeys(c, sign)
	}
	for _, party := range c.Parties {
		u.parties.add(party, sign*c.weight())
	}
}

// room says why c does not fit a lane.
func (u *laneUsage) room(c *Command, lane *Lane) error {
	if u == nil || u.total == 0 {
		return nil
	}
	if u.total+c.weight() > lane.Places {
		return busyError("the validator's " + strconv.Itoa(lane.Places) + " places for " + lane.Name + " are full")
	}
	over := func(taken, limit int) bool { return taken > 0 && taken+c.weight() > limit }
	for _, key := range c.Exclusive {
		if over(u.keys[key], lane.KeyPlaces) {
			return busyError("the validator's " + strconv.Itoa(lane.KeyPlaces) + " places among rivals are full")
		}
		if limit := lane.KeyPlaces - lane.KeyMargin; c.Fresh && !c.Urgent && over(u.ordinary[key], limit) {
			return busyError("the validator's " + strconv.Itoa(limit) + " places among rivals from clients are full")
		}
	}
	allowed, taken := lane.Places, u.total
	for i, party := range c.Parties[:min(len(c.Parties), len(lane.Percents))] {
		own := u.parties[party]
		left := allowed - (taken - own)
		allowed, taken = max(left*lane.Percents[i]/100, min(left, c.weight())), own
		if own+c.weight() > allowed {
			return busyError("the fair part of the validator's room for " + party + " is full")
		}
	}
	return nil
}

// lane returns the first of a command's lanes that has room, or else the first
// with the reason that it has none. It is nil for a command without lanes.
func (u *usage) lane(c *Command) (_ *Lane, first error) {
	for _, lane := range c.Lanes {
		if lane.Newcomers && len(c.Parties) > 0 && u.present[c.Parties[len(c.Parties)-1]] > 0 {
			continue
		}
		err := u.lanes[lane].room(c, lane)
		if err == nil {
			return lane, nil
		}
		if first == nil {
			first = err
		}
	}
	if len(c.Lanes) == 0 {
		return nil, nil
	}
	return c.Lanes[0], first
}
