package checker

import (
	"time"

	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// maxAhead is how far a node's stamps may stay ahead of its clock.
const maxAhead = time.Second

// A clock is a node's. Its times, as all the checker's, count from genesis.
type clock struct {
	skew time.Duration
	// highest is the most that it read before it was last set.
	highest time.Duration
	// astray lasts from a jump to the first block after its correction.
	astray, recovered bool
}

// An instant is a true time, with what a node's clock made of it.
type instant struct {
	at time.Duration
	// reading is the most that the clock had ever read.
	reading time.Duration
	astray  bool
}

func (c *clock) read(at time.Duration) instant {
	return instant{at, max(c.highest, at+c.skew), c.astray}
}

// SetClock records that a node's clock is now so far ahead of the true time.
func (k *Checker) SetClock(node int, skew, at time.Duration) {
	c := &k.desk(node).clock
	c.highest, c.skew, c.astray = c.read(at).reading, skew, c.astray || skew > k.Epsilon
}

// checkStamps checks that a report follows its node's clock.
func (k *Checker) checkStamps(d *desk, report []byte, at time.Duration) {
	var r pb.Report
	if d.astray || r.Unmarshal(report) != nil {
		return
	}
	k.count(clockRecovered, d.recovered)
	var stamp int64
	latest := r.Through
	for _, delta := range r.Deltas {
		stamp += delta
		latest = max(latest, stamp)
	}
	if ahead := time.UnixMicro(latest).Sub(k.Genesis.Add(at + d.skew)); ahead > maxAhead {
		k.Fail(Recovery, "node %d reports a time %v ahead of its clock", d.node, ahead)
	}
}
