package sim

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/fairbind/fairbind/fairmempool"
)

// A lie makes the dishonest validators' report out of one that stamps every
// victim last and every favourite first.
type lie struct {
	name string
	tell func(w *world, r fairmempool.Report) []byte
}

var lies = []lie{
	{"lie: hold every command", func(_ *world, r fairmempool.Report) []byte {
		r.Held = slices.Repeat([]bool{true}, len(r.Held))
		return r.Encode()
	}},
	{"lie: random stamps and held bits", func(w *world, r fairmempool.Report) []byte {
		for i := range r.Arrivals {
			r.Arrivals[i], r.Held[i] = w.net.Now.Add(w.epsilon-w.upTo(w.now()+w.epsilon)).UnixMicro(), w.chance(50)
		}
		return r.Encode()
	}},
	{"lie: stamps at the ends of time", func(w *world, r fairmempool.Report) []byte {
		for i := range r.Arrivals {
			r.Arrivals[i] = pick[int64](w, math.MinInt64, 0, math.MaxInt64)
		}
		return r.Encode()
	}},
	{"lie: one stamp for all", func(w *world, r fairmempool.Report) []byte {
		r.Arrivals = slices.Repeat([]int64{w.net.Now.UnixMicro()}, len(r.Arrivals))
		return r.Encode()
	}},
	{"lie: abstain with the wrong length", func(w *world, r fairmempool.Report) []byte {
		return fairmempool.Report{Arrivals: make([]int64, max(len(r.Arrivals)+pick(w, -1, 1), 0))}.Encode()
	}},
	{"lie: abstain with junk", func(w *world, r fairmempool.Report) []byte {
		return bytes.Repeat([]byte{0xff}, pick(w, 1, 2*fairmempool.MaxReportSize(len(r.Arrivals))))
	}},
}

// lie returns the report that all dishonest validators sign for the last block.
func (w *world) lie(leader int) []byte {
	line := w.check.Waiting
	r := fairmempool.Report{Arrivals: make([]int64, len(line)), Held: make([]bool, len(line))}
	for i, c := range line {
		// Among equals, the later a command was made the earlier its stamp.
		r.Arrivals[i] = w.net.Now.Add(time.Duration(w.byTx[string(c.Tx)].side)*time.Hour).UnixMicro() - int64(c.ID())
	}
	// Protocol 1 has no such time, so a report that gives one abstains.
	if w.check.Protocol(w.net.Height()-1) > 1 || w.chance(5) {
		now := w.net.Now.UnixMicro()
		r.Through = pick(w, now, now+time.Hour.Microseconds(), math.MaxInt64, 0, math.MinInt64)
		w.count(hurryTime, r.Through > now)
		w.count(stopTime, r.Through < now)
	}
	var report []byte
	switch {
	case w.chance(35):
		l := pick(w, lies...)
		w.play(l.name, leader)
		report = l.tell(w, r)
	case w.chance(40):
		w.play(holdVictims, leader)
		for i, c := range line {
			r.Held[i] = w.byTx[string(c.Tx)].side == victim
		}
		report = r.Encode()
	default:
		w.play(swapStamps, leader)
		report = r.Encode()
	}
	w.logReport(leader, report)
	return report
}
