package engine_test

import (
	"context"
	"os"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/node"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A player reserves on a running chain, with a client of its own.
type player struct {
	t      *testing.T
	chain  *client.Client
	policy *abcitest.Policy
}

func play(t *testing.T, config client.Config) player {
	t.Helper()
	config.Timeout = patience
	chain, err := client.New(config)
	must(t, err)
	t.Cleanup(chain.Close)
	p := player{t, chain, abcitest.NewPolicy("p", abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 1 << 20})}
	p.submit(p.policy.Publish())
	return p
}

func (p player) submit(c *authz.Command) client.Result {
	p.t.Helper()
	result, err := p.chain.Submit(p.t.Context(), c.Tx)
	if err != nil || !result.Outcome.OK() {
		p.t.Fatalf("got %+v, %v", result, err)
	}
	return result
}

// reserve returns the envelope of the block that executes a new command.
func (p player) reserve(m *member) *fairpb.Envelope {
	p.t.Helper()
	height := p.submit(p.policy.Reserve("alice", "r")).Height
	m.reach(height)
	block, err := m.rpc.Block(p.t.Context(), height)
	must(p.t, err)
	envelope, _ := testnet.SplitBlock(block.Txs.ToSliceOfBytes())
	return envelope
}

// Two validators need each other's word, and are linked only through a third node.
func TestLateReportsGetThroughASentry(t *testing.T) {
	t.Parallel()
	layout, sentry := prepare(t, 2, nil), prepare(t, 1, nil).Settings[0]
	genesis, err := os.ReadFile(layout.Settings[0].GenesisFile())
	must(t, err)
	must(t, os.WriteFile(sentry.GenesisFile(), genesis, 0o600))
	peer, err := start(t, node.Options{Settings: sentry}).rpc.Peer(t.Context())
	must(t, err)
	var last *member
	for _, s := range layout.Settings {
		s.P2P.PersistentPeers = peer
		last = start(t, node.Options{Settings: s})
	}
	last.reach(1)
	p := play(t, layout.Client)
	eventually(t, "a block carries both validators' late reports", func() bool {
		reports := p.reserve(last).Reports
		return len(reports) == 2 && reports[0].Late && reports[1].Late
	})
}

// With fixed timeouts, each of the dead validator's turns would end the test. The
// windows for patient turns are then so long that each has had its one.
func TestConsensusDoesNotWaitForADeadProposer(t *testing.T) {
	t.Parallel()
	layout := prepare(t, 4, nil)
	var members []*member
	for _, s := range layout.Settings {
		s.Consensus.TimeoutPropose, s.Consensus.TimeoutPrecommit = 1000*time.Hour, time.Hour
		members = append(members, start(t, node.Options{Settings: s}))
	}
	p := play(t, layout.Client)
	for range 8 {
		p.reserve(members[0])
	}
	must(t, members[3].Stop())
	for range 8 {
		p.reserve(members[0])
	}
}

// slowProposer takes longer than the others allow a proposer that has missed turns.
type slowProposer struct{ node.App }

func (s slowProposer) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	time.Sleep(400 * time.Millisecond)
	return s.App.PrepareProposal(ctx, req)
}

type emptyProposer struct{ node.App }

func (emptyProposer) PrepareProposal(context.Context, *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	return new(abcitypes.ResponsePrepareProposal), nil
}

// The others propose only empty blocks, so a verdict takes a turn of the slow one.
func TestASlowValidatorGetsTurns(t *testing.T) {
	t.Parallel()
	layout := prepare(t, 4, nil)
	var slow *member
	for i, s := range layout.Settings {
		s.Consensus.TimeoutPropose, s.Consensus.CreateEmptyBlocksInterval = time.Second, 100*time.Millisecond
		slow = start(t, node.Options{Settings: s, Build: wrapped(func(a node.App) node.App {
			if i < 3 {
				return emptyProposer{a}
			}
			return slowProposer{a}
		})})
	}
	slow.reach(16)
	layout.Client.Timeout = 2 * time.Minute
	play(t, layout.Client)
}
