package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// window is how many commands may be without a verdict. It is enough to
	// fill the baseline's blocks, and the same for every system.
	window = 4096
	// senders are spread over the nodes. Each command goes to one, and reaches
	// the others by gossip.
	senders = 8
	// flooders are enough to keep up the rate while each waits for an answer.
	flooders = 248
	// drainFor bounds the wait for the last verdicts.
	drainFor = time.Minute
)

// A run is one stretch of load.
type run struct {
	commands, blocks int
	perSecond        float64
	// steady is the rate between the first and the last commit under load. It
	// leaves out the filling of the pipeline, and the calm in which it drains.
	steady   float64
	p50, p99 time.Duration
}

// batches hands out commands in order, a request's worth at a time.
type batches struct {
	txs  [][]byte
	next atomic.Int64
}

func (b *batches) take() [][]byte {
	if end := int(b.next.Add(batchSize)); end <= len(b.txs) {
		return b.txs[end-batchSize : end]
	}
	return nil
}

// saturate keeps the window full for a while, and then waits for all verdicts.
// A sender that is told busy tries again after the next block.
func (n *network) saturate(ctx context.Context, txs [][]byte, duration time.Duration) (run, error) {
	ctx, cancel := context.WithTimeout(ctx, duration+drainFor)
	defer cancel()
	queue, start := &batches{txs: txs}, time.Now()
	group, sending := errgroup.WithContext(ctx)
	for i := range senders {
		group.Go(func() error {
			to := n.sender(i)
			for first := true; first || time.Since(start) < duration; first = false {
				if err := n.tally.await(sending, window); err != nil {
					return err
				}
				batch := queue.take()
				if batch == nil {
					break
				}
				n.tally.send(batch)
				if err := n.insist(sending, to, batch); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return run{}, err
	}
	return n.finish(ctx, start, min(duration, time.Since(start)))
}

func (n *network) insist(ctx context.Context, to *sender, batch [][]byte) (err error) {
	for {
		_, block := n.tally.pending()
		if batch, err = to.offer(ctx, batch); err != nil || len(batch) == 0 {
			return err
		}
		select {
		case <-block:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// finish counts committed verdicts from the first broadcast to the last commit,
// so that filling and draining the pipeline count too.
func (n *network) finish(ctx context.Context, start time.Time, loadedFor time.Duration) (run, error) {
	if err := errors.Join(n.tally.await(ctx, 0), n.tally.awaitIdle(ctx)); err != nil {
		return run{}, err
	}
	t := n.tally
	t.mu.Lock()
	defer t.mu.Unlock()
	latencies, blocks := t.latencies, t.blocks
	if t.latencies, t.blocks = nil, 0; len(latencies) == 0 || t.refusals > 0 {
		return run{}, fmt.Errorf("%d of %d commands were refused on chain", t.refusals, len(latencies))
	}
	slices.Sort(latencies)
	count := len(latencies)
	r := run{commands: count, blocks: blocks, perSecond: float64(count) / t.last.Sub(start).Seconds(), p50: latencies[count/2], p99: latencies[count*99/100]}
	loaded := slices.DeleteFunc(t.commits, func(c commit) bool { return c.at.Sub(start) > loadedFor })
	// A run too short to have a steady state has only its whole rate.
	if t.commits, r.steady = nil, r.perSecond; len(loaded) > 1 {
		first, last := loaded[0], loaded[len(loaded)-1]
		r.steady = float64(last.verdicts-first.verdicts) / last.at.Sub(first.at).Seconds()
	}
	return r, nil
}

// idleLatency is the time that broadcast_tx_commit takes on an idle chain. It
// returns once the chain is idle again.
func (n *network) idleLatency(ctx context.Context, turn int, tx []byte) (time.Duration, error) {
	start := time.Now()
	if code, err := n.nodes[turn%len(n.nodes)].BroadcastCommit(ctx, tx); code != 0 || err != nil {
		return 0, errors.Join(err, fmt.Errorf("an idle command gave code %d", code))
	}
	return time.Since(start), n.tally.awaitIdle(ctx)
}

// An overload is what a flood did.
type overload struct {
	run
	offeredPerSecond float64
	// busyAfter is the median time of a request that was refused whole.
	busyAfter time.Duration
	// A quiet agent sent commands one at a time, and quietServed succeeded.
	quietSent, quietServed int
}

// flood offers commands at a fixed rate, whatever the answers. A refused
// command is offered again later, so the supply lasts.
func (n *network) flood(ctx context.Context, txs, quiet [][]byte, perSecond float64, duration time.Duration) (overload, error) {
	ctx, cancel := context.WithTimeout(ctx, duration+drainFor)
	defer cancel()
	var out overload
	var mu sync.Mutex
	var refusals []time.Duration
	var offered atomic.Int64
	queue, start := &batches{txs: txs}, time.Now()
	group, sending := errgroup.WithContext(ctx)
	for i := range flooders {
		group.Go(func() error {
			to := n.sender(i)
			var batch [][]byte
			for {
				due := time.Duration(float64(offered.Load()) / perSecond * float64(time.Second))
				time.Sleep(due - time.Since(start))
				if len(batch) < batchSize {
					batch = append(batch, queue.take()...)
				}
				if time.Since(start) > duration && offered.Load() > 0 || len(batch) == 0 {
					return nil
				}
				now, later := batch[:min(len(batch), batchSize)], batch[min(len(batch), batchSize):]
				offered.Add(int64(len(now)))
				n.tally.send(now)
				sent := time.Now()
				busy, err := to.offer(sending, now)
				if err != nil {
					return err
				}
				n.tally.forget(busy)
				if batch = slices.Concat(busy, later); len(busy) == len(now) {
					mu.Lock()
					refusals = append(refusals, time.Since(sent))
					mu.Unlock()
				}
			}
		})
	}
	group.Go(func() error {
		for ; out.quietSent < len(quiet) && time.Since(start) < duration; out.quietSent++ {
			if code, err := n.nodes[0].BroadcastCommit(sending, quiet[out.quietSent]); code == 0 && err == nil {
				out.quietServed++
			}
		}
		return nil
	})
	err := group.Wait()
	if err == nil {
		out.offeredPerSecond, out.busyAfter = float64(offered.Load())/duration.Seconds(), median(refusals)
		out.run, err = n.finish(ctx, start, duration)
	}
	return out, err
}

func median[T time.Duration | float64](values []T) T {
	if len(values) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
