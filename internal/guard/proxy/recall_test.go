package proxy

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func recallAt(t *testing.T, path string, age time.Duration, now time.Time) *recall {
	t.Helper()
	r, err := openRecall(path, age, now, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.close)
	return r
}

func newRecall(t *testing.T, age time.Duration) *recall {
	return recallAt(t, filepath.Join(t.TempDir(), "calls"), age, start)
}

func TestTheNextProcessInheritsTheCallsThatMayBeRetried(t *testing.T) {
	counted, keyed := newRecall(t, retryAge), newRecall(t, keyAge)
	const running, unpaid, answered, hungUp, overtaken = 1, 2, 3, 4, 5
	attempts := map[uint64]*attempt{}
	for request := uint64(running); request <= overtaken; request++ {
		attempts[request] = counted.counted(request, 0, start)
		attempts[request].mark(true, start)
	}
	attempts[unpaid].mark(false, start)
	counted.counted(overtaken, 1, start).settle(delivered, start)
	for a, s := range map[*attempt]state{attempts[answered]: delivered, attempts[hungUp]: awaited, attempts[overtaken]: delivered} {
		a.settle(s, start)
		a.answered()
	}
	first := keyed.keyed(7, 1, start)
	first.mark(true, start)
	first.settle(delivered, start)
	first.answered()

	later := start.Add(10 * time.Minute)
	counted, keyed = recallAt(t, counted.marks.path, retryAge, later), recallAt(t, keyed.marks.path, keyAge, later)
	if counted.counted(running, 0, later).inherited {
		t.Error("a first attempt is taken for a retry")
	}
	for request := range attempts {
		if got := counted.counted(request, 1, later).inherited; got != (request != unpaid && request != answered) {
			t.Errorf("request %d is inherited: %t", request, got)
		}
	}
	if stale := start.Add(attemptAge); recallAt(t, counted.marks.path, retryAge, stale).counted(running, 1, stale).inherited {
		t.Error("a call is inherited that no SDK still waits for")
	}
	if keyed.keyed(7, 2, later) != nil || keyed.keyed(7, 1, start.Add(keyAge+time.Second)).inherited {
		t.Error("a key serves another request, or is remembered past its age")
	}
	if keyed.close(); recallAt(t, keyed.marks.path, keyAge, later).keyed(7, 1, later).inherited {
		t.Error("a forgotten call keeps its mark")
	}
}

func TestAFileOfMarksMayBeCutButNotForeign(t *testing.T) {
	for text, opens := range map[string]bool{
		"": true, marksHeader + "half": true, strings.Repeat("\x00", 100): true, strings.Replace(marksHeader, "1", "2", 1): false, "junk": false,
	} {
		path := filepath.Join(t.TempDir(), "calls")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, left, err := openMarks(path, nil); (err == nil) != opens || len(left) > 0 {
			t.Errorf("%q gives %v, %v", text, left, err)
		}
	}
}

func TestARetryGoesToTheCallThatAwaitsOne(t *testing.T) {
	r := newRecall(t, retryAge)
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
	r := newRecall(t, retryAge)
	slow, fast := r.counted(1, 0, start), r.counted(1, 0, start)
	fast.settle(awaited, start)
	r.counted(1, 1, start).settle(awaited, start)
	slow.settle(awaited, start)
	if r.counted(1, 2, start).call != fast.call || r.counted(1, 1, start).call != slow.call {
		t.Fatal("the retries have changed places")
	}
}

func TestACallUnderWayIsNeverForgotten(t *testing.T) {
	r := newRecall(t, retryAge)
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
	r := newRecall(t, retryAge)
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
	r := newRecall(t, keyAge)
	first := r.keyed(7, 1, start)
	first.settle(delivered, start)
	if r.keyed(7, 2, start) != nil || r.keyed(8, 1, start).call == first.call {
		t.Fatal("a key serves two requests, or two keys one call")
	}
	if r.keyed(7, 1, start.Add(keyAge)).call != first.call {
		t.Fatal("the key is forgotten early")
	}
}
