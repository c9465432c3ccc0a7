// CometBFT checks a block against the local clock and the local history, and
// halts if one that fails has been decided all the same. A node here makes those
// checks only for its own prevote, and then follows the quorum. This file relies
// on ProcessProposal being called for each prevote of a node that is not locked,
// straight after the block is validated, and on a tolerance of 0 meaning none.

package engine

import (
	"context"
	"fmt"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
)

// cautious prevotes for no block that this node has reason to doubt.
type cautious struct {
	App
	engine *Engine
}

func (c cautious) ProcessProposal(ctx context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	if err := c.engine.doubt(req.Time); err != nil {
		c.engine.AppLog().Error("not prevoting for a block", "height", req.Height, "reason", err.Error())
		return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_REJECT}, nil
	}
	return c.App.ProcessProposal(ctx, req)
}

func (e *Engine) doubt(blockTime time.Time) error {
	// Block time never goes back, so one leap would lapse every hold for good.
	if ahead := time.Until(blockTime); ahead >= e.Settings.Consensus.BlockTimeTolerance {
		return fmt.Errorf("its time is %s ahead of this node's clock", ahead.Round(time.Second))
	}
	if err := e.evidence.unverified; err != nil {
		return fmt.Errorf("this node cannot verify its evidence: %.300s", err.Error())
	}
	return nil
}
