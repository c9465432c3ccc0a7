package abcitest

import (
	"slices"
	"sync"

	"github.com/fairbind/fairbind/fairmempool"
)

// Journal is a fairmempool.Journal in memory that knows what has been synced.
type Journal struct {
	mu      sync.Mutex
	records []fairmempool.Arrival
	synced  int
	fault   error
}

// Fail makes every write return err and do nothing. Nil repairs the journal.
func (j *Journal) Fail(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.fault = err
}

// LosePower drops the records that were never synced.
func (j *Journal) LosePower() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.records = j.records[:j.synced]
}

func (j *Journal) write(change func()) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.fault == nil {
		change()
	}
	return j.fault
}

// Load implements fairmempool.Journal.
func (j *Journal) Load() ([]fairmempool.Arrival, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.records), nil
}

// Append implements fairmempool.Journal.
func (j *Journal) Append(a ...fairmempool.Arrival) error {
	return j.write(func() { j.records = append(j.records, a...) })
}

// Sync implements fairmempool.Journal.
func (j *Journal) Sync() error { return j.write(func() { j.synced = len(j.records) }) }

// Rewrite implements fairmempool.Journal.
func (j *Journal) Rewrite(live []fairmempool.Arrival) error {
	return j.write(func() { j.records, j.synced = slices.Clone(live), len(live) })
}
