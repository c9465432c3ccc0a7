package gateway

import (
	"errors"
	"sync"
)

// A committer puts the changes that come during one write into the next, so
// that they share its syncs. Unlike bbolt's Batch, it never waits for company.
type committer[T any] struct {
	// apply makes changes durable.
	apply   func([]T) error
	writing sync.Mutex

	mu   sync.Mutex
	next *batch[T]
}

type batch[T any] struct {
	changes []T
	done    chan struct{}
	err     error
}

// commit returns once a change is durable. It fails if any change in its batch does.
func (c *committer[T]) commit(change T) error {
	c.mu.Lock()
	first := c.next == nil
	if first {
		c.next = &batch[T]{done: make(chan struct{})}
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

func (c *committer[T]) write(b *batch[T]) {
	defer close(b.done)
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	c.next = nil
	c.mu.Unlock()
	b.err = errors.New("the transaction was cut short") // stands if bbolt panics on a damaged file
	b.err = c.apply(b.changes)
}
