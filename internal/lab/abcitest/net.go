// Package abcitest drives real applications through ABCI, with no sockets and
// no consensus engine. The test plays CometBFT: it picks proposers, rounds and
// quorums, and may tamper with a block or a vote between any two steps. The
// same calls always give the same chain.
//
// A Node has a method for each ABCI step, and a Net strings them together for
// tests that need nothing unusual. A Go error from an application fails the
// test; call Node.App directly to expect one.
package abcitest

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/state/store"
)

// ChainID names every chain that this package makes or signs for.
const ChainID = "abcitest"

// TB is the part of testing.TB that a Net needs. Fatalf must not return.
type TB interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A Builder makes an application from its store and journal.
type Builder func(abci.Options) (abcitypes.Application, error)

// Using adapts a constructor such as abci.New or testnet.Unfair.
func Using[A abcitypes.Application](build func(abci.Options) (A, error)) Builder {
	return func(opts abci.Options) (abcitypes.Application, error) { return build(opts) }
}

// Options configure a Net. The zero value is four equal, correct validators.
type Options struct {
	Powers []int64
	// Start is the time of genesis, if that matters.
	Start time.Time
	// Tune changes the parameters that NewGenesis starts from.
	Tune      func(*config.Params)
	Admission config.Admission
	History   config.History
	// Build makes every node but those that Special names by index.
	Build   Builder
	Special map[int]Builder
}

// NewGenesis returns the genesis of a Net. Unless tuned, anyone may register a
// policy and the one admin is Key("admin").
func NewGenesis(tb TB, opts Options) *config.Genesis {
	tb.Helper()
	params := config.DefaultParams()
	params.AnyoneMayRegister, params.Admins, params.AdminThreshold = true, []string{fmt.Sprintf("%x", Public("admin"))}, 1
	if opts.Tune != nil {
		opts.Tune(&params)
	}
	if opts.Powers == nil {
		opts.Powers = []int64{10, 10, 10, 10}
	}
	var validators []cmttypes.GenesisValidator
	for i, power := range opts.Powers {
		validators = append(validators, cmttypes.GenesisValidator{PubKey: nodeKey(i).PubKey(), Power: power})
	}
	genesis, err := config.NewGenesis(ChainID, cmp.Or(opts.Start, time.Unix(1_800_000_000, 0)), validators, params)
	if err != nil {
		tb.Fatalf("%v", err)
	}
	return genesis
}

func nodeKey(i int) cmted25519.PrivKey { return cmted25519.PrivKey(Key(fmt.Sprint("node ", i))) }

// A Net is one chain and its nodes. It belongs to one goroutine.
type Net struct {
	Genesis *config.Genesis
	Nodes   []*Node
	// Now is the true time, which each node reads with its own skew.
	Now time.Time
	// MaxTxBytes is the room that proposers are given.
	MaxTxBytes int64
	// Chain holds the decided blocks, from height 1.
	Chain []*Decided

	tb        TB
	admission config.Admission
	history   config.History
	// sets holds the validators of each height, from 1 to two past the chain.
	sets [][]abcitypes.Validator
}

// Decided is a block with the votes that decided it, and what it did.
type Decided struct {
	*Block
	Commit abcitypes.ExtendedCommitInfo
	Result *abcitypes.ResponseFinalizeBlock
	// Protocol is the one that it ran under.
	Protocol uint64
}

// Engine returns the block as CometBFT would serve it, as far as a Net knows it.
func (d *Decided) Engine() *cmttypes.Block {
	b := &cmttypes.Block{Header: cmttypes.Header{Height: d.Height}, Data: cmttypes.Data{Txs: cmttypes.ToTxs(d.Txs)}}
	b.Version.App = d.Protocol
	return b
}

// Protocol returns that of the height being decided.
func (n *Net) Protocol() uint64 {
	if len(n.Chain) == 0 {
		return uint64(max(n.Genesis.Params.Protocol, 1))
	}
	last := n.Chain[len(n.Chain)-1]
	return max(last.Protocol, last.Result.ConsensusParamUpdates.GetVersion().GetApp())
}

// New starts a chain's validators at genesis.
func New(tb TB, opts Options) *Net {
	tb.Helper()
	g := NewGenesis(tb, opts)
	n := &Net{Genesis: g, Now: g.Doc.GenesisTime, tb: tb, admission: opts.Admission, history: opts.History}
	n.MaxTxBytes = cmttypes.MaxDataBytesNoEvidence(g.Doc.ConsensusParams.Block.MaxBytes, g.Params.MaxValidators)
	first := amend(nil, InitChainRequest(g).Validators)
	n.sets = append(n.sets, first, first)
	for i := range g.Doc.Validators {
		if build := opts.Special[i]; build != nil {
			n.AddNode(build)
		} else {
			n.AddNode(opts.Build)
		}
	}
	return n
}

// InitChainRequest is what CometBFT would make of a genesis.
func InitChainRequest(g *config.Genesis) *abcitypes.RequestInitChain {
	req := &abcitypes.RequestInitChain{ChainId: g.Doc.ChainID, Time: g.Doc.GenesisTime, InitialHeight: 1}
	for _, v := range g.Doc.Validators {
		req.Validators = append(req.Validators, abcitypes.Ed25519ValidatorUpdate(v.PubKey.Bytes(), v.Power))
	}
	return req
}

// amend returns a validator set after some updates, sorted by address.
func amend(set []abcitypes.Validator, updates []abcitypes.ValidatorUpdate) []abcitypes.Validator {
	powers := map[string]int64{}
	for _, v := range set {
		powers[string(v.Address)] = v.Power
	}
	for _, u := range updates {
		powers[string(cmted25519.PubKey(u.PubKey.GetEd25519()).Address())] = u.Power
	}
	var next []abcitypes.Validator
	for _, address := range slices.Sorted(maps.Keys(powers)) {
		if powers[address] > 0 {
			next = append(next, abcitypes.Validator{Address: []byte(address), Power: powers[address]})
		}
	}
	return next
}

// AddNode starts a node, which replays the chain so far. It votes once its key
// is in the validator set. A nil builder is the real application.
func (n *Net) AddNode(build Builder) *Node {
	n.tb.Helper()
	if build == nil {
		build = Using(abci.New)
	}
	key := nodeKey(len(n.Nodes))
	node := &Node{Key: key, Address: key.PubKey().Address(), Build: build, DB: store.Memory{}, Journal: new(Journal), net: n}
	n.Nodes = append(n.Nodes, node)
	node.Restart()
	return node
}

// Height is the height being decided.
func (n *Net) Height() int64 { return int64(len(n.Chain)) + 1 }

// Advance moves the true time on.
func (n *Net) Advance(d time.Duration) { n.Now = n.Now.Add(d) }

// Validators returns the set of a height, up to the one after Height.
func (n *Net) Validators(height int64) []abcitypes.Validator { return n.sets[height-1] }

// Up returns the running nodes.
func (n *Net) Up() []*Node {
	return slices.DeleteFunc(slices.Clone(n.Nodes), func(node *Node) bool { return node.App == nil })
}

// Voters returns the running validators of the height being decided.
func (n *Net) Voters() []*Node {
	return slices.DeleteFunc(n.Up(), func(node *Node) bool { return node.Power(n.Height()) == 0 })
}

// Send has the given nodes, or else all that run, admit a command. A
// millisecond then passes.
func (n *Net) Send(c *authz.Command, to ...*Node) {
	n.tb.Helper()
	if len(to) == 0 {
		to = n.Up()
	}
	for _, node := range to {
		if res := node.CheckTx(c.Tx); res.Code != 0 {
			n.tb.Fatalf("%v refused a %s: %s", node, c.Kind(), res.Log)
		}
	}
	n.Advance(time.Millisecond)
}

// LastCommit returns a copy of the votes that decided the last block.
func (n *Net) LastCommit() abcitypes.ExtendedCommitInfo {
	if len(n.Chain) == 0 {
		return abcitypes.ExtendedCommitInfo{}
	}
	last := n.Chain[len(n.Chain)-1].Commit
	last.Votes = slices.Clone(last.Votes)
	return last
}

// Commit lays out one round's votes as CometBFT does, with the other validators
// absent. It does not ask whether they make a quorum.
func (n *Net) Commit(height int64, round int32, votes ...abcitypes.ExtendedVoteInfo) abcitypes.ExtendedCommitInfo {
	commit := abcitypes.ExtendedCommitInfo{Round: round}
	for _, v := range n.Validators(height) {
		vote := abcitypes.ExtendedVoteInfo{Validator: v, BlockIdFlag: cmtproto.BlockIDFlagAbsent}
		for _, cast := range votes {
			if bytes.Equal(cast.Validator.Address, v.Address) {
				vote = cast
			}
		}
		commit.Votes = append(commit.Votes, vote)
	}
	return commit
}

// Vote has the given validators, or else all that run, accept a block and
// precommit it with their reports.
func (n *Net) Vote(b *Block, round int32, voters ...*Node) abcitypes.ExtendedCommitInfo {
	n.tb.Helper()
	if len(voters) == 0 {
		voters = n.Voters()
	}
	var votes []abcitypes.ExtendedVoteInfo
	for _, node := range voters {
		if !node.Process(b) {
			n.tb.Fatalf("%v rejected block %d", node, b.Height)
		}
		vote := node.Extend(b, round)
		if !node.Verify(b, vote) {
			n.tb.Fatalf("%v rejected its own report on block %d", node, b.Height)
		}
		votes = append(votes, vote)
	}
	return n.Commit(b.Height, round, votes...)
}

// Decide finalizes and commits a block on every running node that does not lag,
// and fails the test unless all agree on what it did. A millisecond then passes.
func (n *Net) Decide(b *Block, commit abcitypes.ExtendedCommitInfo) *Decided {
	n.tb.Helper()
	d := &Decided{Block: b, Commit: commit, Protocol: n.Protocol()}
	for _, node := range n.Up() {
		if !node.Lagging {
			node.apply(d)
		}
	}
	n.Chain = append(n.Chain, d)
	n.sets = append(n.sets, amend(n.sets[len(n.sets)-1], d.Result.ValidatorUpdates))
	n.Advance(time.Millisecond)
	return d
}

// Step decides one height in one round, with the votes of all who run.
func (n *Net) Step(proposer *Node) *Decided {
	n.tb.Helper()
	b := proposer.Propose(n.LastCommit())
	return n.Decide(b, n.Vote(b, 0))
}

// Settle lets the validators propose in turn until a block of each has been
// empty.
func (n *Net) Settle() {
	n.tb.Helper()
	const patience = 1000
	for empty, steps := 0, 0; empty < len(n.Voters()); steps++ {
		if steps == patience {
			n.tb.Fatalf("the chain is still busy after %d blocks", steps)
		}
		voters := n.Voters()
		if empty++; len(n.Step(voters[steps%len(voters)]).Txs) > 0 {
			empty = 0
		}
	}
}

// Run sends a command to all, settles the chain, and returns the outcome.
func (n *Net) Run(c *authz.Command) authz.Outcome {
	n.tb.Helper()
	n.Send(c)
	n.Settle()
	return n.Outcome(c)
}

// Outcome returns a command's verdict on chain, or authz.Unknown.
func (n *Net) Outcome(c *authz.Command) authz.Outcome {
	n.tb.Helper()
	return authz.Outcome(n.Up()[0].Fact(authz.VerdictKey(c.ID)).GetVerdict().GetOutcome())
}
