// CometBFT's local client puts all four connections to the application under one
// lock. This file relies on /check_tx calling CheckTx where the mempool calls
// CheckTxAsync, and on the mempool reading its recheck setting after each Commit.

package engine

import (
	"context"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/verdicts"
)

// clientCreator gives each of CometBFT's connections a lock of its own.
type clientCreator struct{ engine *Engine }

func (c clientCreator) NewABCIClient() (abcicli.Client, error) {
	return appClient{abcicli.NewLocalClient(nil, c.engine.opts.App), c.engine}, nil
}

type appClient struct {
	abcicli.Client
	engine *Engine
}

// CheckTx serves the route /check_tx. The mempool calls CheckTxAsync.
func (c appClient) CheckTx(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return c.engine.opts.App.Probe(ctx, req)
}

func (c appClient) Query(ctx context.Context, req *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	if req.Path == rpc.PathLinks {
		return c.engine.opts.Links.Query(req.Data), nil
	}
	res, err := c.Client.Query(ctx, req)
	// To say that a command is pending is to acknowledge it.
	if req.Path == rpc.PathPending && c.engine.opts.Journal.Flush() != nil {
		return nil, ErrStopped
	}
	return res, err
}

func (c appClient) ProcessProposal(ctx context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	came := time.Now()
	defer c.engine.opts.Courier.pacer.proposed(req.Height, came)
	return c.Client.ProcessProposal(ctx, req)
}

func (c appClient) ExtendVote(ctx context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	c.engine.opts.Courier.pacer.prevoted(req.Height)
	return c.Client.ExtendVote(ctx, req)
}

func (c appClient) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	if err := c.engine.opts.Links.Note(req.Height); err != nil {
		return nil, c.engine.fatal(err)
	}
	res, err := c.Client.FinalizeBlock(ctx, req)
	c.engine.finalized = verdicts.Block{Height: req.Height, Txs: req.Txs, Results: res.GetTxResults()}
	c.engine.opts.Courier.pacer.commit(req.Height, req.Time)
	return res, c.engine.fatal(err)
}

func (c appClient) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	res, err := c.Client.Commit(ctx, req)
	if err == nil {
		c.engine.verdicts.Committed(c.engine.finalized)
		c.engine.spreadLeftovers()
	}
	// CometBFT holds the mempool's lock here, and reads this setting under it.
	// A recheck takes out of its mempool what the application has let go of.
	c.engine.Settings.Mempool.Recheck = c.engine.opts.App.DropStale() || c.engine.recheck
	return res, c.engine.fatal(err)
}
