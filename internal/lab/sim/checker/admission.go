package checker

import (
	"slices"
	"time"
)

// An Answer is what a node says to a command that it was offered.
type Answer string

// The answers.
const (
	Admitted Answer = "admitted"
	// AlreadyDecided is for a command that has its verdict.
	AlreadyDecided Answer = "already decided"
	Busy           Answer = "busy"
	// Doomed is a refusal that names a fact, and Refused one that names none.
	Doomed  Answer = "doomed"
	Refused Answer = "refused"
	// Kept is a refusal that keeps the command's place.
	Kept Answer = "kept"
)

var answers = []Answer{Admitted, AlreadyDecided, Busy, Doomed, Refused, Kept}

// An early command is sure of its place within these bounds.
const (
	lobbyPlaces, lobbyPerSigner = 256, 32
	lobbyTime, lobbyBlocks      = 10 * time.Second, 2
)

// A desk is what a correct node should have on hand.
type desk struct {
	clock
	node     int
	height   int64
	lastVote time.Duration
	checking []*Offer
	lobby    []*guest
	// seats are the commands that take its room.
	seats []seat
}

func (k *Checker) desk(node int) *desk {
	if k.desks[node] == nil {
		k.desks[node] = &desk{node: node}
	}
	return k.desks[node]
}

// An Offer is a command that a node has read. It has arrived at that time, unless
// the node has a reason to refuse it.
type Offer struct {
	*Command
	instant
	desk *desk
	// reported is set if the node voted before it answered.
	reported bool
}

type guest struct {
	*Command
	receipt
	// since is by the node's clock.
	since  time.Duration
	blocks int
	// unsure marks one that the node was free not to keep.
	unsure bool
}

// Offered records that a correct node has read a command.
func (k *Checker) Offered(node int, c *Command, at time.Duration) *Offer {
	d := k.desk(node)
	o := &Offer{Command: c, instant: d.read(at), desk: d}
	d.checking = append(d.checking, o)
	return o
}

// Answered judges the end of an offer's check.
func (k *Checker) Answered(o *Offer, answer Answer, at time.Duration) {
	c, d := o.Command, o.desk
	k.count(checkedOutOfOrder, d.checking[0] != o)
	d.checking = slices.DeleteFunc(d.checking, func(other *Offer) bool { return other == o })
	k.Counts["answer: "+string(answer)]++
	c.checkedLate = c.checkedLate || o.reported
	c.doomed = c.doomed || answer == Doomed
	r := receipt{instant: o.instant, written: at, offered: true}
	switch justified := k.justified(d, c, answer); {
	case !justified:
		k.Fail(Refusals, "node %d, at height %d, has no reason to answer %q to %v", d.node, d.height, answer, c)
		if answer == Admitted {
			k.admit(d, c, r)
		}
	case answer == Admitted:
		k.admit(d, c, r)
	case answer == AlreadyDecided:
		c.receive(d.node, receipt{instant: o.instant})
	case answer == Kept:
		k.keep(d, c, r)
	case answer == Busy && k.past(d.height).barred(c):
		k.keepBarred(d, c, r)
	}
	k.checkRoom(d, c, answer)
}

// holds reports whether a command is in a node's pool or waiting list.
func (k *Checker) holds(d *desk, c *Command) bool {
	p := k.past(d.height)
	return p.published(c) && !p.decided(c) || slices.ContainsFunc(d.seats, func(s seat) bool { return s.Command == c })
}

// justified reports whether a node that stands where it does may give an answer.
func (k *Checker) justified(d *desk, c *Command, answer Answer) bool {
	p := k.past(d.height)
	switch {
	case p.decided(c):
		return answer == AlreadyDecided
	case k.holds(d, c):
		return answer == Admitted
	}
	switch answer {
	case Admitted:
		return !p.early(c) && !p.baseless(c) && !p.barred(c)
	case Busy:
		return p.barred(c) || k.room.lane(d.seats, c) == nil
	case Doomed:
		return p.doomed(c)
	case Kept:
		return p.early(c)
	case Refused:
		full := p.early(c) && d.lobbyFull(c)
		k.count(lobbyFull, full)
		return p.baseless(c) || full
	}
	return false
}

func (d *desk) lobbyFull(c *Command) bool {
	own := 0
	for _, g := range d.lobby {
		if g.Command == c {
			return false
		}
		if g.signer() == c.signer() {
			own++
		}
	}
	return len(d.lobby) >= lobbyPlaces || own >= lobbyPerSigner
}

func (k *Checker) admit(d *desk, c *Command, r receipt) {
	c.receive(d.node, r)
	if k.holds(d, c) {
		return
	}
	s, fits := k.room.seat(d.seats, c)
	if !fits {
		k.Fail(Room, "node %d has no room for %v, and admitted it", d.node, c)
	} else if len(s.lanes) == 1 {
		k.Counts["lane: "+s.lanes[0].name]++
	}
	d.seats = append(d.seats, s)
}

func (k *Checker) keep(d *desk, c *Command, r receipt) {
	c.see(d.node, r.instant)
	k.count(keptWhileBehind, d.height+1 < k.height() && !k.past(k.height()-1).early(c))
	if i := slices.IndexFunc(d.lobby, func(g *guest) bool { return g.Command == c }); i < 0 {
		r.stranger = c.Target != nil && !k.holds(d, c.Target)
		d.lobby = append(d.lobby, &guest{Command: c, receipt: r, since: r.written + d.skew})
	} else if r.at < d.lobby[i].at {
		d.lobby[i].instant = r.instant
	}
}

// keepBarred is for a command of a suspended policy. A node that holds the change
// which restores the policy keeps its place, and one that has only seen it may.
func (k *Checker) keepBarred(d *desk, c *Command, r receipt) {
	p, held := k.past(d.height), false
	restores := slices.DeleteFunc(slices.Clone(k.commands), func(g *Command) bool { return !p.restores(g, c.Policy) })
	for _, g := range restores {
		held = held || k.holds(d, g)
	}
	if len(restores) == 0 {
		return
	}
	again := slices.ContainsFunc(d.lobby, func(g *guest) bool { return g.Command == c })
	sure := held && !again && !d.lobbyFull(c) && k.room.lane(d.seats, c) != nil
	c.see(d.node, r.instant)
	d.lobby = append(d.lobby, &guest{Command: c, receipt: r, since: r.written + d.skew, unsure: !sure})
}

// Committed records that a correct node has committed its next block, after
// which it has these unpublished commands.
func (k *Checker) Committed(node int, unpublished [][]byte, at time.Duration) {
	d := k.desk(node)
	d.height++
	if d.astray && d.skew <= k.Epsilon {
		d.astray, d.recovered = false, true
	}
	p := k.past(d.height)
	d.seats = slices.DeleteFunc(d.seats, func(s seat) bool { return p.decided(s.Command) || p.published(s.Command) && s.Publisher != node })
	for _, c := range k.blocks[d.height-1].published {
		if c.Publisher == node && !slices.ContainsFunc(d.seats, func(s seat) bool { return s.Command == c }) {
			d.seats = append(d.seats, k.room.anySeat(c))
		}
	}
	d.lobby = slices.DeleteFunc(d.lobby, func(g *guest) bool {
		if g.blocks++; !p.early(g.Command) {
			g.written = at
			admitted := k.holds(d, g.Command) || slices.Contains(k.named(unpublished), g.Command)
			// One that is busy waits on, unless it was found doomed first.
			if admitted || p.decided(g.Command) || !k.justified(d, g.Command, Busy) {
				k.release(d, g, admitted, at)
				return true
			}
			g.unsure = g.unsure || p.doomed(g.Command)
		}
		gone := g.blocks >= lobbyBlocks && (at+d.skew-g.since).Abs() > lobbyTime
		k.count(lobbyTimeout, gone)
		return gone
	})
}

// release judges what became of a command that is no longer early.
func (k *Checker) release(d *desk, g *guest, admitted bool, at time.Duration) {
	c := g.Command
	if admitted {
		if g.unsure {
			g.instant = d.read(at)
		}
		c.ripe = max(c.ripe, d.height)
		k.count(keptForBlocks, g.blocks > 1)
		k.admit(d, c, g.receipt)
	} else if !g.unsure && !slices.ContainsFunc([]Answer{AlreadyDecided, Busy, Doomed, Refused}, func(a Answer) bool { return k.justified(d, c, a) }) {
		k.Fail(Refusals, "node %d kept the place of %v, and did not admit it after block %d", d.node, c, d.height)
	}
}

// Opened records that a node starts from its state at a height, with these
// unpublished commands. Published commands whose arrival it has lost arrive now.
func (k *Checker) Opened(node int, height int64, unpublished [][]byte, at time.Duration) {
	d, p, pool := k.desk(node), k.past(height), k.named(unpublished)
	d.height, d.checking, d.lobby, d.seats = height, nil, nil, nil
	for _, c := range k.commands {
		_, received := c.received(node)
		switch waits := p.published(c) && !p.decided(c); {
		case slices.Contains(pool, c) || waits && c.Publisher == node:
			d.seats = append(d.seats, k.room.anySeat(c))
		case c.Direct && c.Executed == height+1:
			// It crashed while it committed that block, which it replays before all else.
		case received && !p.published(c):
			k.Fail(Refusals, "node %d had admitted %v, and lacks it after a restart", node, c)
		}
		if p.published(c) && !received {
			c.receive(node, receipt{instant: d.read(at), written: at})
		}
	}
}

func (k *Checker) named(txs [][]byte) (commands []*Command) {
	for _, tx := range txs {
		commands = append(commands, k.byTx[string(tx)])
	}
	return commands
}
