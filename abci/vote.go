package abci

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
)

// ExtendVote reports when each command arrived here that the block leaves undecided.
func (a *App) ExtendVote(_ context.Context, req *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	step, err := a.agreedStep(fairmempool.Block{
		Height: req.Height, Hash: req.Hash, Proposer: req.ProposerAddress, LastCommit: req.ProposedLastCommit, Txs: req.Txs,
	})
	if err != nil {
		return nil, err
	}
	report, err := a.pool.Report(step)
	if err != nil {
		return nil, a.ledger.Fail(err)
	}
	a.named[string(req.Hash)] = len(report.Named)
	return &abci.ResponseExtendVote{VoteExtension: report.Encode()}, nil
}

// VerifyVoteExtension checks a report's size and syntax.
func (a *App) VerifyVoteExtension(_ context.Context, req *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	status := abci.ResponseVerifyVoteExtension_ACCEPT
	if rules, _ := a.rules(); rules.CheckExtension(req.VoteExtension) != nil {
		status = abci.ResponseVerifyVoteExtension_REJECT
	}
	return &abci.ResponseVerifyVoteExtension{Status: status}, nil
}
