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

// youth is how many blocks a command waits before it should be published. The
// votes for the last of them have all had the time to name it.
const youth = 2

// PoolOptions configure a Pool.
type PoolOptions struct {
	// Self is this validator's address.
	Self    []byte
	Journal Journal
	// Now is the clock. Nil is time.Now.
	Now func() time.Time
	// Describe returns what an unchecked transaction says of itself, or nil if it
	// is no undecided command. Report calls it, for a pool whose Arrive is used.
	Describe func(id string, tx []byte) *Command
}

// A Pool knows when each undecided command reached this validator. Its methods
// are safe at any time, but Report must be given a step on top of the last that
// Commit was. After an error other than ErrBusy the journal is in doubt, and the
// node must stop.
type Pool struct {
	self     string
	limits   Limits
	journal  Journal
	describe func(id string, tx []byte) *Command
	clock    clock

	// reporting is held through Report and Commit, and so through their syncs.
	reporting sync.Mutex
	// mu makes a place's end and its command's becoming visible one step.
	mu          sync.Mutex
	entries     map[string]*entry
	unpublished []*entry // oldest first
	// used counts the unpublished commands and those that this validator
	// published, so it can always publish what makes it set a held bit.
	used *usage
	// blocks holds when each block of this height was first voted for.
	blocks  map[string]int64
	records int // in the journal, live or dead
	dirty   bool
	// commits counts the blocks since the pool was opened.
	commits int
}

type entry struct {
	*Command
	stamp     int64
	publisher string // empty while unpublished
	lane      *Lane
	// born is Pool.commits when it arrived.
	born     int
	executed bool
}

// OpenPool rebuilds a pool from its journal, on top of the committed state
// that rules describe.
func OpenPool(rules Rules, opts PoolOptions) (*Pool, error) {
	p := &Pool{
		self: string(opts.Self), limits: rules.Limits, journal: opts.Journal, describe: opts.Describe,
		clock:   clock{now: opts.Now, places: map[*Place]struct{}{}},
		entries: map[string]*entry{}, used: newUsage(), blocks: map[string]int64{},
	}
	if opts.Now == nil {
		p.clock.now = time.Now
	}
	if opts.Describe == nil {
		p.describe = func(_ string, tx []byte) *Command {
			c, _ := rules.Chain.Publishable(tx) // nil says enough
			return c
		}
	}
	arrivals, err := p.journal.Load()
	if err != nil {
		return nil, err
	}
	p.records, p.dirty = len(arrivals), len(arrivals) > 0
	for _, a := range arrivals {
		p.clock.last = max(p.clock.last, a.Stamp)
		if len(a.Block) > 0 {
			p.blocks[string(a.Block)] = a.Stamp
			continue
		}
		c, err := rules.Chain.Publishable(a.Tx)
		if err != nil {
			continue // it has executed since
		}
		if e := p.entries[c.ID]; e != nil {
			p.advance(e, a.Stamp)
		} else {
			p.insert(c, a.Stamp)
		}
	}
	p.commits = youth // what the journal had has waited long enough
	// Waiting commands that the journal lacks, as after state sync, arrive now.
	return p, p.markPublished(rules.Line, p.clock.stamp())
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
	e := &entry{Command: c, stamp: stamp, born: p.commits}
	p.entries[c.ID] = e
	p.unpublished = append(p.unpublished, e)
	p.sink(len(p.unpublished) - 1)
	p.used.add(e, 1)
	return e
}

// advance gives an entry another stamp, if that is earlier.
func (p *Pool) advance(e *entry, stamp int64) {
	e.stamp = min(e.stamp, stamp)
	for i := len(p.unpublished) - 1; i >= 0 && e.publisher == ""; i-- {
		if p.unpublished[i] == e {
			p.sink(i)
			return
		}
	}
}

// sink moves an unpublished entry ahead of those with later stamps.
func (p *Pool) sink(i int) {
	for u := p.unpublished; i > 0 && u[i-1].stamp > u[i].stamp; i-- {
		u[i-1], u[i] = u[i], u[i-1]
	}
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
// Commit run between its check that c is publishable and this call. If that
// check can wait or take long, use Arrive before it, and Place.Admit.
func (p *Pool) Admit(c *Command) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.room(c); err != nil {
		return err
	}
	return p.admit(c, p.clock.stamp())
}

func (p *Pool) admit(c *Command, stamp int64) error {
	e := p.entries[c.ID]
	if e != nil && e.stamp <= stamp {
		return nil
	}
	if err := p.record(Arrival{Stamp: stamp, Tx: c.Tx}); err != nil {
		return err
	}
	if e == nil {
		p.insert(c, stamp)
	} else {
		p.advance(e, stamp)
	}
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

// Len counts the commands that no committed block has published.
func (p *Pool) Len() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.unpublished)
}

// Unpublished returns the commands that no committed block has published,
// oldest first.
func (p *Pool) Unpublished() []*Command { return p.Makings().Unpublished }

// Makings returns the same, and counts those at the end that may yet be direct.
func (p *Pool) Makings() Makings {
	p.mu.Lock()
	defer p.mu.Unlock()
	m := Makings{Unpublished: make([]*Command, len(p.unpublished))}
	for i, e := range p.unpublished {
		if m.Unpublished[i], m.Young = e.Command, m.Young+1; p.commits-e.born >= youth {
			m.Young = 0
		}
	}
	return m
}

// HasOlder reports whether a command has been unpublished for longer than age.
func (p *Pool) HasOlder(age time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.unpublished) > 0 && p.unpublished[0].stamp < p.clock.now().Add(-age).UnixMicro()
}

// DropOlder forgets those commands. That voids the guarantees for them, so it
// is only for a node that is no validator.
func (p *Pool) DropOlder(age time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.clock.now().Add(-age).UnixMicro()
	p.unpublished = slices.DeleteFunc(p.unpublished, func(e *entry) bool {
		if e.stamp < before {
			p.used.add(e, -1)
			delete(p.entries, e.ID)
		}
		return e.stamp < before
	})
}

// Commit moves the pool past a decided block. Call it before the application's
// own state becomes durable: a crash in between replays the block, whereas the
// other order would lose the stamps that the block gave.
func (p *Pool) Commit(step *Step) error {
	p.reporting.Lock()
	defer p.reporting.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	blockStamp, voted := p.blocks[string(step.Block)]
	if !voted {
		blockStamp = p.clock.stamp()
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
		if e := p.entries[w.ID]; e != nil && (e.publisher == "" || e.publisher == p.self) {
			p.used.add(e, -1)
			e.executed = true
		}
		delete(p.entries, w.ID)
	}
	p.unpublished = slices.DeleteFunc(p.unpublished, func(e *entry) bool { return e.executed })
	p.commits++
	if !p.setBack() && p.records < 2*len(p.entries)+compactAfter {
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
			p.used.add(e, -1)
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
