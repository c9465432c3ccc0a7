package engine

import (
	"context"
	"testing"

	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/statesync"
	cmttypes "github.com/cometbft/cometbft/types"
)

// noExtensions is a server that lies about what no header covers.
type noExtensions struct{ statesync.StateProvider }

func (noExtensions) State(context.Context, uint64) (sm.State, error) {
	return sm.State{LastBlockHeight: 7, ConsensusParams: *cmttypes.DefaultConsensusParams()}, nil
}

func TestAJoinerKeepsTheParametersOfGenesis(t *testing.T) {
	params := *cmttypes.DefaultConsensusParams()
	params.ABCI.VoteExtensionsEnableHeight = 1
	pinned := pinnedParams{params, func() (statesync.StateProvider, error) { return noExtensions{}, nil }}
	if state, err := pinned.State(t.Context(), 7); err != nil || state.LastBlockHeight != 7 || !state.ConsensusParams.ABCI.VoteExtensionsEnabled(8) {
		t.Error(state.ConsensusParams, err)
	}
}
