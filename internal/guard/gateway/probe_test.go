package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"testing"
	"time"
)

func TestAHangingTrialConnectionHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	opts, log := validOptions(), slog.New(slog.DiscardHandler)
	opts.Upstream, opts.Log = "http://api.invalid", log
	u, err := newUpstream(opts)
	must(t, err)
	// Each dial ends only when it is told how.
	results := make(chan error, 1)
	u.transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
		if err := <-results; err != nil {
			return nil, err
		}
		conn, _ := net.Pipe()
		return conn, nil
	}
	hasty, cancel := context.WithCancel(t.Context())
	cancel()
	before := false
	for _, result := range []error{nil, errors.New("no route"), nil} {
		if u.reachable(hasty, log) != before {
			t.Fatalf("while a connection hangs, the answer is not %t", before)
		}
		results <- result
		if before = result == nil; u.reachable(t.Context(), log) != before {
			t.Fatalf("after %v the answer is not %t", result, before)
		}
		u.probe.mu.Lock()
		u.probe.at = time.Now().Add(-probeEvery)
		u.probe.mu.Unlock()
	}
}
