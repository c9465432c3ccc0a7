package node

import (
	"fmt"
	"sync"
	"time"

	"github.com/fairbind/fairbind/fairmempool"
)

// groupFor is how long an arrival that nobody waits for stays in memory.
const groupFor = 5 * time.Millisecond

// A groupedJournal writes arrivals several at a time, in their order. The node
// flushes it before it answers a client, and a report syncs it. So a kill can
// lose only arrivals that were never acknowledged or reported, as if they had
// still been on the wire.
type groupedJournal struct {
	fairmempool.Journal
	// fail is told of a failed write, since its arrivals are long admitted.
	fail func(error)

	mu      sync.Mutex
	pending []fairmempool.Arrival
	timer   *time.Timer
	failed  error
}

func groupJournal(j fairmempool.Journal, fail func(error)) *groupedJournal {
	g := &groupedJournal{Journal: j, fail: fail}
	g.timer = time.AfterFunc(groupFor, func() { _ = g.Flush() }) // fail has the error
	return g
}

func (g *groupedJournal) Append(arrivals ...fairmempool.Arrival) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.pending) == 0 {
		g.timer.Reset(groupFor)
	}
	g.pending = append(g.pending, arrivals...)
	return g.failed
}

// Flush writes the arrivals that wait.
func (g *groupedJournal) Flush() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.pending) > 0 && g.failed == nil {
		g.timer.Stop()
		if g.failed = g.Journal.Append(g.pending...); g.failed != nil {
			g.fail(fmt.Errorf("writing the arrival journal: %w", g.failed))
		}
	}
	clear(g.pending)
	g.pending = g.pending[:0]
	return g.failed
}

func (g *groupedJournal) Sync() error {
	if err := g.Flush(); err != nil {
		return err
	}
	return g.Journal.Sync()
}

func (g *groupedJournal) Rewrite(live []fairmempool.Arrival) error {
	if err := g.Flush(); err != nil {
		return err
	}
	return g.Journal.Rewrite(live)
}
