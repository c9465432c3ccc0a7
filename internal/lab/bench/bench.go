// Package bench measures what a user of the client gets, and what fairness costs,
// on real networks in this process.
package bench

import (
	"context"
	"errors"
	"fmt"
	"runtime/pprof"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// Limits on the options.
const (
	MaxPairs    = 100
	MinDuration = 100 * time.Millisecond
	MaxDuration = time.Minute
	MinCommands = 100
	MaxCommands = policyfile.MaxPermissions
)

// overloadFactor is how many times its capacity a flooded network is offered.
const overloadFactor = 10

// The parts of a benchmark.
const (
	// Fairness compares raw broadcasts with the baseline, under attack and overload.
	Fairness = "fairness"
	// Client measures the client: calm, far away, and with a faulty validator.
	Client = "client"
	// Sizes measures the client with 7 and 16 validators, once.
	Sizes = "sizes"
	// Guarded measures calls through a proxy and a gateway, beside two plain reverse proxies.
	Guarded = "guarded"
)

// Parts lists them.
var Parts = []string{Fairness, Client, Sizes, Guarded}

// Options size a benchmark.
type Options struct {
	// Parts are those to run.
	Parts []string
	// Pairs is how often the systems take turns.
	Pairs int
	// A run sends for Duration, or until it has sent Commands. A run on one
	// budget sends for half as long beside the baseline, to save time.
	Duration time.Duration
	Commands int
	// Within, if set, shortens the later runs on a machine that would not be done
	// in that time.
	Within time.Duration
	// IdleCommands is how many commands each idle latency is the median of.
	IdleCommands int
	Progress     func(line string)
}

// A Figure is the median over the pairs, with their range.
type Figure struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

// A Report has each ratio's median under its own name, and every figure with
// its spread in Figures. A ratio is taken within a pair.
type Report struct {
	Throughput       float64 `json:"throughput_ratio"`
	HotThroughput    float64 `json:"hot_throughput_ratio"`
	AttackThroughput float64 `json:"attack_throughput_ratio"`
	Latency          float64 `json:"latency_ratio"`
	KVStore          float64 `json:"kvstore_throughput_ratio"`
	Overload         float64 `json:"overload_goodput_ratio"`
	// These are what a user of the client gets: against raw broadcasts, in one-way
	// delays of a long link, and with a faulty validator against the calm run.
	ClientThroughput   float64 `json:"client_throughput_ratio"`
	FarLatency         float64 `json:"far_latency_ratio"`
	DeadLatency        float64 `json:"dead_latency_ratio"`
	StallingLatency    float64 `json:"stalling_latency_ratio"`
	DeadThroughput     float64 `json:"dead_throughput_ratio"`
	StallingThroughput float64 `json:"stalling_throughput_ratio"`
	Direct             float64 `json:"client_direct_ratio"`
	// These are of calls on tabs: their rate against two plain reverse proxies', and the
	// latency that one adds against what a single call does.
	GuardedThroughput float64 `json:"guarded_throughput_ratio"`
	GuardedLatency    float64 `json:"guarded_latency_ratio"`

	Pairs        int               `json:"pairs"`
	CommandBytes int               `json:"command_bytes"`
	Figures      map[string]Figure `json:"figures"`
}

// samples holds one pair's measurements, by name.
type samples map[string]float64

// Run measures all systems, in an order that is reversed in every other pair.
func Run(ctx context.Context, opts Options) (*Report, error) {
	began, longest := time.Now(), opts.Duration
	if slices.Equal(opts.Parts, []string{Guarded}) {
		opts.Commands = MinCommands // it sends none of them
	}
	opts.Progress(fmt.Sprintf("signing %d commands", 2*opts.Commands))
	w, err := newWorkload(ctx, opts.Commands, max(opts.IdleCommands, 100))
	if err != nil {
		return nil, err
	}
	all := map[string][]float64{}
	systems := []system{baseline, fair, attacked, kvStore}
	for pair := 1; pair <= opts.Pairs; pair++ {
		opts.Progress(fmt.Sprintf("pair %d of %d", pair, opts.Pairs))
		s := samples{"run_ms": milliseconds(opts.Duration)}
		if pair == 1 && slices.Contains(opts.Parts, Sizes) {
			if err := s.larger(ctx, w, opts); err != nil {
				return nil, err
			}
		}
		pairBegan := time.Now()
		if slices.Contains(opts.Parts, Fairness) {
			if err := s.fairness(ctx, systems, w, opts); err != nil {
				return nil, err
			}
		}
		if slices.Contains(opts.Parts, Client) {
			if err := s.clients(ctx, w, opts); err != nil {
				return nil, err
			}
		}
		if slices.Contains(opts.Parts, Guarded) {
			if err := s.guarded(ctx, opts, pair%2 == 0); err != nil {
				return nil, fmt.Errorf("guarded calls: %w", err)
			}
		}
		s.ratios()
		for name, value := range s {
			all[name] = append(all[name], value)
		}
		slices.Reverse(systems)
		if left := opts.Pairs - pair; opts.Within > 0 && left > 0 {
			opts.Duration = min(paced(opts.Duration, time.Since(pairBegan), (opts.Within-time.Since(began))/time.Duration(left)), longest)
		}
	}
	f := map[string]Figure{}
	for name, values := range all {
		f[name] = Figure{median(values), slices.Min(values), slices.Max(values)}
	}
	of := func(name string) float64 { return f[name+"_ratio"].Median }
	return &Report{
		Throughput: of("throughput"), HotThroughput: of("hot_throughput"), AttackThroughput: of("attack_throughput"), Latency: of("latency"),
		KVStore: of("kvstore_throughput"), Overload: of("overload_goodput"),
		ClientThroughput: of("client_throughput"), FarLatency: of("far_latency"), DeadLatency: of("dead_latency"), StallingLatency: of("stalling_latency"),
		DeadThroughput: of("dead_throughput"), StallingThroughput: of("stalling_throughput"), Direct: of("client_direct"),
		GuardedThroughput: of("guarded_throughput"), GuardedLatency: of("guarded_latency"),
		Pairs: opts.Pairs, CommandBytes: len(w.distinct[0]), Figures: f,
	}, nil
}

func (s samples) fairness(ctx context.Context, systems []system, w *workload, opts Options) error {
	if err := s.latency(ctx, w.quiet[:opts.IdleCommands], w); err != nil {
		return fmt.Errorf("latency: %w", err)
	}
	for _, sys := range systems {
		label(ctx, string(sys))
		if err := on(ctx, sys, w, func(n *network) error { return s.measure(ctx, n, sys, w, opts) }); err != nil {
			return err
		}
		opts.Progress(fmt.Sprintf("%-20s %5.0f commands/s", sys, s[string(sys)+"_per_second"]))
	}
	label(ctx, "overload")
	if err := on(ctx, fair, w, func(n *network) error { return s.overload(ctx, n, w, opts) }); err != nil {
		return fmt.Errorf("overload: %w", err)
	}
	opts.Progress(fmt.Sprintf("%-20s %5.0f commands/s", "overload", s["overload_steady_per_second"]))
	return nil
}

// paced returns how long runs may send for a pair to take the time allowed, given
// what the last took. The rest of a pair is starting, draining and stopping.
func paced(duration, took, allowed time.Duration) time.Duration {
	const halfRuns = 25 // eleven whole runs, and three on one budget
	return max(duration+(allowed-took)*2/halfRuns, 2*time.Second)
}

func (s samples) ratios() {
	for name, of := range map[string][2]string{
		"guarded_throughput_ratio":    {"guarded_per_second", "proxies_per_second"},
		"guarded_stream_ratio":        {"guarded_stream_per_second", "proxies_stream_per_second"},
		"guarded_latency_ratio":       {"guarded_tab_added_us", "guarded_single_added_us"},
		"throughput_ratio":            {"fairbind_per_second", "baseline_per_second"},
		"hot_throughput_ratio":        {"fairbind_hot_per_second", "baseline_hot_per_second"},
		"attack_throughput_ratio":     {"attack_per_second", "fairbind_per_second"},
		"latency_ratio":               {"fairbind_idle_ms", "baseline_idle_ms"},
		"kvstore_throughput_ratio":    {"fairbind_per_second", "kvstore_per_second"},
		"overload_goodput_ratio":      {"overload_steady_per_second", "fairbind_steady_per_second"},
		"attack_hot_throughput_ratio": {"attack_hot_per_second", "fairbind_hot_per_second"},
		"overload_offered_ratio":      {"overload_offered_per_second", "fairbind_per_second"},
		"client_throughput_ratio":     {"client_per_second", "raw_per_second"},
		"far_latency_ratio":           {"client_far_idle_ms", "far_link_ms"},
		"dead_latency_ratio":          {"client_dead_idle_ms", "client_idle_ms"},
		"stalling_latency_ratio":      {"client_stalling_idle_ms", "client_idle_ms"},
		"dead_throughput_ratio":       {"client_dead_per_second", "client_per_second"},
		"stalling_throughput_ratio":   {"client_stalling_per_second", "client_per_second"},
	} {
		if whole, measured := s[of[1]]; measured {
			s[name] = s[of[0]] / whole
		}
	}
}

// label marks, in a CPU profile, all that is started from now on.
func label(ctx context.Context, system string) {
	pprof.SetGoroutineLabels(pprof.WithLabels(ctx, pprof.Labels("system", system)))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (s samples) note(name string, r run) {
	s[name+"_per_second"], s[name+"_p50_ms"], s[name+"_p99_ms"] = r.perSecond, milliseconds(r.p50), milliseconds(r.p99)
	s[name+"_steady_per_second"] = r.steady
	s[name+"_commands_per_block"] = float64(r.commands) / float64(max(r.blocks, 1))
}

// latency has both systems running, and they take turns command by command: it
// follows the disk's, which drifts within seconds.
func (s samples) latency(ctx context.Context, txs [][]byte, w *workload) (err error) {
	label(ctx, "latency")
	systems := [...]system{baseline, fair}
	var networks [len(systems)]*network
	var times [len(systems)][]time.Duration
	var starting errgroup.Group
	for i, sys := range systems {
		starting.Go(func() (err error) {
			networks[i], err = start(ctx, sys, w)
			return err
		})
	}
	defer func() {
		for _, n := range networks {
			if n != nil {
				err = errors.Join(err, n.remove())
			}
		}
	}()
	if err := starting.Wait(); err != nil {
		return err
	}
	for turn, tx := range txs {
		for i, n := range networks {
			took, err := n.idleLatency(ctx, turn, tx)
			if err != nil {
				return fmt.Errorf("%s: %w", systems[i], err)
			}
			times[i] = append(times[i], took)
		}
	}
	for i, sys := range systems {
		s[string(sys)+"_idle_ms"] = milliseconds(median(times[i]))
	}
	return nil
}

func (s samples) measure(ctx context.Context, n *network, sys system, w *workload, opts Options) error {
	name, txs, compared := string(sys), w.distinct, sys == fair || sys == baseline
	if sys == kvStore {
		txs = w.plain
	}
	n.tally.directShare()
	distinct, err := n.saturate(ctx, txs, opts.Duration)
	if s.note(name, distinct); err != nil || sys == kvStore {
		return err
	}
	direct := n.tally.directShare()
	hot, err := n.saturate(ctx, w.hot, opts.Duration/2)
	if sys == fair {
		s["fairbind_direct_ratio"], s["fairbind_hot_direct_ratio"] = direct, n.tally.directShare()
	}
	if s.note(name+"_hot", hot); err != nil || !compared {
		return err
	}
	if err := n.stop(); err != nil {
		return err
	}
	stored, err := n.storedBytes()
	s[name+"_stored_bytes_per_command"] = float64(stored) / float64(distinct.commands+hot.commands)
	return err
}

func (s samples) overload(ctx context.Context, n *network, w *workload, opts Options) error {
	n.tally.directShare()
	o, err := n.flood(ctx, w.distinct, w.quiet, overloadFactor*s["fairbind_per_second"], opts.Duration)
	s.note("overload", o.run)
	s["overload_offered_per_second"], s["overload_busy_after_ms"] = o.offeredPerSecond, milliseconds(o.busyAfter)
	s["overload_direct_ratio"] = n.tally.directShare()
	s["overload_quiet_served_ratio"] = float64(o.quietServed) / float64(max(o.quietSent, 1))
	return err
}
