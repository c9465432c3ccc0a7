package bench

import (
	"testing"
	"time"
)

func TestRunsShortenToFitTheTime(t *testing.T) {
	const s = time.Second
	for allowed, want := range map[time.Duration]time.Duration{63 * s: 5 * s, 38 * s: 3 * s, 0: 2 * s} {
		if got := paced(5*s, 63*s, allowed); got != want {
			t.Errorf("with %s for a pair, a run sends for %s, want %s", allowed, got, want)
		}
	}
}

// This checks that every system runs and is counted. It asserts no speed.
func TestEveryFigureIsMeasured(t *testing.T) {
	lines := 0
	report, err := Run(t.Context(), Options{Parts: []string{Fairness, Client}, Pairs: 1, Duration: time.Second, Commands: MinCommands, IdleCommands: 1, Progress: func(string) { lines++ }})
	if err != nil || lines != 10 {
		t.Fatalf("%d lines of progress: %v", lines, err)
	}
	for _, name := range []string{
		"throughput_ratio", "hot_throughput_ratio", "attack_throughput_ratio", "latency_ratio", "kvstore_throughput_ratio",
		"client_throughput_ratio", "far_latency_ratio", "dead_latency_ratio", "stalling_latency_ratio", "dead_throughput_ratio", "stalling_throughput_ratio",
		"overload_goodput_ratio", "fairbind_p50_ms", "baseline_p99_ms", "fairbind_stored_bytes_per_command",
	} {
		if f := report.Figures[name]; !(f.Median > 0) {
			t.Errorf("%s is %+v", name, f)
		}
	}
	f := report.Figures
	if want := f["fairbind_per_second"].Median / f["baseline_per_second"].Median; report.Throughput != want {
		t.Errorf("the ratio is %v, and its parts give %v", report.Throughput, want)
	}
}

func TestGuardedCallsAreMeasured(t *testing.T) {
	report, err := Run(t.Context(), Options{Parts: []string{Guarded}, Pairs: 1, Duration: MinDuration, Commands: MinCommands, IdleCommands: 1, Progress: func(string) {}})
	if err != nil {
		t.Fatal(err)
	}
	f := report.Figures
	if want := f["guarded_per_second"].Median / f["proxies_per_second"].Median; !(want > 0) || report.GuardedThroughput != want || report.GuardedLatency == 0 || !(f["guarded_stream_ratio"].Median > 0) {
		t.Errorf("the report is %+v", report)
	}
}
