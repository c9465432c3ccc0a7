package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// scene starts something that agents, an owner or the admin do. Its commands
// either all arrive now, or go on arriving while consensus runs.
func (w *world) scene() {
	p := w.policies[0]
	if w.chance(25) {
		p = pick(w, w.policies...)
	}
	switch {
	case len(w.policies) > 2 && !w.flooded && w.chance(8):
		w.flooded = true
		w.policies[0].flood()
	case w.chance(1):
		p.crowdLobby()
	case p.team != nil && w.chance(22):
		pick(w, p.siblings, p.billing, p.billing)()
	default:
		pick(w, p.race, p.race, p.cycle, p.cycle, p.cycle, p.queue, p.settlements, p.settlements, p.settlements,
			p.revision, p.screen, p.claims, p.governance, p.governance, p.freshEpoch, p.deadline)()
	}
	if w.chance(60) {
		w.drain()
	}
}

// apart is a gap that clocks cannot blur.
func (w *world) apart() time.Duration { return w.epsilon + time.Millisecond }

// contest sends commands to all in one order, which jitter may blur. The
// dishonest want the first to lose and the last to win.
func (w *world) contest(commands ...*command) {
	commands[len(commands)-1].side, commands[0].side = favourite, victim
	commands[0].costly = w.chance(15)
	gap, jitter := pick(w, 20*time.Microsecond, time.Millisecond, w.apart()), pick(w, 0, 0, 2*time.Millisecond)
	for _, i := range w.nodes(w.correct) {
		distance := w.upTo(500 * time.Microsecond)
		for place, c := range commands {
			w.post(c, i, distance+time.Duration(place)*gap+w.upTo(jitter))
		}
	}
}

func (p *policy) race() {
	name := p.anyResource().name
	racers := []*command{p.reserve(name), p.reserve(name)}
	if p.chance(40) {
		racers = append(racers, p.reserve(name))
	}
	p.contest(racers...)
}

// cycle has every correct node receive a before b, and a decoy before both or
// after both. With reports of b, decoy, a, each of the three then has a majority
// over the next. A decoy that only some get is instead a reason to hold a.
func (p *policy) cycle() {
	name := p.anyResource().name
	a, b := p.reserve(name), p.reserve(name)
	a.side, b.side = victim, favourite
	var decoy *command
	if p.chance(50) {
		decoy = p.reserve(name)
		p.count(rivalCycle, len(p.faulty) > 0)
	} else {
		decoy = p.claim(name)
		p.count(unrelatedCycle, len(p.faulty) > 0)
	}
	gap, withheld := pick(p.world, 20*time.Microsecond, p.apart()), p.chance(25)
	for place, i := range p.nodes(p.correct) {
		p.post(a, i, gap)
		p.post(b, i, 2*gap)
		if place%2 == 0 {
			p.post(decoy, i, 0)
		} else if !withheld {
			p.post(decoy, i, 3*gap)
		}
	}
}

// queue asks for one unit more than a resource has, at intervals.
func (p *policy) queue() {
	r := p.quota
	if p.queued {
		r = p.fresh()
	}
	p.queued = true
	for place := range r.ceiling + 1 {
		c := p.reserveAt(p.current(), r.name, 1)
		if c.side = victim; place == r.ceiling {
			c.side = favourite
		}
		p.broadcast(c, time.Duration(place)*p.apart())
	}
}

// settlements races uses and releases of one reservation, and a new reserve.
func (p *policy) settlements() {
	made := p.reservations()
	if len(made) == 0 {
		p.race()
		return
	}
	target := pick(p.world, made[max(0, len(made)-3):]...)
	var racers []*command
	for range 2 {
		racers = append(racers, target.settle(pick(p.world, checker.Use, checker.Release), target.Agent))
	}
	if p.chance(40) {
		racers = slices.Insert(racers, p.rng.IntN(3), target.policy.reserve(target.Resource))
	}
	p.contest(racers...)
}

// revision races a policy update with reserves, a claim and a use.
func (p *policy) revision() {
	name, next := p.anyResource().name, p.current()+1
	racers := []*command{p.update(next), p.reserve(name), p.claim(name)}
	if made := p.reservations(); len(made) > 0 {
		target := pick(p.world, made...)
		racers = append(racers, target.settle(checker.Use, target.Agent))
	}
	if p.chance(40) {
		racers = append(racers, p.update(next+1), p.reserveAt(next, name, 1))
	}
	p.rng.Shuffle(len(racers), func(i, j int) { racers[i], racers[j] = racers[j], racers[i] })
	p.contest(racers...)
}

// screen sends an update after two reserves that are not each other's rivals. A
// report gives only the second as what the update is behind.
func (p *policy) screen() {
	p.contest(p.reserve(p.fresh().name), p.reserve(p.fresh().name), p.update(p.current()+1))
	p.drain()
}

func (p *policy) claims() {
	name := p.anyResource().name
	p.contest(p.claim(name), p.claim(name), p.reserve(name))
}

// await runs a few heights, until a command has its verdict. Some nodes are then
// often a block behind.
func (w *world) await(c *command) {
	w.broadcast(c, 0)
	w.drain()
	w.awaited = c
	for tries := 0; tries < 4 && c.Executed == 0; tries++ {
		w.height()
	}
}

// freshEpoch races two reserves on an epoch that nodes which are behind lack when
// the first comes, and have when the second does.
func (p *policy) freshEpoch() {
	p.await(p.update(p.current() + 1))
	if p.chance(20) {
		p.height()
	}
	name := p.anyResource().name
	a, b := p.reserve(name), p.reserve(name)
	a.side, b.side = victim, favourite
	p.broadcast(a, 0)
	p.drain()
	p.heal()
	p.broadcast(b, pick(p.world, 20*time.Microsecond, p.apart()))
}

// deadline has a hold used in time, and then lets the deadline pass. A rival
// reserve reaches half of the nodes before the use, and the rest after the deadline.
func (p *policy) deadline() {
	hold := p.take(p.current(), agents[0], p.held.name, 1, false)
	use := hold.settle(checker.Use, hold.Agent)
	if use.side = victim; p.chance(15) {
		p.broadcast(use, time.Millisecond) // before there is a reservation
	}
	p.await(hold)
	left := time.UnixMilli(hold.DeadlineMs).Sub(p.net.Now)
	if !p.check.Open(hold.Command) || left < 0 || left > time.Minute {
		return
	}
	rival := p.take(p.current(), agents[1], p.held.name, 1, false)
	sent := pick(p.world, 0, max(0, left-p.apart()-time.Millisecond))
	for place, i := range p.nodes(p.correct) {
		p.post(use, i, sent+20*time.Microsecond)
		p.post(rival, i, []time.Duration{sent, left + time.Millisecond}[place%2])
	}
	p.pass(sent + time.Millisecond)
	p.heal()
}

// governance races the admins' changes, with each other and with reserves.
func (p *policy) governance() {
	racers := p.changes()
	if len(racers) > 0 && racers[0].Policy != "" {
		name := p.anyResource().name
		racers = append(racers, p.reserve(name), p.claim(name))
		p.rng.Shuffle(len(racers), func(i, j int) { racers[i], racers[j] = racers[j], racers[i] })
	}
	if len(racers) > 0 {
		p.contest(racers...)
	}
}

// changes returns rivals for the admins' next change. Each keeps the dishonest
// under a third.
func (p *policy) changes() (changes []*command) {
	switch old := p.check.Protocol(p.net.Height()) == 1; {
	case old && !p.check.Upgrading() && p.chance(60):
		return []*command{p.upgrade()}
	case p.check.Suspended(p.name) || p.chance(35):
		return []*command{p.suspension()}
	}
	for range 1 + p.rng.IntN(2) {
		i, power := p.rng.IntN(len(p.net.Nodes)), pick(p.world, 0, 1+p.rng.Int64N(20))
		if power > 0 && p.chance(40) {
			i = len(p.net.Nodes)
		}
		next := maps.Clone(p.check.Powers(p.net.Height() + 1))
		was := next[i]
		if next[i] = power; was == power || !p.tolerable(next) || len(next) > p.params.MaxValidators {
			continue
		}
		if i == len(p.net.Nodes) {
			p.net.AddNode(p.build)
			p.enlist(i)
		}
		g := &pb.Govern{Validators: []*pb.Validator{{PublicKey: p.net.Nodes[i].Key.PubKey().Bytes(), Power: power}}}
		changes = append(changes, p.govern(g, checker.Command{Validator: i, Power: power}))
	}
	return changes
}

func (w *world) upgrade() *command {
	at := w.net.Height() + w.rng.Int64N(6)
	return w.govern(&pb.Govern{Upgrade: &pb.Upgrade{Protocol: 2, Height: at}}, checker.Command{UpgradeAt: at})
}
