package sim

import (
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// untilRefused offers a node new commands until it refuses one, and says how.
func (w *world) untilRefused(i int, next func() *command) checker.Answer {
	for {
		if answer := w.offer(next(), i); answer != checker.Admitted {
			return answer
		}
	}
}

// fillPools fills each correct validator's pool with rivals of what the others
// hold, and gossips none of it. Whatever one publishes, the rest then hold.
func (p *policy) fillPools() {
	names, full := []string{p.fresh().name, p.fresh().name}, true
	// Reserves alone take many more signatures to fill a pool.
	reservesOnly := len(p.net.Nodes) == 4 && p.params.Share < 2*config.UpdatePlaces && p.chance(15)
	for _, i := range p.nodes(p.active) {
		for places := config.UpdatePlaces; places <= p.params.Share && !reservesOnly; places += config.UpdatePlaces {
			if places == config.UpdatePlaces && p.chance(30) {
				p.offer(p.update(p.current()+1), i)
			} else {
				p.offer(p.ballast(), i)
			}
		}
		answer := p.untilRefused(i, func() *command { return p.reserve(pick(p.world, names...)) })
		full = full && answer == checker.Busy
	}
	p.count(fullPools, full && p.check.PoolsDisjoint())
}

// flood has all owners but the last take what room they can on one node, by
// updates and registrations or by rivals for one resource. Then come those whom
// that must not shut out.
func (p *policy) flood() {
	holder := p.take(p.current(), quietAgent, p.crowded.name, 1, false)
	p.await(holder)
	i, last := p.voters()[0], len(p.policies)-1
	if p.chance(70) {
		p.play(heavyFlood, i)
		for _, loud := range p.policies[:last] {
			p.untilRefused(i, func() *command { return loud.update(loud.current() + 1) })
		}
		for _, at := range p.rng.Perm(last) {
			for range 3 {
				p.offer(p.policies[at].ballast(), i)
			}
		}
		for range 20 {
			loud := p.policies[p.rng.IntN(last)]
			p.offer(loud.take(loud.current(), pick(p.world, flooders...), loud.crowded.name, 1, false), i)
		}
	} else {
		p.play(rivalFlood, i)
		for _, agent := range flooders {
			p.untilRefused(i, func() *command { return p.take(p.current(), agent, p.crowded.name, 1, false) })
		}
	}
	quiet := p.policies[last]
	comers := []*command{p.take(p.current(), quietAgent, p.crowded.name, 1, false), holder.settle(checker.Use, quietAgent), quiet.update(quiet.current() + 1)}
	for _, c := range append(comers, p.changes()...) {
		c.side = victim
		p.offer(c, i)
		p.broadcast(c, 0)
	}
}

// crowdLobby has one agent send a node more early commands than it need keep.
func (p *policy) crowdLobby() {
	i, epoch := p.voters()[0], p.current()+pick[uint64](p.world, 1, 3)
	for range 34 {
		p.offer(p.take(epoch, agents[0], p.crowded.name, 1, false), i)
	}
	p.offer(p.take(epoch, agents[1], p.crowded.name, 1, false), i)
}
