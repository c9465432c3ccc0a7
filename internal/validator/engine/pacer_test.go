package engine

import (
	"slices"
	"testing"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
)

const ms = time.Millisecond

// A rota plays consensus for a pacer, on a clock of its own.
type rota struct {
	*pacer
	set    *cmttypes.ValidatorSet
	clock  time.Time
	height int64
	// These add up, by validator, the turns that succeeded and the time that all took.
	won  [4]int
	took [4]time.Duration
}

func newRota() *rota {
	r := &rota{pacer: newPacer(config.DefaultSettings("")), clock: time.Unix(1_800_000_000, 0)}
	r.set, _ = cmttypes.RandValidatorSet(4, 10)
	r.now = func() time.Time { return r.clock }
	return r
}

// run has each validator propose after its delay, and get a quorum of prevotes a
// step later. Those with a delay of forever do not vote either.
func (r *rota) run(d time.Duration, delays [4]time.Duration, step func(proposer int) time.Duration) {
	r.won, r.took = [4]int{}, [4]time.Duration{}
	var unheard []string
	for i, delay := range delays {
		if delay == forever {
			unheard = append(unheard, string(r.set.Validators[i].Address))
		}
	}
	for end := r.clock.Add(d); r.clock.Before(end); {
		r.height++
		for round := int32(0); ; round++ {
			r.set.IncrementProposerPriority(1)
			at, _ := r.set.GetByAddress(r.set.GetProposer().Address)
			began, i := r.clock, int(at)
			allowed := min(r.propose(r.height, round, r.set, unheard), r.longest+time.Duration(round)*500*ms)
			if r.clock = r.clock.Add(min(delays[i], allowed)); delays[i] <= allowed {
				r.proposed(r.height, r.clock)
				r.clock = r.clock.Add(step(i))
				r.prevoted(r.height)
				r.commit(0, r.clock)
				r.won[i]++
			}
			if r.took[i] += r.clock.Sub(began); delays[i] <= allowed {
				break
			}
		}
	}
}

func every(d time.Duration) func(int) time.Duration { return func(int) time.Duration { return d } }

func TestADeadOrStallingProposerCostsLittleTime(t *testing.T) {
	for _, faulty := range []time.Duration{forever, 2800 * ms, 290 * ms, 240 * ms} {
		r := newRota()
		r.run(time.Second, [4]time.Duration{10 * ms, 10 * ms, 10 * ms, 10 * ms}, every(10*ms))
		r.run(10*time.Minute, [4]time.Duration{10 * ms, 10 * ms, 10 * ms, faulty}, every(10*ms))
		// A correct validator's turn takes 20 ms. One that votes is given 60 ms.
		limit := 70 * ms
		if faulty == forever {
			limit = 10 * ms
		}
		if each := r.took[3] / time.Duration(r.won[0]); each > limit+10*ms {
			t.Errorf("a proposer that takes %s costs %s a turn", faulty, each)
		}
	}
}

func TestASlowValidatorStillGetsTurns(t *testing.T) {
	for delay, atLeast := range map[time.Duration]int{200 * ms: 90, 2900 * ms: 9} {
		r := newRota()
		if r.run(10*time.Minute, [4]time.Duration{5 * ms, 5 * ms, 5 * ms, delay}, every(5*ms)); r.won[3] < atLeast {
			t.Errorf("a validator that takes %s had %d blocks in ten minutes", delay, r.won[3])
		}
		r.run(time.Second, [4]time.Duration{5 * ms, 5 * ms, 5 * ms, 5 * ms}, every(5*ms))
		if r.won[3] < r.won[0]-1 {
			t.Errorf("once it is quick again, it has %d blocks beside another's %d", r.won[3], r.won[0])
		}
	}
}

func TestOneValidatorCannotInflateTheDelays(t *testing.T) {
	r := newRota()
	// In its own turns it also keeps the prevotes apart.
	r.run(10*time.Minute, [4]time.Duration{10 * ms, 12 * ms, 14 * ms, 2900 * ms}, func(proposer int) time.Duration {
		return []time.Duration{7 * ms, 7 * ms, 7 * ms, time.Second}[proposer]
	})
	if r.won[3] == 0 || r.arrival > 14*ms || r.step > 7*ms {
		t.Errorf("after %d of its blocks, the delays are %s and %s", r.won[3], r.arrival, r.step)
	}
}

func TestTheTimeoutsFollowANetworkThatSlows(t *testing.T) {
	r := newRota()
	r.run(10*time.Second, [4]time.Duration{ms, ms, ms, ms}, every(ms))
	far := [4]time.Duration{700 * ms, 800 * ms, 900 * ms, 1000 * ms}
	r.run(30*time.Second, far, every(400*ms))
	before := r.height
	r.run(time.Minute, far, every(400*ms))
	if blocks := int(r.height - before); slices.Min(r.won[:]) < blocks/4 {
		t.Errorf("of %d blocks, the validators had %v", blocks, r.won)
	}
}
