// Package queue hands work from goroutines that must not wait to one that may.
package queue

import (
	"iter"
	"slices"
	"sync"
)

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

// Chunks takes the items as they come, oldest first, and up to most at a time. It
// ends once done is closed, and all that was put before that has been taken. What a
// loop leaves is there for the next.
func (q *Queue[T]) Chunks(most int, done <-chan struct{}) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for ended := false; ; {
			for some := q.take(most); len(some) > 0; some = q.take(most) {
				if !yield(some) {
					return
				}
			}
			if ended {
				return
			}
			select {
			case <-done:
				ended = true
			case <-q.grown:
			}
		}
	}
}

func (q *Queue[T]) take(most int) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	some := slices.Clone(q.items[:min(most, len(q.items))])
	clear(q.items[:len(some)])
	q.items = q.items[len(some):]
	return some
}
