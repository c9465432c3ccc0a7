package testnet

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// Unfair builds the baseline: the same authorization object, store and checks,
// without the fair layer. Commands execute in the proposer's order, and there
// are no reports and no journal. It is binding without fair order.
func Unfair(opts abci.Options) (node.App, error) {
	l, err := ledger.Open(opts.Genesis, opts.DB)
	return &unfair{ledger: l, maxExecute: opts.Genesis.Params.MaxExecute}, err
}

type unfair struct {
	abcitypes.BaseApplication
	ledger     *ledger.Ledger
	maxExecute int
	block      *ledger.Block
}

// openGate leaves the queueing to CometBFT's mempool.
type openGate struct{}

func (openGate) Rejoin(string) bool                      { return false }
func (openGate) Room(authz.Reader, *authz.Command) error { return nil }
func (openGate) Admit(*authz.Command) error              { return nil }
func (openGate) Keep(*authz.Command, bool) bool          { return false }

// An unplaced arrival is checked outside CometBFT's locks, as a fair one is.
type unplaced struct {
	ledger *ledger.Ledger
	tx     []byte
}

func (unplaced) Abandon() {}

func (u unplaced) Check() *abcitypes.ResponseCheckTx {
	id := sha256.Sum256(u.tx)
	return u.ledger.Check(string(id[:]), u.tx, openGate{})
}

func (u *unfair) Arrive(tx []byte, _ time.Time, _ abci.Source) abci.Arrival {
	return unplaced{u.ledger, tx}
}

func (u *unfair) StampsAhead() time.Duration { return 0 }
func (u *unfair) Unpublished() [][]byte      { return nil }
func (u *unfair) DropStale() bool            { return false }
func (u *unfair) Failed() <-chan struct{}    { return u.ledger.Failed() }
func (u *unfair) Err() error                 { return u.ledger.Err() }

func (u *unfair) Info(ctx context.Context, req *abcitypes.RequestInfo) (*abcitypes.ResponseInfo, error) {
	return u.ledger.Info(ctx, req)
}

func (u *unfair) Query(ctx context.Context, req *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	return u.ledger.Query(ctx, req)
}

func (u *unfair) InitChain(_ context.Context, req *abcitypes.RequestInitChain) (*abcitypes.ResponseInitChain, error) {
	return u.ledger.Init(req, fairmempool.Line{}.Hash())
}

func (u *unfair) CheckTx(_ context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return unplaced{u.ledger, req.Tx}.Check(), nil
}

func (u *unfair) Probe(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return u.CheckTx(ctx, req)
}

func (u *unfair) PrepareProposal(_ context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	return &abcitypes.ResponsePrepareProposal{Txs: req.Txs[:min(len(req.Txs), u.maxExecute)]}, nil
}

func (u *unfair) ProcessProposal(_ context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	view, seen := u.ledger.Store().View(), make(map[string]bool, len(req.Txs))
	for _, tx := range req.Txs {
		c, refusal := u.ledger.Publishable(view, tx)
		if refusal != nil || seen[string(c.ID)] || len(seen) == u.maxExecute {
			return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_REJECT}, u.ledger.Fail(view.Err())
		}
		seen[string(c.ID)] = true
	}
	return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_ACCEPT}, u.ledger.Fail(view.Err())
}

func (u *unfair) FinalizeBlock(_ context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	u.block = u.ledger.Begin(req.Height, req.Time)
	results := make([]*abcitypes.ExecTxResult, len(req.Txs))
	for i, tx := range req.Txs {
		c, _, err := u.ledger.Command(tx)
		if err != nil {
			return nil, u.ledger.Fail(err)
		}
		results[i] = u.block.Execute(c, u.block.OwnTime())
	}
	res, err := u.block.Finish(fairmempool.Line{}.Hash(), u.block.OwnTime())
	res.TxResults = results
	return res, u.ledger.Fail(err)
}

func (u *unfair) Commit(context.Context, *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	if u.block == nil {
		return nil, u.ledger.Fail(errors.New("commit without a finalized block"))
	}
	return &abcitypes.ResponseCommit{}, u.ledger.Fail(u.ledger.Commit(u.block, nil))
}
