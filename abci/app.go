// Package abci joins the authorization object and the fair-ordering layer to
// CometBFT. It has a file for each phase of ABCI.
package abci

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/state/store"
)

// Options configure an App.
type Options struct {
	Genesis   *config.Genesis
	Admission config.Admission
	History   config.History
	// Self is the address of this node's validator key.
	Self []byte
	// Keys are the private keys that may sign what this node publishes. It uses
	// the one that the chain knows it by: its publisher key, or if it has named
	// none, its validator key.
	Keys []crypto.PrivKey
	// DB and Journal stay the caller's to close.
	DB      store.DB
	Journal fairmempool.Journal
	// BlocksKept promises that each block is durable before FinalizeBlock, and
	// stays until Commit lets it be pruned. The store then keeps only where a
	// waiting command was published, and not a second copy of it.
	BlocksKept bool
	// Block returns the transactions of such a block. Only New calls it, and it
	// may be nil if BlocksKept has never been set for this store.
	Block func(height int64) ([][]byte, error)
	// Spread, if set, is given each command that a block has made valid and that is
	// admitted at its kept place, for CometBFT's mempool. Commit calls it, under
	// that mempool's lock, so it must not wait.
	Spread func(tx []byte)
	// Now is the clock that stamps arrivals. Nil is time.Now.
	Now    func() time.Time
	Logger log.Logger
	// Observer may be nil.
	Observer Observer
	// Courier may be nil.
	Courier Courier
}

// App is the Fairbind application. It is safe for CometBFT's four connections
// to call it at once.
type App struct {
	abci.BaseApplication

	opts   Options
	ledger *ledger.Ledger
	pool   *fairmempool.Pool
	room   *room
	lobby  *lobby
	late   *LateReports
	// shedding says that the last command checked was refused as busy.
	shedding atomic.Bool

	// These belong to the consensus connection. line is the committed waiting
	// list, checked the last block that was validated, and decided the block
	// between FinalizeBlock and Commit.
	line    fairmempool.Line
	checked *fairmempool.Step
	// named is how many commands this node's vote names, by the hash of the block.
	named   map[string]int
	decided *decidedBlock
	// Blocks below retained may be pruned, and heads below forgotten have been.
	retained, forgotten int64

	snapshots snapshots
	restore   *restore
}

var _ abci.Application = (*App)(nil)

// New opens the application on its store and journal.
func New(opts Options) (*App, error) {
	if opts.Logger == nil {
		opts.Logger = log.NewNopLogger()
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	l, err := ledger.Open(opts.Genesis, opts.DB)
	if err != nil {
		return nil, err
	}
	a := &App{opts: opts, ledger: l, room: newRoom(opts.Genesis.Params, opts.Admission), lobby: newLobby(), named: map[string]int{}}
	a.late = newLateReports(a)
	if err := a.load(); err != nil {
		return a, err
	}
	if err := a.late.advance(0, false); err != nil {
		return a, err
	}
	if opts.Courier != nil {
		opts.Courier.Serve(a.late)
	}
	a.announce(nil)
	a.observeOpen()
	return a, nil
}

// load reads the waiting list from the store and the pool from the journal.
func (a *App) load() (err error) {
	if a.ledger.Store().Head().Size_ > 0 && !a.ledger.Restoring() {
		if a.line, err = a.loadLine(); err != nil {
			return err
		}
	}
	rules, view := a.rules()
	a.pool, err = fairmempool.OpenPool(rules, fairmempool.PoolOptions{Self: a.opts.Self, Journal: a.opts.Journal, Now: a.opts.Now, Describe: a.claim})
	return errors.Join(err, view.Err())
}

// Failed is closed when the application has met a fault that it cannot go on
// from. CometBFT would halt consensus and keep serving RPC, so the caller must
// stop the node.
func (a *App) Failed() <-chan struct{} { return a.ledger.Failed() }

// Err returns the fault that closed Failed, or nil.
func (a *App) Err() error { return a.ledger.Err() }

// Info implements the ABCI call.
func (a *App) Info(ctx context.Context, req *abci.RequestInfo) (*abci.ResponseInfo, error) {
	return a.ledger.Info(ctx, req)
}

// InitChain implements the ABCI call.
func (a *App) InitChain(_ context.Context, req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	res, err := a.ledger.Init(req, fairmempool.Line{}.Hash())
	return res, a.ledger.Fail(err)
}
