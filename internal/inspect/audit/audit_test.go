package audit_test

import (
	"context"
	"crypto/ed25519"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/inspect/audit"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A chain has published a policy, and then run a race of two.
type chain struct {
	*testnet.Network
	source *rpc.Node
	// published and raced are the heights at which those executed.
	published, raced int64
}

// paused turns proposals into empty blocks, so that rivals meet in one.
type paused struct {
	node.App
	on *atomic.Bool
}

func (p paused) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	res, err := p.App.PrepareProposal(ctx, req)
	if envelope, commands := testnet.SplitBlock(res.GetTxs()); p.on.Load() && len(envelope.GetPublished()) != 2 && len(commands) != 2 {
		res.Txs = nil
	}
	return res, err
}

func run(t *testing.T, validators int, build node.Builder) chain {
	t.Helper()
	var pause atomic.Bool
	home := t.TempDir()
	network, err := testnet.Start(t.Context(), testnet.Options{Home: home, Validators: validators, Build: func(int) node.Builder {
		return func(opts abci.Options) (node.App, error) {
			app, err := build(opts)
			return paused{app, &pause}, err
		}
	}})
	must(t, err)
	t.Cleanup(func() { must(t, network.Stop()) })
	c := chain{Network: network}
	c.source, err = rpc.NewNode(network.Client.Nodes[0], rpc.NewHTTPClient())
	must(t, err)
	agents, err := client.New(network.Client)
	must(t, err)
	defer agents.Close()

	file := &policyfile.File{Name: "ops", Witness: policyfile.WitnessOpening, Agents: map[string]ed25519.PublicKey{"alice": abcitest.Public("alice")},
		Resources: []policyfile.Resource{{Name: "r", Capacity: 3, Allow: []policyfile.Permission{{Agent: "alice", Action: "act"}}}}}
	p, result, err := issuer.Owner{Home: home, Client: agents}.Publish(t.Context(), file, abcitest.Key("owner"))
	if err != nil || p == nil {
		t.Fatal(result, err)
	}
	c.published = result.Height
	grant, err := p.Grant(abcitest.Public("alice"), "r", "")
	must(t, err)

	pause.Store(true)
	results := make(chan client.Result)
	for range 2 {
		go func() {
			r, _ := agents.Reserve(t.Context(), client.Request{Key: abcitest.Key("alice"), Grant: grant, Amount: 2})
			results <- r
		}()
	}
	a, b := <-results, <-results
	if a.Outcome.OK() == b.Outcome.OK() || min(a.Outcome, b.Outcome) != authz.Exhausted {
		t.Fatalf("the race ended as %+v and %+v", a, b)
	}
	c.raced = max(a.Height, b.Height)
	for {
		if status, err := c.source.Status(t.Context()); err != nil || status.Latest > c.raced {
			must(t, err)
			return c
		}
		<-time.After(5 * time.Millisecond)
	}
}

func expect(t *testing.T, genesis *config.Genesis, source audit.Source, height int64, rule string) {
	t.Helper()
	report, err := audit.Run(t.Context(), genesis, source, audit.Bounds{}, func(int64, int64) {})
	must(t, err)
	if v := report.First; report.Violations != 1 || v.Height != height || v.Rule != rule || report.Blocks != height-1 || report.Last.Height != height-1 {
		t.Errorf("want rule %q broken in block %d, got %+v, %v", rule, height, report, v)
	}
}

// forger is a node that alters one block.
type forger struct {
	audit.Source
	height int64
	alter  func(*cmttypes.Block)
}

func (f forger) Block(ctx context.Context, height int64) (*cmttypes.Block, error) {
	b, err := f.Source.Block(ctx, height)
	if err == nil && height == f.height {
		f.alter(b)
	}
	return b, err
}

func TestAnHonestChain(t *testing.T) {
	t.Parallel()
	c := run(t, 4, node.Fair)
	var done, total int64
	report, err := audit.Run(t.Context(), c.Genesis, c.source, audit.Bounds{}, func(d, t int64) { done, total = d, t })
	if err != nil || report.Violations != 0 || report.Blocks <= c.raced || report.Commands != 3 || done != report.Blocks || done != total {
		t.Fatalf("%+v, %v, after %d of %d: %v", report, report.First, done, total, err)
	}

	// A node cannot frame it.
	swap := func(b *cmttypes.Block) { b.Txs[1], b.Txs[2] = b.Txs[2], b.Txs[1] }
	expect(t, c.Genesis, forger{c.source, c.raced, swap}, c.raced, "header")
	expect(t, c.Genesis, forger{c.source, c.raced, func(b *cmttypes.Block) { swap(b); b.DataHash = b.Txs.Hash() }}, c.raced, "header")
	expect(t, c.Genesis, forger{c.source, c.raced, func(b *cmttypes.Block) { b.LastCommit = nil }}, c.raced-1, "header")

	params := c.Genesis.Params
	params.Share--
	other, err := config.NewGenesis(c.Client.ChainID, c.Genesis.Doc.GenesisTime, c.Genesis.Doc.Validators, params)
	must(t, err)
	expect(t, other, c.source, 1, "genesis")

	if _, err := audit.FetchGenesis(t.Context(), c.source, c.Client.ChainID, c.Client.Trust); err != nil {
		t.Error(err)
	}
	if _, err := audit.FetchGenesis(t.Context(), c.source, c.Client.ChainID, []string{client.ID{1}.String()}); err == nil {
		t.Error("took a genesis with untrusted validators")
	}
}

func TestTheUnfairBaseline(t *testing.T) {
	t.Parallel()
	c := run(t, 1, testnet.Unfair)
	expect(t, c.Genesis, c.source, c.published, "envelope")
}

// A colluder puts a twisted form of each block on chain, and shows its
// application the honest one. twist must be its own inverse.
type colluder struct {
	node.App
	twist  func(txs [][]byte)
	result func(*abcitypes.ResponseFinalizeBlock)
}

func (c colluder) build(opts abci.Options) (_ node.App, err error) {
	c.App, err = node.Fair(opts)
	return c, err
}

func (c colluder) twisted(txs [][]byte) [][]byte {
	if txs = slices.Clone(txs); c.twist != nil && len(txs) == 3 {
		c.twist(txs)
	}
	return txs
}

func (c colluder) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	res, err := c.App.PrepareProposal(ctx, req)
	return &abcitypes.ResponsePrepareProposal{Txs: c.twisted(res.GetTxs())}, err
}

func (c colluder) ProcessProposal(ctx context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	req.Txs = c.twisted(req.Txs)
	return c.App.ProcessProposal(ctx, req)
}

func (c colluder) ExtendVote(ctx context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	req.Txs = c.twisted(req.Txs)
	return c.App.ExtendVote(ctx, req)
}

func (c colluder) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	req.Txs = c.twisted(req.Txs)
	res, err := c.App.FinalizeBlock(ctx, req)
	if err == nil && c.result != nil && len(req.Txs) == 3 {
		c.result(res)
	}
	return res, err
}

func TestAColludingSupermajority(t *testing.T) {
	t.Parallel()
	for rule, cheat := range map[string]colluder{
		"order": {twist: func(txs [][]byte) {
			envelope, _ := testnet.SplitBlock(txs)
			for _, r := range envelope.Reports {
				for i, position := range r.Positions {
					r.Positions[i] = (3 - position) % 3
				}
			}
			txs[0], txs[1], txs[2] = wire.Encode(envelope), txs[2], txs[1]
		}},
		"report": {twist: func(txs [][]byte) {
			envelope, _ := testnet.SplitBlock(txs)
			envelope.Reports[0].Signature[0] ^= 1
			txs[0] = wire.Encode(envelope)
		}},
		"verdicts": {result: func(res *abcitypes.ResponseFinalizeBlock) { res.TxResults[2].Code = 0 }},
	} {
		t.Run(rule, func(t *testing.T) {
			t.Parallel()
			validators := 1
			if rule == "order" {
				validators = 4
			}
			c := run(t, validators, cheat.build)
			expect(t, c.Genesis, c.source, c.raced, rule)
		})
	}
}

func TestAWrongAppHash(t *testing.T) {
	t.Parallel()
	c := run(t, 1, func(opts abci.Options) (node.App, error) {
		opts.Courier = nil // so that it publishes
		app, err := node.Fair(opts)
		return wrongHash{app}, err
	})
	expect(t, c.Genesis, c.source, c.published-1, "app_hash")
}

// wrongHash misstates the state after a block that only publishes.
type wrongHash struct{ node.App }

func (w wrongHash) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	res, err := w.App.FinalizeBlock(ctx, req)
	if envelope, _ := testnet.SplitBlock(req.Txs); err == nil && len(envelope.GetPublished()) == 1 {
		res.AppHash[0] ^= 1
	}
	return res, err
}
