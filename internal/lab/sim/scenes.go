package sim

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// scene starts something that agents, the owner or the admin do. Its commands
// either all arrive now, or go on arriving while consensus runs.
func (w *world) scene() {
	pick(w, w.race, w.race, w.cycle, w.cycle, w.cycle, w.queue, w.settlements, w.settlements, w.settlements, w.revision, w.claims, w.governance)()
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
	gap, jitter := pick(w, 20*time.Microsecond, time.Millisecond, w.apart()), pick(w, 0, 0, 2*time.Millisecond)
	for _, i := range w.nodes(w.correct) {
		distance := w.upTo(500 * time.Microsecond)
		for place, c := range commands {
			w.post(c, i, distance+time.Duration(place)*gap+w.upTo(jitter))
		}
	}
}

func (w *world) race() {
	name := w.anyResource().name
	racers := []*command{w.reserve(name), w.reserve(name)}
	if w.chance(40) {
		racers = append(racers, w.reserve(name))
	}
	w.contest(racers...)
}

// cycle has every correct node receive a before b, and a decoy before both or
// after both. With reports of b, decoy, a, each of the three then has a majority
// over the next. A decoy that only some get is instead a reason to hold a.
func (w *world) cycle() {
	name := w.anyResource().name
	a, b := w.reserve(name), w.reserve(name)
	a.side, b.side = victim, favourite
	var decoy *command
	if w.chance(50) {
		decoy = w.reserve(name)
		w.count(rivalCycle, len(w.faulty) > 0)
	} else {
		decoy = w.claim(name)
		w.count(unrelatedCycle, len(w.faulty) > 0)
	}
	gap, withheld := pick(w, 20*time.Microsecond, w.apart()), w.chance(25)
	for place, i := range w.nodes(w.correct) {
		w.post(a, i, gap)
		w.post(b, i, 2*gap)
		if place%2 == 0 {
			w.post(decoy, i, 0)
		} else if !withheld {
			w.post(decoy, i, 3*gap)
		}
	}
}

// queue asks for one unit more than a resource has, at intervals.
func (w *world) queue() {
	r := w.resources[0]
	if w.queued {
		r = w.fresh()
	}
	w.queued = true
	for place := range r.ceiling + 1 {
		c := w.reserveAt(w.current(), r.name, 1)
		if c.side = victim; place == r.ceiling {
			c.side = favourite
		}
		for _, i := range w.nodes(w.correct) {
			w.post(c, i, time.Duration(place)*w.apart())
		}
	}
}

// settlements races uses and releases of one reservation, and a new reserve.
func (w *world) settlements() {
	made := w.reservations()
	if len(made) == 0 {
		w.race()
		return
	}
	target := pick(w, made[max(0, len(made)-3):]...)
	var racers []*command
	for range 2 {
		racers = append(racers, w.settle(pick(w, checker.Use, checker.Release), target.Agent, target))
	}
	if w.chance(40) {
		racers = slices.Insert(racers, w.rng.IntN(3), w.reserve(target.Resource))
	}
	w.contest(racers...)
}

// revision races a policy update with reserves, a claim and a use.
func (w *world) revision() {
	name, next := w.anyResource().name, w.current()+1
	racers := []*command{w.update(next), w.reserve(name), w.claim(name)}
	if made := w.reservations(); len(made) > 0 {
		target := pick(w, made...)
		racers = append(racers, w.settle(checker.Use, target.Agent, target))
	}
	if w.chance(40) {
		racers = append(racers, w.update(next+1), w.reserveAt(next, name, 1))
	}
	w.rng.Shuffle(len(racers), func(i, j int) { racers[i], racers[j] = racers[j], racers[i] })
	w.contest(racers...)
}

func (w *world) claims() {
	name := w.anyResource().name
	w.contest(w.claim(name), w.claim(name), w.reserve(name))
}

// governance races changes to the validators, each of which keeps the dishonest
// under a third.
func (w *world) governance() {
	var changes []*command
	for range 1 + w.rng.IntN(2) {
		i, power := w.rng.IntN(len(w.net.Nodes)), pick(w, 0, 1+w.rng.Int64N(20))
		if power > 0 && w.chance(40) {
			i = len(w.net.Nodes)
		}
		next := maps.Clone(w.check.Powers(w.net.Height() + 1))
		was := next[i]
		if next[i] = power; was == power || !w.tolerable(next) || len(next) > w.params.MaxValidators {
			continue
		}
		if i == len(w.net.Nodes) {
			w.net.AddNode(w.build)
			w.enlist(i)
		}
		g := &pb.Govern{Sequence: w.check.Changes() + 1, Validators: []*pb.Validator{{PublicKey: w.net.Nodes[i].Key.PubKey().Bytes(), Power: power}}}
		signed := w.epoch(1).Sign("admin", &pb.Command{Kind: &pb.Command_Govern{Govern: g}})
		changes = append(changes, w.add(signed, checker.Command{Kind: checker.Govern, Number: g.Sequence, Validator: i, Power: power}))
	}
	if len(changes) > 0 {
		w.contest(changes...)
	}
}

// fillPools fills each correct validator's pool with rivals of what the others
// hold, and gossips none of it. Whatever one publishes, the rest then hold.
func (w *world) fillPools() {
	names, full := []string{w.fresh().name, w.fresh().name}, true
	// Reserves alone take many more signatures to fill a pool.
	reservesOnly := len(w.net.Nodes) == 4 && w.params.Share < 2*config.UpdatePlaces && w.chance(15)
	for _, i := range w.nodes(w.active) {
		for places := config.UpdatePlaces; places <= w.params.Share && !reservesOnly; places += config.UpdatePlaces {
			if places == config.UpdatePlaces && w.chance(30) {
				w.offer(w.update(w.current()+1), i)
			} else {
				w.offer(w.ballast(), i)
			}
		}
		refusal := ""
		for refusal == "" {
			refusal = w.offer(w.reserve(pick(w, names...)), i)
		}
		full = full && strings.HasPrefix(refusal, "busy")
	}
	w.count(fullPools, full && w.check.PoolsDisjoint())
}
