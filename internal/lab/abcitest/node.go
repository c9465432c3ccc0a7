package abcitest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A Block is a proposal. A test may change any part of it.
type Block struct {
	Height     int64
	Time       time.Time
	Proposer   []byte
	LastCommit abcitypes.CommitInfo
	Txs        [][]byte
}

// Hash covers the whole block, so a changed block is another block.
func (b *Block) Hash() []byte {
	header := [][]byte{wire.Uint64(uint64(b.Height)), wire.Uint64(uint64(b.Time.UnixNano())), b.Proposer, wire.Encode(&b.LastCommit)}
	return wire.Hash("abcitest/block", append(header, b.Txs...)...)
}

// A Node is an application with its key, disk and clock.
type Node struct {
	Key     cmted25519.PrivKey
	Address []byte
	// Skew is how far its clock is ahead of the true time.
	Skew time.Duration
	// Lagging keeps decided blocks from the node, until CatchUp.
	Lagging bool
	// Apart runs the application, from its next start, as if its blocks were
	// kept on another machine.
	Apart bool
	// Couriered gives the application, from its next start, a courier that never has
	// its proposer wait. The test carries the reports that Late makes.
	Couriered bool
	Late      *abci.LateReports
	// App is nil while the node is stopped.
	App abcitypes.Application
	// Restart makes App from these.
	Build   Builder
	DB      store.DB
	Journal *Journal

	net *Net
	// mempool stands in for CometBFT's, which only the unfair baseline reads.
	mempool [][]byte
}

func (n *Node) String() string { return fmt.Sprint("node ", slices.Index(n.net.Nodes, n)) }

func (n *Node) must(step string, err error) {
	if err != nil {
		n.net.tb.Helper()
		n.net.tb.Fatalf("%v: %s: %v", n, step, err)
	}
}

// Power returns the node's voting power at a height, or 0.
func (n *Node) Power(height int64) int64 {
	for _, v := range n.net.Validators(height) {
		if bytes.Equal(v.Address, n.Address) {
			return v.Power
		}
	}
	return 0
}

// Stop kills the node's process. Its store and journal stay.
func (n *Node) Stop() { n.App, n.Late, n.mempool = nil, nil, nil }

// Restart opens the application anew on its store and journal, and replays the
// blocks that it lacks, as CometBFT's handshake and block sync would.
func (n *Node) Restart() {
	n.Stop()
	var carrier abci.Courier
	if n.Couriered {
		carrier = courier{n}
	}
	app, err := n.Build(abci.Options{
		Courier: carrier,
		Genesis: n.net.Genesis, Admission: n.net.admission, History: n.net.history,
		Self: n.Address, Keys: []crypto.PrivKey{n.Key}, DB: n.DB, Journal: n.Journal,
		BlocksKept: !n.Apart, Block: func(height int64) ([][]byte, error) { return n.net.Chain[height-1].Txs, nil },
		Now: func() time.Time { return n.net.Now.Add(n.Skew) },
	})
	n.must("opening", err)
	n.App = app
	n.CatchUp()
}

type courier struct{ node *Node }

func (c courier) Serve(late *abci.LateReports) { c.node.Late = late }
func (courier) Patience() time.Duration        { return 0 }

// ReportLate has the node make a late report, if it has news, and gives it to others.
func (n *Node) ReportLate(to ...*Node) []byte {
	message, err := n.Late.Next()
	n.must("making a late report", err)
	for _, other := range to {
		if message != nil {
			_, err := other.Late.Take(message)
			other.must("taking a late report", err)
		}
	}
	return message
}

// CatchUp gives a running node the decided blocks that it lacks.
func (n *Node) CatchUp() {
	n.Lagging = false
	info, err := n.App.Info(context.Background(), &abcitypes.RequestInfo{})
	n.must("Info", err)
	if info.LastBlockHeight == 0 {
		_, err := n.App.InitChain(context.Background(), InitChainRequest(n.net.Genesis))
		n.must("InitChain", err)
	} else if want := n.net.Chain[info.LastBlockHeight-1].Result.AppHash; !bytes.Equal(info.LastBlockAppHash, want) {
		n.must("Info", fmt.Errorf("app hash %X is not the chain's %X", info.LastBlockAppHash, want))
	}
	for _, d := range n.net.Chain[info.LastBlockHeight:] {
		n.apply(d)
	}
}

// CheckTx offers the node a transaction.
func (n *Node) CheckTx(tx []byte) *abcitypes.ResponseCheckTx {
	res, err := n.App.CheckTx(context.Background(), &abcitypes.RequestCheckTx{Tx: tx})
	n.must("CheckTx", err)
	if res.Code == 0 && !contains(n.mempool, tx) {
		n.mempool = append(n.mempool, tx)
	}
	return res
}

func contains(txs [][]byte, tx []byte) bool {
	return slices.ContainsFunc(txs, func(other []byte) bool { return bytes.Equal(other, tx) })
}

// Propose builds the next block from the votes that the node saw for the last.
func (n *Node) Propose(last abcitypes.ExtendedCommitInfo) *Block {
	b := &Block{Height: n.net.Height(), Time: n.net.Now, Proposer: n.Address, LastCommit: abcitypes.CommitInfo{Round: last.Round}}
	for _, v := range last.Votes {
		b.LastCommit.Votes = append(b.LastCommit.Votes, abcitypes.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
	}
	res, err := n.App.PrepareProposal(context.Background(), &abcitypes.RequestPrepareProposal{
		Height: b.Height, Time: b.Time, ProposerAddress: b.Proposer, LocalLastCommit: last,
		MaxTxBytes: n.net.MaxTxBytes, Txs: slices.Clone(n.mempool),
	})
	n.must("PrepareProposal", err)
	n.must("PrepareProposal", cmttypes.ToTxs(res.Txs).Validate(n.net.MaxTxBytes))
	b.Txs = res.Txs
	return b
}

// Process reports whether the node accepts a proposal.
func (n *Node) Process(b *Block) bool {
	res, err := n.App.ProcessProposal(context.Background(), &abcitypes.RequestProcessProposal{
		Height: b.Height, Time: b.Time, Hash: b.Hash(), ProposerAddress: b.Proposer, ProposedLastCommit: b.LastCommit, Txs: b.Txs,
	})
	n.must("ProcessProposal", err)
	return res.IsAccepted()
}

// Extend returns the node's precommit for a block, with its signed report.
func (n *Node) Extend(b *Block, round int32) abcitypes.ExtendedVoteInfo {
	res, err := n.App.ExtendVote(context.Background(), &abcitypes.RequestExtendVote{
		Height: b.Height, Time: b.Time, Hash: b.Hash(), ProposerAddress: b.Proposer, ProposedLastCommit: b.LastCommit, Txs: b.Txs,
	})
	n.must("ExtendVote", err)
	return n.Sign(b.Height, round, res.VoteExtension)
}

// Sign returns a precommit that carries any extension at all.
func (n *Node) Sign(height int64, round int32, extension []byte) abcitypes.ExtendedVoteInfo {
	signature, err := n.Key.Sign(cmttypes.VoteExtensionSignBytes(ChainID, &cmtproto.Vote{Height: height, Round: round, Extension: extension}))
	n.must("signing", err)
	return abcitypes.ExtendedVoteInfo{
		Validator:   abcitypes.Validator{Address: n.Address, Power: n.Power(height)},
		BlockIdFlag: cmtproto.BlockIDFlagCommit, VoteExtension: extension, ExtensionSignature: signature,
	}
}

// Verify reports whether the node accepts the extension of a vote for a block.
func (n *Node) Verify(b *Block, vote abcitypes.ExtendedVoteInfo) bool {
	res, err := n.App.VerifyVoteExtension(context.Background(), &abcitypes.RequestVerifyVoteExtension{
		Height: b.Height, Hash: b.Hash(), ValidatorAddress: vote.Validator.Address, VoteExtension: vote.VoteExtension,
	})
	n.must("VerifyVoteExtension", err)
	return res.IsAccepted()
}

// FinalizeRequest returns the block as FinalizeBlock takes it.
func (b *Block) FinalizeRequest() *abcitypes.RequestFinalizeBlock {
	return &abcitypes.RequestFinalizeBlock{
		Height: b.Height, Time: b.Time, Hash: b.Hash(), ProposerAddress: b.Proposer, DecidedLastCommit: b.LastCommit, Txs: b.Txs,
	}
}

// Finalize executes a block, and commits nothing.
func (n *Node) Finalize(b *Block) *abcitypes.ResponseFinalizeBlock {
	res, err := n.App.FinalizeBlock(context.Background(), b.FinalizeRequest())
	n.must("FinalizeBlock", err)
	if len(res.TxResults) != len(b.Txs) {
		n.must("FinalizeBlock", fmt.Errorf("%d results for %d transactions", len(res.TxResults), len(b.Txs)))
	}
	n.mempool = slices.DeleteFunc(n.mempool, func(tx []byte) bool { return contains(b.Txs, tx) })
	return res
}

// Commit makes the finalized block durable. Net.Decide would apply the block
// again, so stop the node for that, and restart it afterwards.
func (n *Node) Commit() {
	_, err := n.App.Commit(context.Background(), &abcitypes.RequestCommit{})
	n.must("Commit", err)
}

// apply finalizes and commits a block. The first node to do so sets the result
// that the others must match.
func (n *Node) apply(d *Decided) {
	res := n.Finalize(d.Block)
	if d.Result == nil {
		d.Result = res
	} else if !bytes.Equal(wire.Encode(res), wire.Encode(d.Result)) {
		n.must("FinalizeBlock", fmt.Errorf("block %d gave\n%v\nand on another node\n%v", d.Height, res, d.Result))
	}
	n.Commit()
}

// Query asks for an answer with its proof. Height 0 leaves the choice to the node.
func (n *Node) Query(path string, data []byte, height int64) *abcitypes.ResponseQuery {
	res, err := n.App.Query(context.Background(), &abcitypes.RequestQuery{Path: path, Data: data, Height: height, Prove: true})
	n.must("Query", err)
	return res
}

// Fact returns a committed fact, or nil.
func (n *Node) Fact(key string) *pb.Fact {
	res, err := n.App.Query(context.Background(), &abcitypes.RequestQuery{Path: rpc.PathFact, Data: []byte(key)})
	n.must("Query", err)
	if res.Value == nil {
		return nil
	}
	f := new(pb.Fact)
	n.must("Query", wire.Decode(res.Value, f))
	return f
}

// Envelope signs and encodes any envelope, for a block of this node's.
func (n *Node) Envelope(height int64, e *fairpb.Envelope) []byte {
	n.must("signing", fairmempool.Sign(e, ChainID, height, n.Address, n.Key))
	return wire.Encode(e)
}
