package fairmempool

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"
)

// compactAfter is how many dead records a journal may gather, beyond as many
// as it has live ones, before it is rewritten.
const compactAfter = 16384

// PoolOptions configure a Pool.
type PoolOptions struct {
	// Self is this validator's address.
	Self    []byte
	Journal Journal
	// Now is the clock. Nil is time.Now.
	Now func() time.Time
}

// A Pool knows when each undecided command reached this validator. Report and
// Commit belong to the consensus goroutine; the other methods are safe at any
// time. After an error other than ErrBusy the journal is in doubt, and the
// node must stop.
type Pool struct {
	self    string
	limits  Limits
	journal Journal
	now     func() time.Time

	// mu makes stamping and becoming visible to reports one step.
	mu          sync.Mutex
	lastStamp   int64
	entries     map[string]*entry
	unpublished []*entry // oldest first
	// used counts the unpublished commands and those that this validator
	// published, so it can always publish what makes it set a held bit.
	used *usage
	// blocks holds when each block of this height was first voted for.
	blocks  map[string]int64
	records int // in the journal, live or dead
	dirty   bool
}

type entry struct {
	*Command
	stamp     int64
	publisher string // empty while unpublished
}

// OpenPool rebuilds a pool from its journal, on top of the committed state
// that rules describe.
func OpenPool(rules Rules, opts PoolOptions) (*Pool, error) {
	p := &Pool{
		self: string(opts.Self), limits: rules.Limits, journal: opts.Journal, now: opts.Now,
		entries: map[string]*entry{}, used: newUsage(), blocks: map[string]int64{},
	}
	if p.now == nil {
		p.now = time.Now
	}
	arrivals, err := p.journal.Load()
	if err != nil {
		return nil, err
	}
	p.records, p.dirty = len(arrivals), len(arrivals) > 0
	for _, a := range arrivals {
		p.lastStamp = max(p.lastStamp, a.Stamp)
		if len(a.Block) > 0 {
			p.blocks[string(a.Block)] = a.Stamp
			continue
		}
		c, err := rules.Chain.Publishable(a.Tx)
		if err != nil {
			continue // it has executed since
		}
		if e := p.entries[c.ID]; e != nil {
			e.stamp = min(e.stamp, a.Stamp)
		} else {
			p.insert(c, a.Stamp)
		}
	}
	slices.SortStableFunc(p.unpublished, func(a, b *entry) int { return cmp.Compare(a.stamp, b.stamp) })
	// Waiting commands that the journal lacks, as after state sync, arrive now.
	return p, p.markPublished(rules.Line, p.stamp())
}

// stamp reads the clock, in microseconds. Stamps only ever rise.
func (p *Pool) stamp() int64 {
	p.lastStamp = max(p.lastStamp+1, p.now().UnixMicro())
	return p.lastStamp
}

func (p *Pool) record(a Arrival) error {
	if err := p.journal.Append(a); err != nil {
		return fmt.Errorf("writing the arrival journal: %w", err)
	}
	p.records++
	p.dirty = true
	return nil
}

func (p *Pool) sync() error {
	if err := p.journal.Sync(); err != nil {
		return fmt.Errorf("syncing the arrival journal: %w", err)
	}
	return nil
}

func (p *Pool) insert(c *Command, stamp int64) *entry {
	e := &entry{Command: c, stamp: stamp}
	p.entries[c.ID] = e
	p.unpublished = append(p.unpublished, e)
	p.used.add(c, 1)
	return e
}

// Room returns the ErrBusy that Admit would, if any, and admits nothing.
func (p *Pool) Room(c *Command) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.room(c)
}

func (p *Pool) room(c *Command) error {
	if p.entries[c.ID] != nil {
		return nil
	}
	return p.used.room(c, p.limits)
}

// Admit stamps the arrival of a publishable command, or returns ErrBusy. A
// command that is already here keeps its stamp. The application must not let
// Commit run between its check that c is publishable and this call.
func (p *Pool) Admit(c *Command) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.room(c); err != nil || p.entries[c.ID] != nil {
		return err
	}
	stamp := p.stamp()
	if err := p.record(Arrival{Stamp: stamp, Tx: c.Tx}); err != nil {
		return err
	}
	p.insert(c, stamp)
	return nil
}

// Has reports whether a command is here, published or not.
func (p *Pool) Has(id string) bool { return p.Get(id) != nil }

// Get returns such a command, or nil.
func (p *Pool) Get(id string) *Command {
	p.mu.Lock()
	defer p.mu.Unlock()
	if e := p.entries[id]; e != nil {
		return e.Command
	}
	return nil
}

// Unpublished returns the commands that no committed block has published,
// oldest first.
func (p *Pool) Unpublished() []*Command {
	p.mu.Lock()
	defer p.mu.Unlock()
	commands := make([]*Command, len(p.unpublished))
	for i, e := range p.unpublished {
		commands[i] = e.Command
	}
	return commands
}

// HasOlder reports whether a command has been unpublished for longer than age.
func (p *Pool) HasOlder(age time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.unpublished) > 0 && p.unpublished[0].stamp < p.now().Add(-age).UnixMicro()
}

// DropOlder forgets those commands. That voids the guarantees for them, so it
// is only for a node that is no validator.
func (p *Pool) DropOlder(age time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.now().Add(-age).UnixMicro()
	p.unpublished = slices.DeleteFunc(p.unpublished, func(e *entry) bool {
		if e.stamp < before {
			p.used.add(e.Command, -1)
			delete(p.entries, e.ID)
		}
		return e.stamp < before
	})
}

// Report returns this validator's account of the line after the block that it
// is voting for. Every stamp in it is on disk first, with one sync for all.
func (p *Pool) Report(step *Step) (Report, error) {
	p.mu.Lock()
	report, err := p.report(step)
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

func (p *Pool) report(step *Step) (Report, error) {
	// Commands first seen in a block share one stamp, so that the proposer's
	// order within it counts for nothing.
	blockStamp, known := p.blocks[string(step.Block)]
	if !known {
		blockStamp = p.stamp()
	}
	published := make(map[string]bool, len(step.Published))
	for _, w := range step.Published {
		published[w.ID] = true
		if !known && p.entries[w.ID] == nil {
			if err := p.record(Arrival{Stamp: blockStamp, Block: step.Block}); err != nil {
				return Report{}, err
			}
			p.blocks[string(step.Block)], known = blockStamp, true
		}
	}
	// For each key, the earliest arrival that the block leaves unpublished.
	exclusive, shared := earliest{}, earliest{}
	for _, e := range p.unpublished {
		if !published[e.ID] {
			exclusive.note(e.Exclusive, e.stamp)
			shared.note(e.Shared, e.stamp)
		}
	}
	r := Report{Arrivals: make([]int64, len(step.Line)), Held: make([]bool, len(step.Line))}
	for i, w := range step.Line {
		stamp := blockStamp
		if e := p.entries[w.ID]; e != nil {
			stamp = min(stamp, e.stamp)
		}
		r.Arrivals[i] = stamp
		r.Held[i] = exclusive.before(w.Exclusive, stamp) || exclusive.before(w.Shared, stamp) || shared.before(w.Exclusive, stamp)
	}
	return r, nil
}

type earliest map[string]int64

// note must see stamps in rising order.
func (e earliest) note(keys []string, stamp int64) {
	for _, key := range keys {
		if _, ok := e[key]; !ok {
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

// Commit moves the pool past a decided block. Call it before the application's
// own state becomes durable: a crash in between replays the block, whereas the
// other order would lose the stamps that the block gave.
func (p *Pool) Commit(step *Step) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	blockStamp, voted := p.blocks[string(step.Block)]
	if !voted {
		blockStamp = p.stamp()
	}
	clear(p.blocks)
	before := p.records
	if err := p.markPublished(step.Published, blockStamp); err != nil {
		return err
	}
	// A durable block is not replayed, so nothing would give these stamps again.
	if p.records > before {
		if err := p.sync(); err != nil {
			return err
		}
		p.dirty = false
	}
	for _, w := range step.Execute {
		if w.Publisher == p.self {
			p.used.add(p.entries[w.ID].Command, -1)
		}
		delete(p.entries, w.ID)
	}
	if p.records < 2*len(p.entries)+compactAfter {
		return nil
	}
	return p.compact()
}

// markPublished records that commands wait, and arrived no later than stamp.
func (p *Pool) markPublished(published []Waiting, stamp int64) error {
	if len(published) == 0 {
		return nil
	}
	for _, w := range published {
		e := p.entries[w.ID]
		if e == nil || stamp < e.stamp {
			if err := p.record(Arrival{Stamp: stamp, Tx: w.Tx}); err != nil {
				return err
			}
		}
		if e == nil {
			e = p.insert(w.Command, stamp)
		}
		e.stamp, e.publisher = min(e.stamp, stamp), w.Publisher
		if w.Publisher != p.self {
			p.used.add(e.Command, -1)
		}
	}
	p.unpublished = slices.DeleteFunc(p.unpublished, func(e *entry) bool { return e.publisher != "" })
	return nil
}

func (p *Pool) compact() error {
	live := make([]Arrival, 0, len(p.entries))
	for _, e := range p.entries {
		live = append(live, Arrival{Stamp: e.stamp, Tx: e.Tx})
	}
	slices.SortFunc(live, func(a, b Arrival) int { return cmp.Or(cmp.Compare(a.Stamp, b.Stamp), bytes.Compare(a.Tx, b.Tx)) })
	if err := p.journal.Rewrite(live); err != nil {
		return fmt.Errorf("compacting the arrival journal: %w", err)
	}
	p.records, p.dirty = len(live), false
	return nil
}
