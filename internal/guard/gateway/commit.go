package gateway

import (
	"errors"
	"sync"

	"go.etcd.io/bbolt"
)

// A committer puts the changes that come during one transaction into the next, so
// that they share its syncs. Unlike bbolt's Batch, it never waits for company.
type committer struct {
	db      *bbolt.DB
	writing sync.Mutex

	mu   sync.Mutex
	next *batch
}

type batch struct {
	changes []func(*bbolt.Tx) error
	done    chan struct{}
	err     error
}

// commit returns once a change is durable. It fails if any change in its batch does.
func (c *committer) commit(change func(*bbolt.Tx) error) error {
	c.mu.Lock()
	first := c.next == nil
	if first {
		c.next = &batch{done: make(chan struct{})}
	}
	b := c.next
	b.changes = append(b.changes, change)
	c.mu.Unlock()
	if first {
		c.write(b)
	}
	<-b.done
	return b.err
}

func (c *committer) write(b *batch) {
	defer close(b.done)
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	c.next = nil
	c.mu.Unlock()
	b.err = errors.New("the transaction was cut short") // stands if bbolt panics on a damaged file
	b.err = c.db.Update(func(tx *bbolt.Tx) error {
		for _, change := range b.changes {
			if err := change(tx); err != nil {
				return err
			}
		}
		return nil
	})
}
