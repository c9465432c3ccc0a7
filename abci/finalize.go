package abci

import (
	"context"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

type decidedBlock struct {
	step  *fairmempool.Step
	block *ledger.Block
}

// FinalizeBlock executes a decided block. It persists nothing.
func (a *App) FinalizeBlock(_ context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	step, err := a.agreedStep(fairmempool.Block{
		Height: req.Height, Hash: req.Hash, Proposer: req.ProposerAddress, LastCommit: req.DecidedLastCommit, Txs: req.Txs,
	})
	if err != nil {
		return nil, err
	}
	block := a.ledger.Begin(req.Height, req.Time)
	results := make([]*abci.ExecTxResult, 0, len(req.Txs))
	if len(req.Txs) > 0 {
		results = append(results, &abci.ExecTxResult{
			Log: fmt.Sprintf("envelope: %d reports, %d published, %d waiting", len(step.Votes), len(step.Published), len(step.Line)),
		})
	}
	for _, w := range step.Execute {
		c, _, err := a.ledger.Command(w.Tx)
		if err != nil {
			return nil, a.ledger.Fail(err)
		}
		results = append(results, block.Execute(c))
		block.View.RemoveWaiting(w.Height, w.Index)
	}
	for _, w := range step.Published {
		block.View.AddWaiting(&pb.WaitingCommand{Height: w.Height, Index: uint32(w.Index), Publisher: []byte(w.Publisher), Tx: w.Tx})
	}
	res, err := block.Finish(step.Line.Hash())
	if err != nil {
		return nil, a.ledger.Fail(err)
	}
	res.TxResults, a.decided = results, &decidedBlock{step, block}
	return res, nil
}

// Commit makes the decided block durable.
func (a *App) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	d := a.decided
	if d == nil {
		return nil, a.ledger.Fail(errors.New("commit without a finalized block"))
	}
	a.decided, a.checked = nil, nil
	if err := a.ledger.Commit(d.block, func() error { return a.pool.Commit(d.step) }); err != nil {
		return nil, a.ledger.Fail(err)
	}
	a.line = d.step.Line
	return &abci.ResponseCommit{}, nil
}
