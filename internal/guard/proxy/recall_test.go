package proxy

import (
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func TestARetryGoesToTheCallThatAwaitsOne(t *testing.T) {
	r := newRecall(retryAge)
	first := func(s state) *call {
		a := r.counted(1, 0, start)
		a.settle(s, start)
		return a.call
	}
	older, failed, newer := first(delivered), first(awaited), first(delivered)
	if older == newer || older == failed {
		t.Fatal("two first attempts are one call")
	}
	for i, want := range []*call{failed, newer, older} {
		if r.counted(1, 1, start).call != want {
			t.Fatalf("retry %d goes to another call", i)
		}
	}
	if c := r.counted(1, 1, start).call; c == older || c == failed || c == newer {
		t.Fatal("a call has two first retries")
	}
	if c := r.counted(2, 2, start).call; c.request != 2 {
		t.Fatal("a retry goes to another request")
	}
}

func TestEqualCallsKeepTheirOwnCounts(t *testing.T) {
	r := newRecall(retryAge)
	slow, fast := r.counted(1, 0, start), r.counted(1, 0, start)
	fast.settle(awaited, start)
	r.counted(1, 1, start).settle(awaited, start)
	slow.settle(awaited, start)
	if r.counted(1, 2, start).call != fast.call || r.counted(1, 1, start).call != slow.call {
		t.Fatal("the retries have changed places")
	}
}

func TestACallUnderWayIsNeverForgotten(t *testing.T) {
	r := newRecall(retryAge)
	first := r.counted(1, 0, start)
	r.counted(1, 1, start)
	first.settle(awaited, start) // too late: its retry has taken over
	late := start.Add(time.Hour)
	last := r.counted(1, 2, late)
	if last.call != first.call {
		t.Fatal("the call is forgotten while its retry runs")
	}
	last.settle(delivered, late)
	if r.counted(1, 3, late.Add(retryAge+1)).call == first.call {
		t.Fatal("the call is remembered past its age")
	}
}

func TestRecallIsBounded(t *testing.T) {
	r := newRecall(retryAge)
	lost := r.counted(0, 0, start)
	lost.settle(awaited, start)
	for range 4 * maxEqual {
		r.counted(0, 0, start).settle(delivered, start)
	}
	if len(r.calls[0]) != maxEqual || r.counted(0, 1, start).call != lost.call {
		t.Fatalf("%d equal calls are kept, or the lost one is not", len(r.calls[0]))
	}
	for i := range uint64(2 * maxRecalled) {
		r.counted(1+i, 0, start).settle(delivered, start)
	}
	if len(r.calls) > maxRecalled+1 || len(r.settled) > maxRecalled {
		t.Fatalf("%d calls and %d attempts are kept", len(r.calls), len(r.settled))
	}
}

func TestAnIdempotencyKeyNamesOneRequest(t *testing.T) {
	r := newRecall(keyAge)
	first := r.keyed(7, 1, start)
	first.settle(delivered, start)
	if r.keyed(7, 2, start) != nil || r.keyed(8, 1, start).call == first.call {
		t.Fatal("a key serves two requests, or two keys one call")
	}
	if r.keyed(7, 1, start.Add(keyAge)).call != first.call {
		t.Fatal("the key is forgotten early")
	}
}
