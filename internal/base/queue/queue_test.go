package queue

import (
	"slices"
	"testing"
)

func TestAllThatIsPutIsTakenInOrder(t *testing.T) {
	q, done := New[int](), make(chan struct{})
	if q.Put(0); q.Put(1, 2) != 3 {
		t.Error("the queue does not count what waits")
	}
	want := []int{0, 1, 2}
	go func() {
		defer close(done)
		for i := 3; i < 10000; i++ {
			q.Put()
			q.Put(i)
			want = append(want, i)
		}
	}()
	var got []int
	for got = range q.Chunks(2, done) {
		break
	}
	if len(got) != 2 {
		t.Errorf("a chunk of two is %v", got)
	}
	for some := range q.Chunks(7, done) {
		got = append(got, some...)
	}
	if <-done; !slices.Equal(got, want) {
		t.Errorf("%d of %d are taken, or in another order", len(got), len(want))
	}
}
