package tests

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// faultSeed picks a test's victims, moments and requests. The system's own
// scheduling is beyond it.
func faultSeed(t *testing.T) uint64 {
	seed := rand.Uint64()
	if text := os.Getenv("FAULT_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		check(t, err)
	}
	t.Logf("FAULT_SEED=%d", seed)
	return seed
}

// A workload is agents that compete for one resource after another, and the
// record of all that they asked and were told.
type workload struct {
	*market
	seed  uint64
	began time.Time
	// proven counts the answers that came with a proof.
	proven atomic.Int64

	mu      sync.Mutex
	history []exchange
}

func newWorkload(m *market, seed uint64) *workload {
	return &workload{market: m, seed: seed, began: time.Now()}
}

// during keeps the agents busy while f runs. Calls that are under way when it
// returns end as unknown.
func (w *workload) during(f func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var lanes sync.WaitGroup
	defer lanes.Wait()
	defer cancel()
	for range 2 {
		lanes.Go(func() {
			for ctx.Err() == nil {
				turn := w.resources.Add(1)
				var agents sync.WaitGroup
				for agent := range marketAgents {
					random := rand.New(rand.NewPCG(w.seed, uint64(turn)*marketAgents+uint64(agent)))
					agents.Go(func() { w.compete(ctx, random, agent, int(turn%marketSize)) })
				}
				agents.Wait()
			}
		})
	}
	f()
}

// progress waits for n more proven answers.
func (w *workload) progress(n int) {
	w.t.Helper()
	target := w.proven.Load() + int64(n)
	eventually(w.t, "the agents get answers", func() bool { return w.proven.Load() >= target })
}

// compete reserves twice, and tries to spend twice at once whatever it may hold.
func (w *workload) compete(ctx context.Context, random *rand.Rand, agent, resource int) {
	for range 2 {
		wait := patience
		if random.IntN(8) == 0 {
			// An agent that gives up leaves a command that may yet execute.
			wait = time.Duration(random.IntN(30)) * time.Millisecond
		}
		e := exchange{kind: client.Reserve, agent: agent, resource: resource, amount: 1 + random.IntN(min(2, capacityOf(resource)))}
		e = w.send(ctx, wait, e)
		use := exchange{kind: client.Use, agent: agent, resource: resource, reservation: e.result.Reservation}
		switch {
		case !e.result.Proven:
			use.reservation, wait = e.reservation, 200*time.Millisecond
		case e.result.Outcome != authz.Reserved:
			continue
		}
		var uses sync.WaitGroup
		for range 2 {
			uses.Go(func() { w.send(ctx, wait, use) })
		}
		uses.Wait()
	}
}

func (w *workload) send(ctx context.Context, wait time.Duration, e exchange) exchange {
	if ctx.Err() != nil {
		return e
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	request, err := w.request(e.agent, fmt.Sprint("load", e.resource))
	request.Amount, request.Reservation = uint64(e.amount), e.reservation
	var command *authz.Command
	if err == nil {
		command, err = w.agents.Sign(ctx, e.kind, request)
	}
	if err == nil {
		e.sent = time.Since(w.began)
		e.result, err = w.agents.Submit(ctx, command.Tx)
		e.answered = time.Since(w.began)
	}
	if err != nil {
		w.t.Error(err)
		return e
	}
	if e.kind == client.Reserve {
		e.reservation = client.ID(command.ID)
	}
	if e.result.Proven {
		w.proven.Add(1)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history = append(w.history, e)
	return e
}

// verify wants all nodes to agree, every answer to be still provable, and the
// history to be linearizable.
func (w *workload) verify() {
	w.t.Helper()
	w.agree()
	var single []*client.Client
	for i := range everyNode {
		single = append(single, w.clientOf(i))
	}
	tally := map[authz.Outcome]int{}
	for i, e := range w.history {
		if tally[e.result.Outcome]++; e.result.Proven {
			w.stillProves(single[i%len(single)], e.result)
		}
	}
	w.t.Logf("%d calls: %v", len(w.history), tally)
	if got := linearizable(w.history); got != porcupine.Ok {
		w.t.Fatalf("the check of linearizability says %s", got)
	}
	// The check must notice if this very history spends a reservation twice.
	used := slices.IndexFunc(w.history, func(e exchange) bool { return e.result.Outcome == authz.Used })
	if used < 0 {
		w.t.Fatal("no agent used anything")
	}
	if got := linearizable(append(slices.Clone(w.history), w.history[used])); got != porcupine.Illegal {
		w.t.Fatalf("of a history with a double use, the check says %s", got)
	}
}

func (w *workload) stillProves(c *client.Client, was client.Result) {
	w.t.Helper()
	// A command that was refused at the door has no verdict of its own.
	now := client.Result{Outcome: was.Outcome, Height: was.Height}
	var err error
	eventually(w.t, "a node proves "+was.Receipt.Key, func() bool {
		if was.Cause == (client.ID{}) {
			now = c.Lookup(w.t.Context(), was.Tx)
		} else {
			_, now.Receipt, err = c.Fact(w.t.Context(), was.Receipt.Key)
		}
		return err == nil && now.Receipt != nil
	})
	if now.Outcome != was.Outcome || now.Height != was.Height || now.Receipt.Fact != was.Receipt.Fact {
		w.t.Fatalf("the answer was %+v, and is now %+v", was, now)
	}
}
