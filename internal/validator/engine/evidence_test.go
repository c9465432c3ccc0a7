package engine

import (
	"fmt"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/evidence"
	sm "github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"
)

func TestEvidenceThatNeverPassesCostsFewProposals(t *testing.T) {
	pool, err := evidence.NewPool(dbm.NewMemDB(), sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{}), nil)
	if err != nil {
		t.Fatal(err)
	}
	var accused int64
	p := evidencePool{Pool: pool, accuse: func(proven []abcitypes.Misbehavior) error {
		accused = proven[len(proven)-1].Height
		return nil
	}}
	offender := cmttypes.NewMockPV()
	state := sm.State{
		ConsensusParams: *cmttypes.DefaultConsensusParams(), LastBlockTime: time.Unix(1, 0),
		LastValidators: cmttypes.NewValidatorSet([]*cmttypes.Validator{offender.ExtractIntoValidator(10)}),
	}
	// The offender signs twice at each of the first ten heights. This node proposes at all.
	offers := map[int64]int{}
	for state.LastBlockHeight = 1; state.LastBlockHeight <= 40; state.LastBlockHeight++ {
		if state.LastBlockHeight <= 10 {
			piece, err := cmttypes.NewMockDuplicateVoteEvidenceWithValidator(state.LastBlockHeight, state.LastBlockTime, offender, "chain")
			if err != nil {
				t.Fatal(err)
			}
			p.ReportConflictingVotes(piece.VoteA, piece.VoteB)
		}
		p.Update(state, nil)
		if pieces, _ := p.PendingEvidence(1 << 20); len(pieces) > 0 {
			offers[state.LastBlockHeight] = len(pieces)
		}
	}
	if got := fmt.Sprint(offers); got != "map[1:1 9:8 17:1]" || accused != 10 {
		t.Errorf("the pieces proposed at each height are %s, and the latest offence told of is %d", got, accused)
	}
}
