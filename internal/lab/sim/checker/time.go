package checker

import (
	"math"
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A moment is what the chain knows of the time as a command executes, in
// milliseconds since the Unix epoch.
type moment struct {
	// agreed decides whether the command is in time, horizon which holds may be
	// freed, and start is the least at which a new hold starts.
	agreed, horizon, start int64
}

// timed reports whether a command is a use that a deadline can spoil. A one-shot
// reserve that carries its use is one, when it repeats the agent's own hold.
func (c *Command) timed() bool {
	return c.Kind == Use || c.Kind == Reserve && c.WithUse && c.HoldMs > 0 && c.oneShot()
}

func (c *Command) oneShot() bool {
	return c.Ceiling == 1 && c.Amount == 1 && c.Per == pb.Per_PER_EVER && len(c.Within) == 0
}

// median returns the least time that half of the power does not exceed.
func (t *tally) median(of func(ballot) int64) int64 {
	least := int64(math.MaxInt64)
	for _, candidate := range t.ballots {
		var balance int64
		for _, b := range t.ballots {
			if of(b) <= of(candidate) {
				balance += b.power
			} else {
				balance -= b.power
			}
		}
		if balance >= 0 {
			least = min(least, of(candidate))
		}
	}
	return max(least, 0) / 1000
}

func (t *tally) agreed(c *Command) int64 {
	i := slices.Index(t.line, c)
	return t.median(func(b ballot) int64 { return b.stamps[i] })
}

// moment is that of a command which has just left the waiting list, or with nil
// that of the block's end.
func (t *tally) moment(c *Command, protocol uint32) moment {
	switch {
	case protocol == 1:
		return moment{t.timeMs, t.timeMs, t.timeMs}
	case len(t.ballots) == 0:
		return moment{start: t.timeMs}
	}
	through := t.median(func(b ballot) int64 { return b.through })
	at := moment{horizon: through}
	for _, waiting := range t.line {
		if waiting.Executed == 0 && waiting.timed() {
			at.horizon = min(at.horizon, t.agreed(waiting))
		}
	}
	if slices.Contains(t.line, c) {
		at.agreed = t.agreed(c)
	}
	at.start = max(t.timeMs, through, at.agreed)
	return at
}
