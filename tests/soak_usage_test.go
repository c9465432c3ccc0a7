//go:build soak

package tests

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/pprof/profile"
)

const mib = 1 << 20

// Most of a node's heap is caches, which take longer than a soak to fill, and would
// hide a leak. So each is held to its limit, and the rest of the heap must be level.
// An object counts for the first cache that has a function on the stack that made it.
var caches = [...]struct {
	name     string
	function *regexp.Regexp
	limit    float64
}{
	// Two full memtables and an open one, of 37 MiB each, and eight buffers of 28.
	{"Badger", regexp.MustCompile(`dgraph-io/`), (3*37 + 8*28) * mib},
	// Each of four databases has two write buffers of 4 MiB, and 8 MiB of blocks,
	// which lie in buffers of up to twice their size.
	{"LevelDB", regexp.MustCompile(`syndtr/goleveldb`), 4 * 24 * mib},
	// 65,536 hashes.
	{"the mempool's cache", regexp.MustCompile(`mempool\.(NewLRUTxCache|\(\*LRUTxCache\))`), 16 * mib},
	// 4,096 commands.
	{"the page", regexp.MustCompile(`web\.\(\*recent\)`), 4 * mib},
	// 2,048 tiles.
	{"the store's tiles", regexp.MustCompile(`store\.\(\*View\)\.writeTiles|store\.\(\*Store\)\.Commit`), 12 * mib},
	// 20,480 commands that passed their check, and were then refused.
	{"checked commands", regexp.MustCompile(`ledger\.\(\*Ledger\)\.(CommandOf|verify)$`), 32 * mib},
}

// The floor of each gauge may rise by its slack. The first is read from a profile.
var gauges = [...]struct {
	name  string
	slack float64
}{{"bytes of heap outside the caches", 1.5 * mib}, {"go_goroutines", 8}, {"process_open_fds", 8}}

const openFiles = 2

// A usage is one reading of a node.
type usage struct {
	gauges [len(gauges)]float64
	caches [len(caches)]float64
	// commands is how many the node had been sent, at least.
	commands float64
}

// A probe reads what a node uses.
type probe struct {
	t                       *testing.T
	page, metrics, profiles string
	store                   string
}

// attachProbe must come before the node starts.
func (c *cluster) attachProbe(i int) probe {
	p := probe{c.t, c.Settings[i].App.StatusAddress, freeGuideAddress(c.t), freeGuideAddress(c.t), filepath.Join(c.Settings[i].DBDir(), "fairbind", "store")}
	c.env[i] = append(c.env[i], "FAIRBIND_INSTRUMENTATION_PROMETHEUS=true", "FAIRBIND_INSTRUMENTATION_PROMETHEUS_LISTEN_ADDR="+p.metrics,
		"FAIRBIND_RPC_PPROF_LADDR="+p.profiles, "GODEBUG=memprofilerate=32768")
	return p
}

// watch also visits the page, as an operator would.
func (p probe) watch(ctx context.Context, commands *atomic.Uint64) (samples []usage) {
	for tick := time.Tick(2 * time.Second); ; {
		select {
		case <-ctx.Done():
			return samples
		case <-tick:
		}
		if len(samples)%5 == 0 {
			visitURL("http://" + p.page + "/")
		}
		sample, err := p.read()
		if err != nil {
			p.t.Error(err)
			return samples
		}
		sample.commands = float64(commands.Load())
		samples = append(samples, sample)
	}
}

func (p probe) read() (u usage, err error) {
	heap, err := profile.Parse(strings.NewReader(visitURL("http://" + p.profiles + "/debug/pprof/heap?gc=1").body))
	if err != nil {
		return u, fmt.Errorf("the heap's profile: %w", err)
	}
	inUse, err := heap.SampleIndexByName("inuse_space")
	if err != nil {
		return u, err
	}
	for _, sample := range heap.Sample {
		if size := float64(sample.Value[inUse]); size > 0 {
			*u.accountOf(sample.Location) += size
		}
	}
	text := visitURL("http://" + p.metrics + "/metrics").body
	for i := 1; i < len(gauges); i++ {
		found := regexp.MustCompile(`(?m)^` + gauges[i].name + ` (\S+)$`).FindStringSubmatch(text)
		if found == nil {
			return u, fmt.Errorf("the node serves no %s", gauges[i].name)
		}
		u.gauges[i], _ = strconv.ParseFloat(found[1], 64) // Prometheus wrote it
	}
	// Facts are kept for ever, in tables that stay open. Those are no leak.
	tables, err := fs.Glob(os.DirFS(p.store), "*.sst")
	u.gauges[openFiles] -= float64(len(tables))
	return u, err
}

// accountOf returns the figure that an object counts for, by the stack that made it.
func (u *usage) accountOf(stack []*profile.Location) *float64 {
	for i, cache := range caches {
		for _, frame := range stack {
			if slices.ContainsFunc(frame.Line, func(l profile.Line) bool { return cache.function.MatchString(l.Function.Name) }) {
				return &u.caches[i]
			}
		}
	}
	return &u.gauges[0]
}

// floors returns the lowest tenth of a figure in each quarter of the run. Load comes
// and goes, and a leak lifts the floor.
func floors(samples []usage, figure func(usage) float64) (quarters [4]float64) {
	for quarter := range quarters {
		var values []float64
		for _, sample := range samples[quarter*len(samples)/4 : (quarter+1)*len(samples)/4] {
			values = append(values, figure(sample))
		}
		slices.Sort(values)
		quarters[quarter] = values[len(values)/10]
	}
	return quarters
}

// rises compares the last quarter of the run with the second.
func rises(quarters [4]float64, slack float64) bool { return quarters[3] > quarters[1]+slack }

func levelsOff(t *testing.T, samples []usage) {
	if len(samples) < 20 {
		t.Fatalf("there are only %d samples", len(samples))
	}
	for i, cache := range caches {
		quarters := floors(samples, func(u usage) float64 { return u.caches[i] / mib })
		t.Logf("MiB of %s in each quarter: %.1f, of at most %.0f", cache.name, quarters, cache.limit/mib)
		if slices.Max(quarters[:]) > cache.limit/mib {
			t.Errorf("%s is over its limit", cache.name)
		}
	}
	for i, gauge := range gauges {
		quarters := floors(samples, func(u usage) float64 { return u.gauges[i] })
		if t.Logf("%s in each quarter: %.0f", gauge.name, quarters); rises(quarters, gauge.slack) {
			t.Errorf("the %s do not level off", gauge.name)
		}
	}
	// The check must notice if this very run had leaked.
	for leak := 1.0; leak <= 1024; leak *= 2 {
		if rises(floors(samples, func(u usage) float64 { return u.gauges[0] + leak*u.commands }), gauges[0].slack) {
			t.Logf("a further leak of %.0f bytes a command would have failed this run", leak)
			return
		}
	}
	t.Error("the load was too light to show a leak of 1 KiB a command")
}
