// Package engine runs CometBFT, and holds every place where Fairbind works around
// it. Each other file is one work-around, and opens with the behaviour of
// CometBFT that it relies on. Read those when CometBFT is updated.
package engine

import (
	"context"
	"errors"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/consensus"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/internal/validator/verdicts"
)

// App is what the engine needs of its application.
type App interface {
	abcitypes.Application
	// Arrive fixes a command's place in line, before its check.
	Arrive(tx []byte, at time.Time, from abci.Source) abci.Arrival
	// Probe answers as CheckTx would, and admits nothing.
	Probe(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error)
	// DropStale reports whether the application has let go of a command that the
	// mempool may still hold.
	DropStale() bool
}

// A Journal is flushed before a client is told that its command has arrived.
type Journal interface{ Flush() error }

// Links keep the changes of validator set.
type Links interface {
	// Note is told of each block, once it is stored and before it is executed.
	Note(height int64) error
	Query(data []byte) *abcitypes.ResponseQuery
}

// Options are the parts of a node that the engine drives.
type Options struct {
	App App
	// Signer is a key file or a *RemoteSigner.
	Signer  cmttypes.PrivValidator
	NodeKey *p2p.NodeKey
	Journal Journal
	Links   Links
	// Courier is the one that the application was given.
	Courier *Courier
	// Accuse is told of evidence that this node has verified, and no block has yet.
	Accuse func([]abcitypes.Misbehavior) error
}

// An Engine is CometBFT in this process. It stops with its Host.
type Engine struct {
	*Host
	opts      Options
	node      *cmtnode.Node
	env       *rpccore.Environment
	consensus *consensus.State
	signed    lastSigned
	evidence  evidencePool
	verdicts  *verdicts.Hub
	unspread  unspread
	// finalized is the block between FinalizeBlock and Commit.
	finalized verdicts.Block
	// dbs are by their names, and bases tells the sweeper of the first block kept.
	dbs   map[string]dbm.DB
	bases chan int64
	// recheck is the operator's own mempool.recheck.
	recheck bool
}

// New mends and opens CometBFT's data, and replays the blocks that the
// application lacks.
func New(host *Host, opts Options) (_ *Engine, err error) {
	e := &Engine{Host: host, opts: opts, recheck: host.Settings.Mempool.Recheck, dbs: map[string]dbm.DB{}}
	e.opts.App = cautious{e.opts.App, e}
	prunes := e.Settings.App.RetainBlocks > 0
	if prunes {
		e.opts.App = pruning{e.opts.App, e}
	}
	e.verdicts = verdicts.NewHub(streamNode{e})
	if err := e.mend(); err != nil {
		return nil, err
	}
	if e.node, err = e.newNode(); err != nil {
		return nil, err
	}
	e.OnStop(e.node.ProxyApp().Stop)
	if e.env, err = e.node.ConfigureRPC(); err != nil {
		return nil, err
	}
	var ok bool
	if e.consensus, ok = e.env.ConsensusState.(*consensus.State); !ok {
		return nil, errors.New("cannot watch CometBFT's consensus")
	}
	if err := errors.Join(e.tuneGossip(), e.guardEvidence(), e.startIndex()); err != nil {
		return nil, err
	}
	if opts.Courier.reports != nil {
		cmtnode.CustomReactors(map[string]p2p.Reactor{"LATE": opts.Courier})(e.node)
	}
	e.paceConsensus()
	if prunes {
		e.startSweeper()
	}
	return e, nil
}

// mend repairs what a kill can leave, and CometBFT would not get past.
func (e *Engine) mend() error {
	if e.Settings.StateSync.Enable {
		if err := mendStateSync(e.Settings); err != nil {
			return err
		}
	}
	cut, err := mendWAL(e.Settings.Consensus.WalFile())
	if err == nil && cut > 0 {
		e.Logger.Error("cut an unfinished end off the consensus WAL", "bytes", cut)
	}
	return err
}

func (e *Engine) newNode() (*cmtnode.Node, error) {
	s := &e.Settings.Config
	// With an address CometBFT would put a signer of its own in place of this one.
	signerAddress, indexer := s.PrivValidatorListenAddr, s.TxIndex.Indexer
	defer func() { s.PrivValidatorListenAddr, s.TxIndex.Indexer = signerAddress, indexer }()
	if s.PrivValidatorListenAddr = ""; indexer == kvIndexer {
		s.TxIndex.Indexer = "null"
	}
	// prevote.go applies the tolerance.
	defer func(tolerance time.Duration) { s.Consensus.BlockTimeTolerance = tolerance }(s.Consensus.BlockTimeTolerance)
	s.Consensus.BlockTimeTolerance = 0
	genesis := func() (*cmttypes.GenesisDoc, error) { return e.Genesis, nil }
	return cmtnode.NewNode(s, watchedSigner{e.opts.Signer, e.Host, &e.signed}, e.opts.NodeKey, clientCreator{e}, genesis, e.openDB,
		cmtnode.DefaultMetricsProvider(s.Instrumentation), e.Logger, cmtnode.StateProvider(e.stateProvider()))
}

// Start joins the network, and serves RPC.
func (e *Engine) Start() error {
	// Without an address CometBFT starts no RPC server of its own.
	address := e.Settings.RPC.ListenAddress
	e.Settings.RPC.ListenAddress = ""
	err := e.node.Start()
	if e.Settings.RPC.ListenAddress = address; err != nil {
		return err
	}
	e.OnStop(e.stop)
	// Consensus cannot stop while it waits for a signer that has gone.
	if remote, ok := e.opts.Signer.(*RemoteSigner); ok {
		e.OnStop(remote.Close)
	}
	if err := e.serveRPC(); err != nil {
		return err
	}
	e.keepPeers()
	return nil
}

// stop ends block sync first. CometBFT stops its reactors in any order, so block
// sync could start consensus after consensus was told to stop.
func (e *Engine) stop() error {
	var err error
	if blockSync, ok := e.node.Switch().Reactor("BLOCKSYNC"); ok && !e.consensus.IsRunning() {
		err = blockSync.Stop()
	}
	return errors.Join(err, e.node.Stop())
}

// Env returns CometBFT's stores, mempool and reactors.
func (e *Engine) Env() *rpccore.Environment { return e.env }

// WaitHalted returns when consensus has ended. Call it once consensus has begun.
func (e *Engine) WaitHalted() { e.consensus.Wait() }

// Peers returns how many other nodes this one is connected to.
func (e *Engine) Peers() int { return e.node.Switch().Peers().Size() }
