package tabs

import (
	"math"
	"time"
)

// memories are the times over which spending is averaged. The short one sees a burst
// before it has emptied a tab, and the long one does not forget it in a lull.
var memories = [...]time.Duration{200 * time.Millisecond, 2 * time.Second}

// A pace is what has lately been spent in a second.
type pace struct {
	rates [len(memories)]float64
	since time.Time
}

func (p *pace) add(now time.Time, cost uint64) {
	for i, memory := range memories {
		p.rates[i] = p.faded(i, now) + float64(cost)/memory.Seconds()
	}
	p.since = now
}

func (p *pace) faded(i int, now time.Time) float64 {
	return p.rates[i] * math.Exp(-float64(max(now.Sub(p.since), 0))/float64(memories[i]))
}

func (p *pace) at(now time.Time) float64 { return max(p.faded(0, now), p.faded(1, now)) }
