package fairmempool_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

func BenchmarkOrderFullList(b *testing.B) {
	fairmempool.BenchFullList(b, func(validators int) fairmempool.Limits { return config.ParamsFor(config.RoomFor(validators)).Limits() }, config.UpdatePlaces, authz.MaxPower)
}

const perBlock = 250

// BenchmarkBlock times Propose and Check inside the real application, on a block
// of a busy chain that executes perBlock reserves. Either they are direct, or they
// have been published, and the block publishes as many. A command's own signature
// and witness are checked once, on admission, which is timed apart.
func BenchmarkBlock(b *testing.B) {
	for _, n := range []int{4, 16, 24, 64} {
		for _, direct := range []bool{false, true} {
			b.Run(fmt.Sprintf("validators=%d/direct=%t", n, direct), func(b *testing.B) { benchBlock(b, n, direct) })
		}
	}
}

func benchBlock(b *testing.B, n int, direct bool) {
	net, last, admitting := busyChain(b, n, direct)
	proposer, checker := net.Nodes[1], net.Nodes[2]
	var proposing, checking time.Duration
	var block *abcitest.Block
	for round := 0; b.Loop(); round++ {
		start := time.Now()
		block = proposer.Propose(last)
		proposing += time.Since(start)

		start = time.Now()
		// Under one hash the application would remember its verdict.
		res, err := checker.App.ProcessProposal(b.Context(), &abci.RequestProcessProposal{
			Height: block.Height, Hash: fmt.Append(nil, round), ProposerAddress: block.Proposer, ProposedLastCommit: block.LastCommit, Txs: block.Txs,
		})
		checking += time.Since(start)
		if err != nil || !res.IsAccepted() {
			b.Fatalf("the block got %v, %v", res, err)
		}
	}
	if len(block.Txs) != 1+perBlock {
		b.Fatalf("the block has %d transactions", len(block.Txs))
	}
	received := int(cmttypes.ComputeProtoSizeForTxs(cmttypes.ToTxs(block.Txs)))
	for _, vote := range last.Votes[1:] {
		received += len(vote.VoteExtension)
	}
	b.ReportMetric(float64(received)/perBlock, "block+votes-B/command")
	b.ReportMetric(float64(admitting)/perBlock, "admit-ns/command")
	b.ReportMetric(float64(proposing)/float64(b.N*perBlock), "propose-ns/command")
	b.ReportMetric(float64(checking)/float64(b.N*perBlock), "check-ns/command")
	b.ReportMetric(float64(cmttypes.ComputeProtoSizeForTxs(cmttypes.ToTxs(block.Txs)))/perBlock, "block-B/command")
	b.ReportMetric(float64(len(block.Txs[1])), "tx-B")
}

// busyChain returns a chain where perBlock reserves are unpublished, the votes on its
// last block, and how long one node took to admit them. Either the votes name them,
// or as many others wait. Only three nodes run; the others just sign.
func busyChain(b *testing.B, n int, direct bool) (net *abcitest.Net, last abci.ExtendedCommitInfo, admitting time.Duration) {
	net = abcitest.New(b, abcitest.Options{
		Powers:    slices.Repeat([]int64{10}, n),
		Tune:      func(p *config.Params) { p.MaxValidators, p.Share = n, 1200 },
		Admission: config.Admission{AgentLimit: 2 * perBlock, PolicyLimit: 2 * perBlock},
	})
	for _, node := range net.Nodes[3:] {
		node.Stop()
	}
	// Commands are sent 200 µs apart, and take up to 100 ms to reach a validator.
	rng := rand.New(rand.NewPCG(1, 1))
	decide := func(waiting int, named ...*authz.Command) {
		block := net.Nodes[0].Propose(net.LastCommit())
		var votes []abci.ExtendedVoteInfo
		for _, node := range net.Nodes {
			r := fairmempool.Report{Arrivals: make([]int64, waiting)}
			for c := range waiting {
				r.Arrivals[c] = net.Now.UnixMicro() + 200*int64(c) + rng.Int64N(100_000)
			}
			for i, c := range named {
				r.Named = append(r.Named, fairmempool.Named{ID: string(c.ID), Stamp: net.Now.UnixMicro() + 200*int64(i) + rng.Int64N(100_000)})
			}
			slices.SortFunc(r.Named, func(a, b fairmempool.Named) int { return cmp.Compare(a.Stamp, b.Stamp) })
			votes = append(votes, node.Sign(block.Height, 0, r.Encode()))
		}
		net.Decide(block, net.Commit(block.Height, 0, votes...))
	}
	var permissions []abcitest.Permission
	for i := range 2 * perBlock {
		permissions = append(permissions, abcitest.Permission{Agent: "agent", Resource: strconv.Itoa(i)})
	}
	policy := abcitest.NewPolicy("bench", permissions...)
	net.Send(policy.Publish())
	decide(1)
	decide(0)
	var commands []*authz.Command
	for _, p := range permissions {
		commands = append(commands, policy.Reserve(p.Agent, p.Resource))
	}
	if direct {
		decide(0, commands[perBlock:]...)
	} else {
		for _, c := range commands[:perBlock] {
			net.Send(c, net.Nodes[0])
		}
		decide(perBlock)
	}
	for _, c := range commands[perBlock:] {
		net.Send(c, net.Nodes[1])
		start := time.Now()
		res, err := net.Nodes[2].App.CheckTx(b.Context(), &abci.RequestCheckTx{Tx: c.Tx})
		admitting += time.Since(start)
		if err != nil || !res.IsOK() {
			b.Fatalf("a reserve got %v, %v", res, err)
		}
	}
	return net, net.LastCommit(), admitting
}
