package abci

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
)

// PrepareProposal builds a block from the last commit's reports and the pool.
// The order of CometBFT's own mempool plays no part.
func (a *App) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	rules, view := a.rules()
	key := a.publisherKey(view)
	if key == nil {
		a.opts.Logger.Error("cannot publish commands: this node lacks the publisher key that the chain knows it by")
	}
	rules.Tick = a.needsTime(view, req.Time)
	txs := rules.Propose(req, a.pool.Unpublished(), key)
	return &abci.ResponsePrepareProposal{Txs: txs}, a.ledger.Fail(view.Err())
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
