package sim

import (
	"cmp"
	"slices"
	"time"
)

// A cast names a correct validator's precommit.
type cast struct {
	height int64
	round  int32
	node   int
}

func (w *world) setClock(i int) { w.skew(i, pick(w, 0, w.epsilon, w.upTo(w.epsilon))) }

func (w *world) skew(i int, by time.Duration) {
	w.net.Nodes[i].Skew = by
	w.check.SetClock(i, by, w.tick())
	w.logf("node %d: its clock is %v ahead", i, by)
}

func (w *world) jumped(i int) bool { return w.net.Nodes[i].Skew > w.epsilon }

// correctClock ends a jump, sometimes while the node is down.
func (w *world) correctClock(i int) {
	restart := w.running(i) && w.chance(50)
	if restart {
		w.play(jumpAndRestart, i)
		w.kill(i)
	}
	w.setClock(i)
	if restart {
		w.repair(i)
	}
}

// voteTime is CometBFT's: the node's clock, but after the block's own time.
func (w *world) voteTime(i int, block time.Time) time.Time {
	return slices.MaxFunc([]time.Time{w.net.Now.Add(w.net.Nodes[i].Skew), block.Add(time.Millisecond)}, time.Time.Compare)
}

// blockTime is CometBFT's too: the weighted median of the times in the block's
// last commit. The dishonest pull it as far back or ahead as they can.
func (w *world) blockTime(votes poll) time.Time {
	h := w.net.Height() - 1
	if h == 0 {
		return w.net.Genesis.Doc.GenesisTime
	}
	lie := pick(w, w.net.Chain[h-1].Time.Add(time.Millisecond), w.net.Chain[h-1].Time.Add(time.Hour))
	timeOf := func(i int) time.Time { return cmp.Or(w.voteTimes[cast{h, w.lastRound(), i}], lie) }
	signers, total := w.signers(votes), int64(0)
	slices.SortStableFunc(signers, func(a, b int) int { return timeOf(a).Compare(timeOf(b)) })
	for _, i := range signers {
		total += w.check.Powers(h)[i]
	}
	left := total / 2
	for _, i := range signers {
		if left -= w.check.Powers(h)[i]; left <= 0 {
			return timeOf(i)
		}
	}
	panic(halt("a block has no last commit"))
}
