package fairmempool_test

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/fairmempool"
)

func (r *rig) wantStamps(step *fairmempool.Step, want ...int64) {
	r.t.Helper()
	if got := r.report(step).Arrivals; !slices.Equal(got, want) {
		r.t.Fatalf("the stamps are %v, want %v", got, want)
	}
}

func (r *rig) wantBusy(text string) {
	r.t.Helper()
	c := command(text)
	if room, admit := r.Room(c), r.Admit(c); !errors.Is(room, fairmempool.ErrBusy) || !errors.Is(admit, fairmempool.ErrBusy) || r.Has(c.ID) {
		r.t.Fatalf("%q: Room says %v and Admit %v, want busy", text, room, admit)
	}
}

func TestPoolShare(t *testing.T) {
	r := newRig(t, fairmempool.Limits{Share: 5, KeyShare: 2, MaxExecute: 5})
	r.admitAt(10, "a x:k x:k")
	r.admitAt(20, "b x:k")
	r.wantBusy("c x:k")
	r.admitAt(30, "d s:k")
	r.wantBusy("heavy")
	r.admitAt(40, "e")
	r.admitAt(50, "f")
	r.wantBusy("g")
	r.admitAt(60, "f")

	// What this validator publishes keeps its place until it executes.
	r.commit(r.publishing("1", 0, "a x:k x:k"))
	r.wantBusy("g")
	r.restart()
	r.wantBusy("g")
	r.commit(r.executing(1))
	r.admitAt(70, "c x:k")

	// What another publishes moves to that one's share, and frees one place.
	r.commit(r.publishing("2", 1, "e", "unseen"))
	r.admitAt(80, "g")
	r.commit(r.executing(2))
	r.wantBusy("h")
}

func TestPoolQuotas(t *testing.T) {
	r := newRig(t, roomy)
	r.admitAt(10, "a q:alice")
	r.admitAt(20, "b q:alice")
	r.wantBusy("c q:bob q:alice")
	r.admitAt(30, "d q:bob")
	r.admitAt(40, "e q:bob")
	r.commit(r.publishing("1", 0, "a q:alice"))
	r.commit(r.executing(1))
	r.admitAt(50, "f q:alice")
}

// At the head of the line it would stop everything behind it for ever.
func TestACommandTooHeavyToExecuteIsNotAdmitted(t *testing.T) {
	newRig(t, fairmempool.Limits{Share: 5, KeyShare: 5, MaxExecute: 2}).wantBusy("heavy")
}

func TestHeldBits(t *testing.T) {
	for _, tc := range []struct {
		first, second string
		held          bool
	}{
		{"a x:k", "b x:k", true}, {"a x:k", "b s:k", true}, {"a s:k", "b x:k", true},
		{"a s:k", "b s:k", false}, {"a x:k", "b x:other", false},
	} {
		r := newRig(t, roomy)
		r.admitAt(10, tc.first)
		if got := r.report(r.publishing("unseen", 1, tc.second)).Held[0]; got != tc.held {
			t.Errorf("%q, first seen in a block, behind %q: held is %t", tc.second, tc.first, got)
		}
		r.admitAt(20, tc.second)
		if got := r.report(r.publishing("second", 1, tc.second)).Held[0]; got != tc.held {
			t.Errorf("%q behind %q: held is %t", tc.second, tc.first, got)
		}
		if r.report(r.publishing("first", 1, tc.first)).Held[0] {
			t.Errorf("%q is held by the later %q", tc.first, tc.second)
		}
		r.commit(r.publishing("second", 1, tc.second))
		if slices.Contains(r.report(r.publishing("rest", 2, tc.first)).Held, true) {
			t.Errorf("%q is held though %q is published", tc.second, tc.first)
		}
	}
}

func TestStampsNeverGoBackwards(t *testing.T) {
	r := newRig(t, roomy)
	r.admitAt(1000, "a")
	r.admitAt(1000, "b")
	r.admitAt(500, "c")
	r.restart()
	r.admitAt(100, "d")
	r.admitAt(2000, "a")
	stamps := r.report(r.publishing("1", 1, "a", "b", "c", "d")).Arrivals
	if stamps[0] != 1000 || !slices.IsSorted(stamps) || len(slices.Compact(slices.Clone(stamps))) != 4 {
		t.Errorf("the stamps are %v, want them to rise from 1000", stamps)
	}
}

func TestABlockStampsWhatItBringsOnce(t *testing.T) {
	r := newRig(t, roomy)
	block := r.publishing("1", 1, "a", "b")
	r.micros = 100
	r.wantStamps(block, 100, 100)
	r.admitAt(200, "b")
	r.restart()
	r.wantStamps(block, 100, 100)
	r.commit(block)
	r.restart()
	// A block that this validator did not vote for stamps when it commits.
	r.micros = 300
	r.commit(r.publishing("2", 1, "c"))
	r.micros = 400
	r.wantStamps(r.publishing("3", 1), 100, 100, 300)
}

func TestStampsOfABlockThatNeverCommitsAreForgotten(t *testing.T) {
	for _, restart := range []bool{false, true} {
		r := newRig(t, roomy)
		r.micros = 100
		r.wantStamps(r.publishing("lost", 1, "b x:k"), 100)
		r.admitAt(200, "a x:k")
		if restart {
			r.restart()
		}
		if r.Has(command("b x:k").ID) {
			t.Error("a command from a lost block is in the pool")
		}
		r.commit(r.publishing("empty", 2))
		r.micros = 300
		r.wantStamps(r.publishing("later", 1, "b x:k", "a x:k"), 300, 200)
	}
}

func TestReportedStampsSurviveALossOfPower(t *testing.T) {
	r := newRig(t, roomy)
	r.admitAt(100, "admitted")
	r.micros = 200
	block := r.publishing("1", 1, "admitted", "unseen")
	r.wantStamps(block, 100, 200)
	r.journal.LosePower()
	r.micros = 300
	r.restart()
	r.wantStamps(block, 100, 200)

	r.commit(block)
	r.journal.LosePower()
	r.micros = 400
	r.restart()
	r.wantStamps(r.publishing("2", 1), 100, 200)
}

func TestRestartKeepsPlacesAndDropsWhatExecuted(t *testing.T) {
	r := newRig(t, roomy)
	for i, text := range []string{"done", "z", "waits", "a"} {
		r.admitAt(int64(10+10*i), text)
	}
	r.commit(r.publishing("1", 0, "done", "waits"))
	r.commit(r.executing(1))
	r.restart()
	if left := r.Unpublished(); len(left) != 2 || string(left[0].Tx) != "z" || string(left[1].Tx) != "a" || r.Has(command("done").ID) {
		t.Errorf("the pool holds %v, want z and a", left)
	}
	r.wantStamps(r.publishing("2", 0, "z", "a"), 30, 20, 40)
}

func TestCompaction(t *testing.T) {
	r := newRig(t, roomy)
	var dead, live []string
	var stamps []int64
	for i := range 20 {
		live, stamps = append(live, fmt.Sprint("live", i)), append(stamps, int64(10+i))
		r.admitAt(stamps[i], live[i])
	}
	for i := range 17000 {
		dead = append(dead, fmt.Sprint(i))
	}
	r.commit(r.publishing("1", 1, append(dead, live[0])...))
	r.commit(r.executing(len(dead)))
	records, err := r.journal.Load()
	r.must(err)
	if !slices.EqualFunc(records, live, func(a fairmempool.Arrival, text string) bool { return string(a.Tx) == text }) {
		t.Errorf("the journal has %d records, want the %d live ones, oldest first", len(records), len(live))
	}
	r.journal.LosePower()
	r.restart()
	r.wantStamps(r.publishing("2", 0, live[1:]...), stamps...)
}

func TestJournalFaultsAreNotBusy(t *testing.T) {
	r, fault := newRig(t, roomy), errors.New("disk full")
	r.admitAt(10, "a")
	r.journal.Fail(fault)
	_, reportErr := r.Report(r.publishing("1", 1, "a"))
	for _, err := range []error{r.Admit(command("b")), reportErr, r.Commit(r.publishing("1", 1, "c"))} {
		if !errors.Is(err, fault) || errors.Is(err, fairmempool.ErrBusy) {
			t.Errorf("got %v, want the journal's fault", err)
		}
	}
	if r.Has(command("b").ID) {
		t.Error("a command is in the pool and not in the journal")
	}
}

// A report that does not hold a command promises that no earlier rival will
// turn up, however admissions and reports interleave.
func TestStampingAndReportingAreAtomic(t *testing.T) {
	r := newRig(t, roomy)
	const senders, each = 4, 200
	var wg sync.WaitGroup
	for s := range senders {
		wg.Go(func() {
			for i := range each {
				if err := r.Admit(command(fmt.Sprint(s, "/", i, " x:k"))); err != nil {
					t.Error(err)
				}
			}
		})
	}
	var promised int64
	for seen := 0; seen < senders*each && !t.Failed(); {
		var texts []string
		for _, c := range r.Unpublished() {
			texts = append(texts, string(c.Tx))
		}
		step := r.publishing(fmt.Sprint(seen), 0, texts...)
		report := r.report(step)
		for i, stamp := range report.Arrivals {
			if stamp <= promised || report.Held[i] {
				t.Errorf("stamp %d follows %d, and held is %t", stamp, promised, report.Held[i])
			}
			promised = stamp
		}
		r.commit(step)
		r.commit(r.executing(len(texts)))
		seen += len(texts)
	}
	wg.Wait()
}
