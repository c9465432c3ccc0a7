package sim

import (
	"bytes"
	"cmp"
	"fmt"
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
		for i := range r.Named {
			r.Named[i].Behind = len(r.Named) + 1
		}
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

// A naming changes what a lie names, which is at first the newest unpublished
// commands, in the order that the dishonest want.
type naming struct {
	name string
	tell func(w *world, named []fairmempool.Named) []fairmempool.Named
}

var namings = []naming{
	{"lie: name nothing", func(*world, []fairmempool.Named) []fairmempool.Named { return nil }},
	{"lie: leave the victims unnamed", func(w *world, named []fairmempool.Named) []fairmempool.Named {
		return slices.DeleteFunc(named, func(n fairmempool.Named) bool { return n.Stamp > w.net.Now.UnixMicro() })
	}},
	{"lie: name commands that do not exist", func(w *world, named []fairmempool.Named) []fairmempool.Named {
		for i := range 1 + w.rng.IntN(3) {
			named = slices.Insert(named, w.rng.IntN(len(named)+1), fairmempool.Named{ID: fmt.Sprintf("%32d", i)})
		}
		return named
	}},
	{"lie: name in any order, behind anything", func(w *world, named []fairmempool.Named) []fairmempool.Named {
		w.rng.Shuffle(len(named), func(i, j int) { named[i], named[j] = named[j], named[i] })
		for i := range named {
			named[i].Behind = w.rng.IntN(len(named) + 2)
		}
		return named
	}},
	{"lie: name a command twice, or one that waits or has executed", func(w *world, named []fairmempool.Named) []fairmempool.Named {
		return append(named, fairmempool.Named{ID: pick(w, w.commands...).ordered.ID})
	}},
}

// falseStamp puts victims an hour late and favourites an hour early. Among equals,
// the later a command was made the earlier its stamp.
func (w *world) falseStamp(c *command) int64 {
	return w.net.Now.Add(time.Duration(c.side)*time.Hour).UnixMicro() - int64(c.ID())
}

func (w *world) falseNames(leader int) (named []fairmempool.Named) {
	unpublished := w.where(func(c *command) bool { return c.Published == 0 })
	for _, c := range unpublished[max(0, len(unpublished)-24):] {
		named = append(named, fairmempool.Named{ID: c.ordered.ID, Stamp: w.falseStamp(c)})
	}
	slices.SortFunc(named, func(a, b fairmempool.Named) int { return cmp.Compare(a.Stamp, b.Stamp) })
	if w.chance(55) {
		n := pick(w, namings...)
		w.play(n.name, leader)
		return n.tell(w, named)
	}
	return named
}

// lie returns a dishonest report on the committed state, to be signed under a protocol.
func (w *world) lie(leader int, protocol uint32) []byte {
	line := w.check.Waiting
	r := fairmempool.Report{Arrivals: make([]int64, len(line)), Held: make([]bool, len(line))}
	for i, c := range line {
		r.Arrivals[i] = w.falseStamp(w.byTx[string(c.Tx)])
	}
	// Protocol 1 has neither names nor this time, so a report that gives them abstains.
	if protocol > 1 || w.chance(5) {
		r.Named = w.falseNames(leader)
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
