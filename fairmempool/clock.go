package fairmempool

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// In microseconds, as stamps are.
const (
	// maxBackdate bounds how long before its stamp is taken a command may be said
	// to have arrived.
	maxBackdate = int64(10 * time.Second / time.Microsecond)
	// inStep is as far as a burst alone takes the stamps ahead of the clock.
	inStep = int64(time.Millisecond / time.Microsecond)
	// farAhead is as far as they are left to get, before they are set back.
	farAhead = int64(time.Second / time.Microsecond)
)

// A clock gives stamps, and knows the places that have one and are not yet in
// the pool. Its lock is never held over anything slow, and comes after the pool's.
type clock struct {
	now func() time.Time

	mu     sync.Mutex
	last   int64
	places map[*Place]struct{}
}

// stamp reads the clock. Stamps only rise, until Pool.setBack.
func (c *clock) stamp() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stampAt(time.Time{})
}

// stampAt takes the time at which the machine received a command, if that is
// known, and if the stamps around it follow the same clock.
func (c *clock) stampAt(at time.Time) int64 {
	now := c.now().UnixMicro()
	if c.last = max(c.last+1, now); at.IsZero() || c.last-now > inStep {
		return c.last
	}
	return min(c.last, max(at.UnixMicro(), now-maxBackdate))
}

// Ahead returns how far the pool's stamps are ahead of its clock, which happens
// when a clock that ran fast is corrected.
func (p *Pool) Ahead() time.Duration {
	p.clock.mu.Lock()
	defer p.clock.mu.Unlock()
	return time.Duration(max(p.clock.last-p.clock.now().UnixMicro(), 0)) * time.Microsecond
}

// setBack moves the stamps that are far ahead of the clock to just behind it,
// and reports whether there were any. They keep their order, which is all that
// first arrival rests on, since the rule draws edges from one report at a time.
func (p *Pool) setBack() bool {
	c := &p.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now().UnixMicro()
	if c.last-now <= farAhead {
		return false
	}
	var stamps []*int64
	for _, e := range p.entries {
		stamps = append(stamps, &e.stamp)
	}
	for place := range c.places {
		stamps = append(stamps, &place.stamp)
	}
	slices.SortFunc(stamps, func(a, b *int64) int { return cmp.Compare(*b, *a) })
	was, is := c.last+1, now+1
	for _, stamp := range stamps {
		if *stamp != was {
			was, is = *stamp, min(*stamp, is-1)
		}
		*stamp = is
	}
	c.last = now
	return true
}
