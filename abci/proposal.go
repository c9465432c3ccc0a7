package abci

import (
	"context"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
)

// PrepareProposal builds a block from the reports and the pool. The order of
// CometBFT's own mempool plays no part.
func (a *App) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	rules, view := a.rules()
	key := a.publisherKey(view)
	if key == nil {
		a.opts.Logger.Error("cannot publish commands: this node lacks the publisher key that the chain knows it by")
	}
	rules.Tick = a.needsTime(view, req.Time)
	var patience <-chan time.Time
	for {
		m := a.pool.Makings()
		m.Key, m.Late = key, a.late.forBlock()
		if a.opts.Courier == nil || rules.Version < fairmempool.Version2 || len(m.Unpublished) > rules.MaxNamed {
			m.Young = 0
		}
		txs := rules.ProposeFrom(req, m)
		// A block that would execute nothing is worth a moment's wait for a quorum.
		if len(txs) <= 1 && m.Young > 0 && req.Height > 1 && a.late.due() {
			if patience == nil {
				patience = time.After(a.opts.Courier.Patience())
			}
			select {
			case <-a.late.came:
				continue
			case <-patience:
			}
		}
		return &abci.ResponsePrepareProposal{Txs: txs}, a.ledger.Fail(view.Err())
	}
}

// ProcessProposal accepts exactly the blocks that follow the rules. It depends
// on the block and committed state alone.
func (a *App) ProcessProposal(_ context.Context, req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	_, violation, fault := a.step(fairmempool.Block{
		Height: req.Height, Hash: req.Hash, Proposer: req.ProposerAddress, LastCommit: req.ProposedLastCommit, Txs: req.Txs,
	})
	if fault != nil {
		return nil, fault
	}
	if violation != nil {
		a.opts.Logger.Error("rejected a proposal", "height", req.Height, "proposer", req.ProposerAddress, "reason", violation.Error())
		a.observeRejection(req.Hash, violation)
		return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}
