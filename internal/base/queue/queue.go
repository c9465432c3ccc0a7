// Package queue hands work from goroutines that must not wait to one that may.
package queue

import "sync"

// A Queue has no limit of its own. Any goroutine may put, and one may take.
type Queue[T any] struct {
	mu    sync.Mutex
	items []T
	grown chan struct{}
}

// New returns an empty queue.
func New[T any]() *Queue[T] { return &Queue[T]{grown: make(chan struct{}, 1)} }

// Put never waits, and returns how many items the queue then has.
func (q *Queue[T]) Put(items ...T) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, items...)
	select {
	case q.grown <- struct{}{}:
	default:
	}
	return len(q.items)
}

// Take waits for items, and returns all that there are, oldest first. It returns
// none only once done is closed, and all that was put before that has been taken.
func (q *Queue[T]) Take(done <-chan struct{}) (items []T) {
	for ended := false; len(items) == 0 && !ended; {
		select {
		case <-done:
			ended = true
		case <-q.grown:
		}
		q.mu.Lock()
		items, q.items = q.items, nil
		q.mu.Unlock()
	}
	return items
}
