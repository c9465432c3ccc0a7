// CometBFT checks a block against the local clock and the local history, and
// halts if one that fails has been decided all the same. A node here makes those
// checks only for its own prevote, and then follows the quorum. This file relies
// on ProcessProposal being called for each prevote of a node that is not locked,
// straight after the block is validated, from the goroutine that holds the round's
// state, and on a tolerance of 0 meaning none.

package engine

import (
	"bytes"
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
	if err := c.engine.doubt(req.Time); err != nil && !c.engine.vouchedFor(req.Hash) {
		c.engine.AppLog().Error("not prevoting for a block", "height", req.Height, "reason", err.Error())
		return &abcitypes.ResponseProcessProposal{Status: abcitypes.ResponseProcessProposal_REJECT}, nil
	}
	return c.App.ProcessProposal(ctx, req)
}

// vouchedFor reports whether a quorum has prevoted for a block, so that correct
// validators have made the checks. Some may have locked on it, and prevote for no
// other. If this node went on doubting, one silent validator would stop the chain.
func (e *Engine) vouchedFor(hash []byte) bool {
	state := &e.consensus.RoundState
	for round := range state.Round + 1 {
		if id, ok := state.Votes.Prevotes(round).TwoThirdsMajority(); ok && bytes.Equal(id.Hash, hash) {
			return true
		}
	}
	return false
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
