package reach

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fairbind/fairbind/config"
)

const (
	validators = 4
	quorum     = 3
	// nobody stands for the dishonest validator of a calm race.
	nobody = -1

	// Each link is slower than the matrix says by up to jitterPercent, and then
	// by up to jitterFloor, which also parts machines in one region.
	jitterPercent = 10
	jitterFloor   = time.Millisecond
	maxSkew       = 5 * time.Millisecond
)

// The two agents.
const (
	earlier = iota
	later
)

var defaults = config.DefaultSettings("")

// times has one entry for each validator.
type times [validators]time.Duration

// quorumAt returns when a quorum of the times has passed.
func (t times) quorumAt() time.Duration {
	slices.Sort(t[:])
	return t[quorum-1]
}

// A layout is all the chance in one trial. Every scenario and head start runs
// on the same layouts, so that they differ in nothing else.
type layout struct {
	link  [validators]times // from validator to validator
	agent [2]times          // from agent to validator
	skew  times
	// proposer has the first turn, and suspect is dishonest if anyone is.
	proposer, suspect int
}

// place draws a trial's regions. The turns go round instead, so that the
// suspect proposes first in exactly a quarter of the trials.
func place(m *Matrix, seed uint64, trial int) *layout {
	rng := rand.New(rand.NewPCG(seed, uint64(trial)))
	upTo := func(d time.Duration) time.Duration { return time.Duration(rng.Int64N(int64(d) + 1)) }
	var regions [validators]int
	for i := range regions {
		regions[i] = rng.IntN(len(m.Regions))
	}
	from := func(region int) (t times) {
		for i := range t {
			base := m.Latency[region][regions[i]]
			t[i] = base + upTo(base*jitterPercent/100) + upTo(jitterFloor)
		}
		return t
	}
	l := &layout{proposer: trial % validators, suspect: trial / validators % validators}
	for i := range validators {
		l.link[i], l.skew[i] = from(regions[i]), upTo(2*maxSkew)-maxSkew
	}
	for a := range l.agent {
		l.agent[a] = from(rng.IntN(len(m.Regions)))
	}
	return l
}

// delay is how long a validator's message takes to another, directly.
func (l *layout) delay(from, to int) time.Duration {
	if from == to {
		return 0
	}
	return defaults.P2P.FlushThrottleTimeout + l.link[from][to]
}

// patience is how long a proposer waits for late reports, as its engine would work
// that out from a round of votes.
func (l *layout) patience(proposer int) time.Duration {
	const slack = 10 * time.Millisecond
	var votes times
	for from := range votes {
		votes[from] = l.delay(from, proposer)
	}
	return min(2*votes.quorumAt()+slack, defaults.Consensus.TimeoutPropose/10)
}

// gossip returns when each validator has a message, given when it would arrive
// directly. All but mute pass it on.
func (l *layout) gossip(at times, mute int) times {
	for range validators - 1 {
		for from := range validators {
			for to := range validators {
				if from != mute {
					at[to] = min(at[to], at[from]+l.delay(from, to))
				}
			}
		}
	}
	return at
}

// broadcast returns when each validator has what one sends at a given time.
func (l *layout) broadcast(from int, sent time.Duration, mute int) (at times) {
	for to := range at {
		at[to] = sent + l.delay(from, to)
	}
	return l.gossip(at, mute)
}

// exchange returns, for each validator, when it has each one's vote.
func (l *layout) exchange(sent times, mute int) (heard [validators]times) {
	for from := range validators {
		for to, at := range l.broadcast(from, sent[from], mute) {
			heard[to][from] = at
		}
	}
	return heard
}

// arrivals returns when each agent's command reaches each validator. The
// dishonest one passes on only the later.
func (l *layout) arrivals(headStart time.Duration, dishonest int) [2]times {
	late := l.agent[later]
	for i := range late {
		late[i] += headStart
	}
	return [2]times{earlier: l.gossip(l.agent[earlier], dishonest), later: l.gossip(late, nobody)}
}

// unanimous reports whether every correct validator has the earlier command
// first. Its stamp is in microseconds, so anything closer is a tie.
func unanimous(arrivals [2]times, dishonest int) bool {
	for i := range validators {
		if i != dishonest && arrivals[earlier][i]+time.Microsecond > arrivals[later][i] {
			return false
		}
	}
	return true
}
