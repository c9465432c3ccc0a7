package node

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fairbind/fairbind/fairmempool"
)

// writeLog notes the stamps of each write, and a sync as -1.
type writeLog struct {
	fairmempool.Journal
	writes chan []int64
	fault  error
}

func (w *writeLog) Append(arrivals ...fairmempool.Arrival) error {
	var stamps []int64
	for _, a := range arrivals {
		stamps = append(stamps, a.Stamp)
	}
	w.writes <- stamps
	return w.fault
}

func (w *writeLog) Sync() error { return w.Append(fairmempool.Arrival{Stamp: -1}) }

func (w *writeLog) Rewrite(live []fairmempool.Arrival) error { return w.Append(live...) }

func (w *writeLog) want(t *testing.T, when string, writes ...[]int64) {
	t.Helper()
	var got [][]int64
	for len(w.writes) > 0 {
		got = append(got, <-w.writes)
	}
	if !slices.EqualFunc(got, writes, slices.Equal) {
		t.Errorf("%s: written %v, want %v", when, got, writes)
	}
}

func TestArrivalsAreWrittenBeforeAnyoneIsToldOfThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, faults := &writeLog{writes: make(chan []int64, 8)}, make(chan error, 8)
		j := groupJournal(disk, func(err error) { faults <- err })
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		arrive := func(stamps ...int64) {
			for _, stamp := range stamps {
				must(j.Append(fairmempool.Arrival{Stamp: stamp}))
			}
		}
		arrive(1, 2)
		disk.want(t, "at first")
		must(j.Flush())
		disk.want(t, "at an answer", []int64{1, 2})

		arrive(3)
		must(j.Sync())
		disk.want(t, "at a report", []int64{3}, []int64{-1})

		arrive(4)
		must(j.Rewrite([]fairmempool.Arrival{{Stamp: 4}}))
		disk.want(t, "at a rewrite", []int64{4}, []int64{4})

		// The clock here is synctest's. A later arrival does not put the write off.
		arrive(5)
		time.Sleep(groupFor - time.Nanosecond)
		arrive(6)
		time.Sleep(time.Nanosecond)
		synctest.Wait()
		disk.want(t, "unasked", []int64{5, 6})

		disk.fault = errors.New("disk full")
		arrive(7)
		if j.Flush() == nil || !errors.Is(<-faults, disk.fault) {
			t.Error("a client is told of an arrival that was not written")
		}
		if !errors.Is(j.Append(fairmempool.Arrival{Stamp: 8}), disk.fault) || !errors.Is(j.Sync(), disk.fault) {
			t.Error("the journal goes on after a failed write")
		}
		disk.want(t, "after a fault", []int64{7})
	})
}
