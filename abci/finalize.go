package abci

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/state/store"
)

type decidedBlock struct {
	Decision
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
	for i, w := range step.Execute {
		c, _, err := a.ledger.CommandOf(w.ID, w.Tx)
		if err != nil {
			return nil, a.ledger.Fail(err)
		}
		results = append(results, block.Execute(c, a.timing(block, step, i)))
	}
	a.storeLine(block.View, step)
	res, err := block.Finish(step.Line.Hash(), a.timing(block, step, len(step.Execute)))
	if err != nil {
		return nil, a.ledger.Fail(err)
	}
	res.TxResults, a.decided = results, &decidedBlock{Decision{step, req.DecidedLastCommit, results}, block}
	return res, nil
}

// Commit makes the decided block durable.
func (a *App) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	d := a.decided
	if d == nil {
		return nil, a.ledger.Fail(errors.New("commit without a finalized block"))
	}
	a.decided, a.checked = nil, nil
	a.late.close()
	a.forgetHeads(d.block.View)
	charter, ahead := a.ledger.Charter(), a.pool.Ahead()
	if err := a.ledger.Commit(d.block, func() error { return a.pool.Commit(d.Step) }); err != nil {
		return nil, a.ledger.Fail(err)
	}
	a.line = d.Step.Line
	if err := cmp.Or(a.admitEarly(), a.late.advance(a.named[string(d.Step.Block)], len(d.Step.Execute) > 0)); err != nil {
		return nil, a.ledger.Fail(err)
	}
	clear(a.named)
	if ahead > time.Second {
		a.opts.Logger.Error("the clock has been set back, or ran ahead before: this node's stamps now follow it, in their old order", "by", ahead.Round(time.Millisecond).String())
	}
	a.announce(charter)
	a.observeCommit(d.Decision)
	head, history := a.ledger.Store().Head(), a.opts.History
	oldest := a.snapshots.note(head, a.line, history.SnapshotInterval)
	if history.RetainBlocks > 0 {
		// Whoever restores a snapshot needs the blocks after it, and a restart
		// those that published what still waits.
		needed := cmp.Or(oldest, head.Height)
		if len(a.line) > 0 {
			needed = min(needed, a.line[0].Height)
		}
		a.retained = max(min(head.Height-history.RetainBlocks+1, needed), a.retained)
	}
	return &abci.ResponseCommit{RetainHeight: a.retained}, nil
}

// forgetHeads drops some of the heads whose headers have been pruned. After a
// restart it goes on from where pruning then stands.
func (a *App) forgetHeads(view *store.View) {
	if a.forgotten == 0 {
		a.forgotten = a.retained
	}
	for range 256 {
		if a.forgotten < a.retained-1 {
			view.ForgetHead(a.forgotten)
			a.forgotten++
		}
	}
}
