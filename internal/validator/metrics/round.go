package metrics

import (
	"cmp"
	"slices"

	"github.com/fairbind/fairbind/fairmempool"
)

// A round is a block's reports on the waiting list before it, followed by its
// direct commands. Indexes are into that list.
type round struct {
	*fairmempool.Step
	length, direct int
	// executed has the index of each command of Execute.
	executed []int
	// counted are the votes that do not abstain, and power is theirs.
	counted []fairmempool.Vote
	power   int64
}

func roundOf(step *fairmempool.Step) round {
	r := round{Step: step, length: len(step.Line) - len(step.Published) + len(step.Execute), executed: step.Ordering.Execute[:len(step.Execute)]}
	for _, w := range step.Execute {
		if w.Direct() {
			r.direct++
		}
	}
	for _, vote := range step.Votes {
		if !r.abstains(vote) {
			r.counted, r.power = append(r.counted, vote), r.power+vote.Power
		}
	}
	return r
}

func (r round) abstains(vote fairmempool.Vote) bool { return len(vote.Arrivals) != r.length }

// eachBatch leaves a batch's waiting commands to the block that executes them.
func (r round) eachBatch(visit func(size int)) {
	next := 0
	for _, batch := range r.Ordering.Batches {
		from := next
		for _, index := range batch {
			if next < len(r.executed) && r.executed[next] == index {
				next++
			}
		}
		if next > from {
			visit(next - from)
		}
	}
}

// held counts the commands that at least half of the counted power holds.
func (r round) held() (count int) {
	for index := range r.length {
		var power int64
		for _, vote := range r.counted {
			if vote.Held[index] {
				power += vote.Power
			}
		}
		if power > 0 && 2*power >= r.power {
			count++
		}
	}
	return count
}

// A pair is two rivals, in the order of their execution.
type pair struct{ first, second int }

// pairs joins each executed command to the last rival that executed before it
// in the block. All pairs of rivals would be quadratic.
func (r round) pairs() []pair {
	// These hold places in Execute, from 1.
	type holders struct{ last, lastExclusive int }
	keys := make(map[string]holders, len(r.Execute))
	var pairs []pair
	for i, c := range r.Execute {
		rival := 0
		for _, key := range c.Shared {
			h := keys[key]
			rival, keys[key] = max(rival, h.lastExclusive), holders{i + 1, h.lastExclusive}
		}
		for _, key := range c.Exclusive {
			rival, keys[key] = max(rival, keys[key].last), holders{i + 1, i + 1}
		}
		if rival > 0 && rival <= i {
			pairs = append(pairs, pair{r.executed[rival-1], r.executed[i]})
		}
	}
	return pairs
}

// median is a command's time under the ordering rule.
func (r round) median(index int) int64 {
	byStamp := slices.SortedFunc(slices.Values(r.counted), func(a, b fairmempool.Vote) int {
		return cmp.Compare(a.Arrivals[index], b.Arrivals[index])
	})
	var power int64
	for _, vote := range byStamp {
		if power += vote.Power; 2*power >= r.power {
			return vote.Arrivals[index]
		}
	}
	return 0
}
