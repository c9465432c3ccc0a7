package sim

import (
	"flag"
	"fmt"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// The quick set, and the part of it that -short runs.
const (
	quickSet = 250
	shortSet = 25
)

var (
	count    = flag.Uint64("sim.count", 0, "how many schedules to run (default: the quick set)")
	first    = flag.Uint64("sim.first", 1, "the first seed")
	until    = flag.String("sim.until", "", "stop at the first schedule that breaks this property")
	progress = flag.Bool("sim.progress", false, "print progress, and at the end what was covered")
)

type outcome struct {
	seed uint64
	Result
}

func TestMain(m *testing.M) {
	// A schedule keeps very little, so the collector would run all the time.
	debug.SetGCPercent(800)
	m.Run()
}

func runAll(first, count uint64) <-chan outcome {
	outcomes := make(chan outcome)
	var next atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := next.Add(1); n <= count; n = next.Add(1) {
				outcomes <- outcome{first + n - 1, Run(first+n-1, nil)}
			}
		})
	}
	go func() {
		workers.Wait()
		close(outcomes)
	}()
	return outcomes
}

func replay(seed uint64) string {
	var out strings.Builder
	for _, v := range Run(seed, &out).Violations {
		fmt.Fprintf(&out, "VIOLATION of %s: %s\n", v.Property, v.Detail)
	}
	return out.String()
}

func TestSchedules(t *testing.T) {
	total := *count
	if total == 0 {
		if total = quickSet; testing.Short() {
			total = shortSet
		}
	}
	counts, broken := checker.Counts{}, map[string][]uint64{}
	var done uint64
	var failed []uint64
	start, shown := time.Now(), time.Now()
	for o := range runAll(*first, total) {
		for name, n := range o.Counts {
			counts[name] += n
		}
		for _, v := range o.Violations {
			if seeds := broken[v.Property]; len(seeds) == 0 || seeds[len(seeds)-1] != o.seed {
				broken[v.Property] = append(seeds, o.seed)
			}
		}
		if len(o.Violations) > 0 {
			if failed = append(failed, o.seed); *progress {
				fmt.Printf("seed %d breaks %s\n", o.seed, o.Violations[0].Property)
			}
		}
		if done++; *progress && (done == total || time.Since(shown) > 10*time.Second) {
			each := time.Since(start) / time.Duration(done)
			fmt.Printf("%d of %d schedules, %d failed, %v each, %v left\n", done, total, len(failed),
				each.Round(10*time.Microsecond), (each * time.Duration(total-done)).Round(time.Second))
			shown = time.Now()
		}
		if len(broken[*until]) > 0 {
			break
		}
	}
	if len(failed) > 0 {
		seed := slices.Min(failed)
		t.Errorf("transcript of seed %d:\n%s\nreplay it with: scripts/simulate.sh 1 %d", seed, replay(seed), seed)
		for _, property := range slices.Sorted(maps.Keys(broken)) {
			t.Errorf("broken: %s, in %d of %d schedules, first at seed %d", property, len(broken[property]), done, slices.Min(broken[property]))
		}
		return
	}
	if total == 1 {
		fmt.Print(replay(*first))
		return
	}
	// A few schedules cannot be expected to reach the rare cases.
	checkCoverage(t, counts, total >= quickSet)
}

func checkCoverage(t *testing.T, counts checker.Counts, complete bool) {
	t.Helper()
	for _, name := range Coverage() {
		if *progress {
			fmt.Printf("%10d  %s\n", counts[name], name)
		}
		if complete && counts[name] == 0 {
			t.Errorf("no schedule covered %q", name)
		}
		delete(counts, name)
	}
	if len(counts) > 0 {
		t.Errorf("Coverage leaves out %v", counts)
	}
}

// One validator alone keeps dozens of an agent's reserves, and may admit three at a time.
func TestALongQueueAtOneValidatorDrains(t *testing.T) {
	if r := Run(54610, nil); len(r.Violations) > 0 {
		t.Error(r.Violations)
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	previous := ""
	for seed := range uint64(3) {
		transcript := replay(seed)
		if transcript != replay(seed) {
			t.Errorf("seed %d gave two transcripts", seed)
		}
		if transcript == previous {
			t.Errorf("seed %d gave the same transcript as the one before", seed)
		}
		previous = transcript
		// A failure is found without a transcript, and then replayed with one.
		if silent, told := Run(seed, nil), Run(seed, new(strings.Builder)); !maps.Equal(silent.Counts, told.Counts) {
			t.Errorf("writing a transcript changes the schedule of seed %d", seed)
		}
	}
}
