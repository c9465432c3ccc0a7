package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// warmUp is how many commands come before any is timed. They open the client's
// streams, and give each validator a few turns, from which the nodes learn their
// timeouts.
const warmUp = 8

// An agent is one client.Client with early confirmation, drawing on one budget.
type agent struct {
	*client.Client
	network *network
	callers []client.Request
}

func (a agent) reserve(ctx context.Context, caller int) (time.Duration, error) {
	start := time.Now()
	result, err := a.Reserve(ctx, a.callers[caller%len(a.callers)])
	if err == nil && result.Outcome != authz.Reserved {
		err = fmt.Errorf("a reserve got %s: %s", result.Outcome, result.Reason)
	}
	return time.Since(start), err
}

// idle times commands one at a time, each on a chain that has come to rest.
func (a agent) idle(ctx context.Context, commands int) (times []time.Duration, err error) {
	for i := range warmUp + commands {
		took, err := a.reserve(ctx, i)
		if err = errors.Join(err, a.network.tally.awaitIdle(ctx)); err != nil {
			return nil, err
		}
		times = append(times, took)
	}
	return times[warmUp:], nil
}

// saturate has each caller reserve again as soon as it has its verdict.
func (a agent) saturate(ctx context.Context, duration time.Duration) (run, error) {
	return inTurn(ctx, len(a.callers), duration, a.reserve)
}

// inTurn has each caller do something again as soon as it is done.
func inTurn(ctx context.Context, callers int, duration time.Duration, do func(ctx context.Context, caller int) (time.Duration, error)) (run, error) {
	start, times := time.Now(), make([][]time.Duration, callers)
	group, ctx := errgroup.WithContext(ctx)
	for caller := range callers {
		group.Go(func() error {
			for time.Since(start) < duration || len(times[caller]) == 0 {
				took, err := do(ctx, caller)
				if err != nil {
					return err
				}
				times[caller] = append(times[caller], took)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return run{}, err
	}
	all := slices.Sorted(slices.Values(slices.Concat(times...)))
	return run{commands: len(all), perSecond: float64(len(all)) / time.Since(start).Seconds(), p50: all[len(all)/2], p99: all[len(all)*99/100]}, nil
}

// asAgent notes, under a name, what a user of the client gets.
func (s samples) asAgent(ctx context.Context, name string, n *network, w *workload, opts Options, load bool) error {
	chain, err := client.New(n.agent)
	if err != nil {
		return err
	}
	defer chain.Close()
	// A larger set has smaller shares, and more callers than that would be refused.
	a := agent{chain, n, w.callers[:min(len(w.callers), n.Genesis.Params.ResourceShare/2)]}
	times, err := a.idle(ctx, opts.IdleCommands)
	if err != nil {
		return err
	}
	s[name+"_idle_ms"], s[name+"_idle_worst_ms"] = milliseconds(median(times)), milliseconds(slices.Max(times))
	if !load {
		return nil
	}
	n.tally.directShare()
	r, err := a.saturate(ctx, opts.Duration)
	if err = errors.Join(err, n.tally.awaitIdle(ctx)); err != nil {
		return err
	}
	s[name+"_per_second"], s[name+"_p50_ms"], s[name+"_p99_ms"] = r.perSecond, milliseconds(r.p50), milliseconds(r.p99)
	s[name+"_direct_ratio"] = n.tally.directShare()
	opts.Progress(fmt.Sprintf("%-20s %5.0f commands/s, %.0f ms when idle", name, r.perSecond, s[name+"_idle_ms"]))
	return nil
}

// on runs something on a new network.
func on(ctx context.Context, sys system, w *workload, use func(*network) error) (err error) {
	n, err := start(ctx, sys, w)
	if err == nil {
		err = errors.Join(use(n), n.remove())
	}
	if err != nil {
		return fmt.Errorf("%s: %w", sys, err)
	}
	return nil
}

// clients measures a calm network beside raw broadcasts, the same with a validator
// stopped, one with a validator that stalls, and one whose links are long.
func (s samples) clients(ctx context.Context, w *workload, opts Options) error {
	label(ctx, "client")
	err := on(ctx, fair, w, func(n *network) error {
		if err := s.asAgent(ctx, "client", n, w, opts, true); err != nil {
			return err
		}
		if err := n.StopNode(3); err != nil {
			return err
		}
		return s.asAgent(ctx, "client_dead", n, w, opts, true)
	})
	if err != nil {
		return err
	}
	label(ctx, "raw")
	err = on(ctx, fair, w, func(n *network) error {
		raw, err := n.saturate(ctx, w.hot, opts.Duration)
		s["raw_per_second"] = raw.perSecond
		return err
	})
	if err != nil {
		return err
	}
	label(ctx, "faults")
	if err := on(ctx, stalled, w, func(n *network) error { return s.asAgent(ctx, "client_stalling", n, w, opts, true) }); err != nil {
		return err
	}
	s["far_link_ms"] = milliseconds(farLink)
	return on(ctx, far, w, func(n *network) error { return s.asAgent(ctx, "client_far", n, w, opts, false) })
}

// larger measures the client on larger sets of validators.
func (s samples) larger(ctx context.Context, w *workload, opts Options) error {
	for _, sys := range []system{seven, sixteen} {
		label(ctx, string(sys))
		if err := on(ctx, sys, w, func(n *network) error { return s.asAgent(ctx, "client_"+string(sys), n, w, opts, true) }); err != nil {
			return err
		}
	}
	return nil
}
