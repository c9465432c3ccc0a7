package tests

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A scripted cluster takes the commands that package abcitest signs. Each sync of
// its stores and journals takes 25 ms longer than the disk does.
type scripted struct {
	*cluster
	chain *client.Client
	// refused counts the flood's commands that found no room.
	refused atomic.Int64
}

func startScripted(t *testing.T, tune func(*config.Params)) *scripted {
	t.Helper()
	layout, err := testnet.Prepare(testnet.Options{Home: t.TempDir(), ChainID: abcitest.ChainID, Params: func(p *config.Params) {
		p.Admins, p.AdminThreshold = []string{fmt.Sprintf("%x", abcitest.Public("admin"))}, 1
		tune(p)
	}})
	check(t, err)
	c := clusterOf(t, layout)
	for i := range everyNode {
		c.spawn(i, c.faulty(i, "-slow", "25ms"))
	}
	c.reach(1, everyNode...)
	return &scripted{cluster: c, chain: c.clientOf(everyNode...)}
}

func (c *scripted) mustGet(command *authz.Command, want authz.Outcome) {
	c.t.Helper()
	result, err := c.chain.Submit(c.t.Context(), command.Tx)
	if err != nil || result.Outcome != want {
		c.t.Fatalf("the %s got %s (%s), %v", command.Kind(), result.Outcome, result.Reason, err)
	}
}

// verdictOf waits for a verdict on node 0. Without one it is what refuses the command there.
func (c *scripted) verdictOf(command *authz.Command) (outcome authz.Outcome) {
	c.t.Helper()
	eventually(c.t, "a command has its verdict", func() bool {
		answer, err := c.nodes[0].Query(c.t.Context(), rpc.Query{Path: rpc.PathFact, Data: []byte(authz.VerdictKey(command.ID))})
		var f pb.Fact
		if err == nil && len(answer.Value) > 0 && wire.Decode(answer.Value, &f) == nil {
			outcome = authz.Outcome(f.GetVerdict().Outcome)
			return true
		}
		admission, err := c.nodes[0].Probe(c.t.Context(), command.Tx)
		outcome = authz.Outcome(admission.Code)
		return err == nil && outcome == authz.Conflict
	})
	return outcome
}

// A floodable policy has one large budget, and agents who flood it.
type floodable struct {
	*abcitest.Policy
	owner       string
	flooders    []string
	permissions []abcitest.Permission
}

func (b floodable) publish() *authz.Command {
	b.Epoch.Owner = abcitest.Public(b.owner)
	return b.Sign(b.owner, &pb.Command{Kind: &pb.Command_Publish{Publish: b.Epoch}})
}

func (c *scripted) budgetPolicy(name, owner string, flooders int) floodable {
	b := floodable{owner: owner, permissions: []abcitest.Permission{{Agent: "quiet", Resource: "r", Ceiling: 1 << 40}}}
	for i := range flooders {
		b.flooders = append(b.flooders, fmt.Sprint(name, " flooder ", i))
		b.permissions = append(b.permissions, abcitest.Permission{Agent: b.flooders[i], Resource: "r", Ceiling: 1 << 40})
	}
	b.Policy = abcitest.NewPolicy(name, b.permissions...)
	c.mustGet(b.publish(), authz.Published)
	return b
}

// flood has so many senders for each budget offer reserves to every node, until stop
// is called. A refused one is offered again after a moment, as its cost in CPU is
// not what is tested.
func (c *scripted) flood(senders int, budgets ...floodable) (stop func()) {
	ctx, cancel := context.WithTimeout(c.t.Context(), 2*patience)
	var flooding sync.WaitGroup
	var nonce atomic.Uint64
	for _, b := range budgets {
		for sender := range senders {
			agent := b.flooders[sender%len(b.flooders)]
			permit := b.Permit(agent, "r")
			flooding.Go(func() {
				for ctx.Err() == nil {
					command := abcitest.Sign(agent, nonce.Add(1), &pb.Command{Kind: &pb.Command_Reserve{Reserve: &pb.Reserve{Permit: permit, Amount: 1}}})
					for _, n := range c.nodes {
						for {
							if answer, _ := n.Broadcast(ctx, command.Tx); answer.Code != authz.Busy.Code() { // an error is no refusal
								break
							}
							c.refused.Add(1)
							time.Sleep(100 * time.Millisecond)
						}
					}
				}
			})
		}
	}
	return func() {
		cancel()
		flooding.Wait()
	}
}

// With small blocks one machine keeps the pools full, as many would otherwise.
func TestAFloodLeavesRoomForOthers(t *testing.T) {
	c := startScripted(t, func(p *config.Params) { p.Share, p.ResourceShare, p.MaxExecute = 768, 384, 64 })
	var budgets []floodable
	for i := range 10 {
		budgets = append(budgets, c.budgetPolicy(fmt.Sprint("flood-", i), fmt.Sprint("owner ", i%3), 8))
	}
	calm := c.budgetPolicy("calm", "owner 3", 0)
	stop := c.flood(8, budgets...)
	defer stop()
	eventually(t, "the flood finds no more room", func() bool { return c.refused.Load() > 100 })

	// Each is offered once to each node, which must take it.
	through := func(command *authz.Command, want authz.Outcome) {
		t.Helper()
		for i, n := range c.nodes {
			if answer, err := n.Broadcast(t.Context(), command.Tx); err != nil || answer.Code == authz.Busy.Code() {
				t.Fatalf("node %d answers the %s with %q, %v", i, command.Kind(), answer.Log, err)
			}
		}
		c.mustGet(command, want)
	}
	for turn := range rounds(2, 1) {
		before := c.refused.Load()
		for _, b := range []floodable{calm, budgets[turn]} {
			reserve := b.Reserve("quiet", "r")
			through(reserve, authz.Reserved)
			through(b.Use("quiet", reserve), authz.Used)
		}
		calm.Policy = calm.Next(calm.permissions...)
		through(calm.publish(), authz.Published)
		through(abcitest.Govern(&pb.Govern{Sequence: uint64(turn + 1), Suspend: []string{fmt.Sprint("other-", turn)}}), authz.Governed)
		if c.refused.Load() == before {
			t.Fatal("the flood had room to spare, so nothing was shown")
		}
	}
}
