package fairmempool

import (
	"cmp"
	"math"
	"slices"
)

// Report returns this validator's account of the line after the block that it
// is voting for, and of what it then has unpublished. Every stamp in it is on disk
// first, with one sync for all.
func (p *Pool) Report(step *Step) (Report, error) {
	p.reporting.Lock()
	defer p.reporting.Unlock()
	cut, comers := p.cut()
	p.mu.Lock()
	report, err := p.report(step, cut, comers)
	dirty := p.dirty
	p.dirty = false
	p.mu.Unlock()
	if err != nil {
		return Report{}, err
	}
	if dirty {
		if err := p.sync(); err != nil {
			return Report{}, err
		}
	}
	return report, nil
}

func (p *Pool) report(step *Step, cut int64, comers []comer) (Report, error) {
	published := make(map[string]*Command, len(step.Published))
	for _, w := range step.Published {
		published[w.ID] = w.Command
	}
	executes := idsOf(Line(step.Execute).Commands())
	// early holds the stamps of the block's commands that are still being checked.
	early, behind := map[string]int64{}, newBacklog(cut)
	for _, c := range comers {
		switch e := p.entries[c.id]; {
		case executes[c.id]:
		case e != nil:
			if err := p.admit(e.Command, c.stamp); err != nil {
				return Report{}, err
			}
		case published[c.id] != nil:
			if stamp, ok := early[c.id]; ok && stamp < c.stamp {
				continue
			}
			if err := p.record(Arrival{Stamp: c.stamp, Tx: published[c.id].Tx}); err != nil {
				return Report{}, err
			}
			early[c.id] = c.stamp
		case c.claim != nil:
			behind.note(c.claim, c.stamp, c.state == checking)
		}
	}
	var named []*entry
	most := p.nameable(step)
	for _, e := range p.unpublished {
		if published[e.ID] != nil || executes[e.ID] {
			continue
		}
		// What came after the cut may have an earlier rival that this report cannot see.
		names := len(named) < most && e.stamp <= cut
		if behind.note(e.Command, e.stamp, !names); names {
			named = append(named, e)
		}
	}
	blockStamp, err := p.stampBlock(step, cut)
	if err != nil {
		return Report{}, err
	}
	r := Report{Arrivals: make([]int64, len(step.Line)), Held: make([]bool, len(step.Line))}
	for i, w := range step.Line {
		stamp := blockStamp
		if e := p.entries[w.ID]; e != nil {
			stamp = min(stamp, e.stamp)
		} else if checked, ok := early[w.ID]; ok {
			stamp = min(stamp, checked)
		}
		r.Arrivals[i] = stamp
		r.Held[i] = behind.holds(w.Command, stamp)
	}
	if step.version >= Version2 {
		r.Through = behind.through
	}
	r.name(named, step.Line, behind)
	return r, nil
}

// nameable is how many commands a report on a step may name, and still fit.
func (p *Pool) nameable(step *Step) int {
	if step.version < Version2 {
		return 0
	}
	waiting := len(step.Line)
	each := namingSize(waiting, 2) - namingSize(waiting, 1)
	room := p.limits.MaxReport - MaxReportSize(waiting) - namingSize(waiting, 1) + each
	return min(step.maxNamed, p.limits.Share, room/each)
}

// name adds the named commands to a report whose held bits are for the rest.
func (r *Report) name(named []*entry, line Line, rest *backlog) {
	if len(named) == 0 {
		return
	}
	// These have the position of the latest named holder of each key, so far.
	exclusive, shared := make(map[string]int, len(named)), map[string]int{}
	latest := func(c *Command, held bool) (position int) {
		if held {
			return len(named) + 1
		}
		for _, key := range c.Exclusive {
			position = max(position, exclusive[key], shared[key])
		}
		for _, key := range c.Shared {
			position = max(position, exclusive[key])
		}
		return position
	}
	r.Named, r.Behind = make([]Named, 0, len(named)), make([]int, len(line))
	nameUpTo := func(stamp int64) {
		for _, e := range named[len(r.Named):] {
			if e.stamp >= stamp {
				return
			}
			r.Named = append(r.Named, Named{e.ID, e.stamp, latest(e.Command, rest.holds(e.Command, e.stamp))})
			for _, key := range e.Exclusive {
				exclusive[key] = len(r.Named)
			}
			for _, key := range e.Shared {
				shared[key] = len(r.Named)
			}
		}
	}
	byStamp := make([]int, len(line))
	for i := range byStamp {
		byStamp[i] = i
	}
	slices.SortFunc(byStamp, func(a, b int) int { return cmp.Compare(r.Arrivals[a], r.Arrivals[b]) })
	for _, i := range byStamp {
		nameUpTo(r.Arrivals[i])
		r.Behind[i] = latest(line[i].Command, r.Held[i])
		r.Held[i] = r.Behind[i] > 0
	}
	nameUpTo(math.MaxInt64)
}

// stampBlock returns when a block was first voted for. Commands first seen in it
// share that stamp, so that the proposer's order within it counts for nothing.
func (p *Pool) stampBlock(step *Step, now int64) (int64, error) {
	if stamp, known := p.blocks[string(step.Block)]; known {
		return stamp, nil
	}
	if !slices.ContainsFunc(step.Published, func(w Waiting) bool { e := p.entries[w.ID]; return e == nil || e.stamp > now }) {
		return now, nil
	}
	p.blocks[string(step.Block)] = now
	return now, p.record(Arrival{Stamp: now, Block: step.Block})
}

// A backlog sums up what a block leaves unpublished.
type backlog struct {
	// These hold the earliest stamp on each key, of the commands that are not named.
	exclusive, shared earliest
	// through is the earliest stamp of a Timed command, or else the present.
	through int64
}

func newBacklog(now int64) *backlog { return &backlog{earliest{}, earliest{}, now} }

func (b *backlog) note(c *Command, stamp int64, holds bool) {
	if holds {
		b.exclusive.note(c.Exclusive, stamp)
		b.shared.note(c.Shared, stamp)
	}
	if c.Timed {
		b.through = min(b.through, stamp)
	}
}

func (b *backlog) holds(c *Command, stamp int64) bool {
	return b.exclusive.before(c.Exclusive, stamp) || b.exclusive.before(c.Shared, stamp) || b.shared.before(c.Exclusive, stamp)
}

type earliest map[string]int64

func (e earliest) note(keys []string, stamp int64) {
	for _, key := range keys {
		if first, ok := e[key]; !ok || stamp < first {
			e[key] = stamp
		}
	}
}

func (e earliest) before(keys []string, stamp int64) bool {
	return slices.ContainsFunc(keys, func(key string) bool {
		first, ok := e[key]
		return ok && first < stamp
	})
}
