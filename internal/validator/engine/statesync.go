// In a state sync CometBFT takes the consensus parameters from one server and
// checks only the block limits, so a liar could turn a joining node's vote
// extensions off for good. This file relies on it asking its StateProvider alone.

package engine

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/light"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/statesync"
	cmttypes "github.com/cometbft/cometbft/types"
)

// pinnedParams is CometBFT's source of the state behind a snapshot, with the
// consensus parameters of genesis, which the application never changes.
type pinnedParams struct {
	params cmttypes.ConsensusParams
	open   func() (statesync.StateProvider, error)
}

// stateProvider connects only if the node does go on to restore a snapshot.
func (h *Host) stateProvider() statesync.StateProvider {
	s, doc := h.Settings.StateSync, h.Genesis
	return pinnedParams{*doc.ConsensusParams, sync.OnceValues(func() (statesync.StateProvider, error) {
		ctx, cancel := context.WithTimeout(h.Healthy, 10*time.Second)
		defer cancel()
		provider, err := statesync.NewLightClientStateProvider(ctx, doc.ChainID, sm.InitStateVersion, doc.InitialHeight, s.RPCServers,
			light.TrustOptions{Period: s.TrustPeriod, Height: s.TrustHeight, Hash: s.TrustHashBytes()}, h.Logger.With("module", "light"))
		if err != nil {
			h.Fail(fmt.Errorf("state sync cannot verify its trusted block; check [statesync] in config.toml: %w", err))
		}
		return provider, err
	})}
}

func (p pinnedParams) AppHash(ctx context.Context, height uint64) ([]byte, error) {
	provider, err := p.open()
	if err != nil {
		return nil, err
	}
	return provider.AppHash(ctx, height)
}

func (p pinnedParams) Commit(ctx context.Context, height uint64) (*cmttypes.Commit, error) {
	provider, err := p.open()
	if err != nil {
		return nil, err
	}
	return provider.Commit(ctx, height)
}

func (p pinnedParams) State(ctx context.Context, height uint64) (sm.State, error) {
	provider, err := p.open()
	if err != nil {
		return sm.State{}, err
	}
	state, err := provider.State(ctx, height)
	state.ConsensusParams = p.params
	return state, err
}
