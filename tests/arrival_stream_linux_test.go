package tests

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// race sends the rival once the first command has made a passage at every node, or
// has its verdict.
func (tap *streamTap) race(ctx context.Context, senders [2]*client.Client, pair [2]*authz.Command, answered bool) (won bool, err error) {
	nodes, decided := make(chan string, 4*len(everyNode)), make(chan client.Result, 1)
	tap.awaited.Store(passage{string(pair[0].ID), answered}, nodes)
	go func() {
		result, _ := senders[0].Submit(ctx, pair[0].Tx) // an error leaves the outcome unknown
		decided <- result
	}()
	for passed := map[string]bool{}; len(passed) < len(everyNode) && len(decided) == 0; {
		select {
		case node := <-nodes:
			passed[node] = true
		case result := <-decided:
			decided <- result
		}
	}
	second, err := senders[1].Submit(ctx, pair[1].Tx)
	first := <-decided
	if won = first.Outcome == authz.Reserved; err == nil && won == (second.Outcome == authz.Reserved) {
		err = fmt.Errorf("a race ended in %+v and %+v", first, second)
	}
	return won, err
}

// raceOnStreams sends each pair's first command through a client whose streams many
// other calls keep busy.
func (c *scripted) raceOnStreams(pairs [][2]*authz.Command) {
	const callers, atOnce = 32, 10
	t, tap := c.t, new(streamTap)
	config := tap.through(t, c.Client)
	config.Early = true
	busy, err := client.New(config)
	check(t, err)
	defer busy.Close()

	load := c.budgetPolicy("streams", "owner", callers)
	ctx, stop := context.WithCancel(t.Context())
	var calls sync.WaitGroup
	defer calls.Wait()
	defer stop()
	for _, agent := range load.flooders {
		reserve := &pb.Reserve{Permit: load.Permit(agent, "r"), Amount: 1}
		calls.Go(func() {
			for nonce := uint64(1); ctx.Err() == nil; nonce++ {
				_, _ = busy.Submit(ctx, abcitest.Sign(agent, nonce, &pb.Command{Kind: &pb.Command_Reserve{Reserve: reserve}}).Tx) // it is only load
			}
		})
	}
	eventually(t, "the streams are open", func() bool { return int(tap.streams.Load()) >= len(everyNode) })

	kinds := []struct {
		rival              string
		sender             *client.Client
		answered, promised bool
	}{
		{"follows on the same streams", busy, false, true},
		{"is sent once every node has answered", c.chain, true, true},
		// The kernel keeps one time for all that waits unread on a connection.
		{"follows on other connections", c.chain, false, false},
	}
	each := len(pairs) / len(kinds)
	for k, kind := range kinds {
		var races errgroup.Group
		var lost atomic.Int32
		races.SetLimit(atOnce)
		for _, pair := range pairs[k*each:][:each] {
			races.Go(func() error {
				won, err := tap.race(ctx, [2]*client.Client{busy, kind.sender}, pair, kind.answered)
				if !won {
					lost.Add(1)
				}
				return err
			})
		}
		check(t, races.Wait())
		if t.Logf("on busy streams, the first command lost %d of %d races to a rival that %s", lost.Load(), each, kind.rival); kind.promised && lost.Load() > 0 {
			t.Fail()
		}
	}
}
