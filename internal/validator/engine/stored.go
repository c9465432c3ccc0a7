// CometBFT has no way to read or mend its data without running. This file relies
// on the names of its databases, and on the lock that each holds while open.

package engine

import (
	"errors"
	"fmt"

	cmtconfig "github.com/cometbft/cometbft/config"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"

	"github.com/fairbind/fairbind/config"
)

// WhileStopped calls f with the height of the node's data, and keeps the node
// from starting until f returns. It fails if the node is running.
func WhileStopped(s *config.Settings, f func(height int64) error) error {
	return withState(s, func(_ sm.Store, height int64) error { return f(height) })
}

func withState(s *config.Settings, f func(states sm.Store, height int64) error) error {
	db, err := cmtconfig.DefaultDBProvider(&cmtconfig.DBContext{ID: "state", Config: &s.Config})
	if err != nil {
		return fmt.Errorf("cannot open the data in %s; if the node is running, stop it: %w", s.DBDir(), err)
	}
	states := sm.NewStore(db, sm.StoreOptions{})
	state, err := states.Load()
	if err == nil {
		err = f(states, state.LastBlockHeight)
	}
	return errors.Join(err, db.Close())
}

// StoredBlock reads a block's transactions while CometBFT is not running.
func StoredBlock(s *config.Settings, height int64) ([][]byte, error) {
	db, err := cmtconfig.DefaultDBProvider(&cmtconfig.DBContext{ID: "blockstore", Config: &s.Config})
	if err != nil {
		return nil, fmt.Errorf("cannot open the blocks in %s; if cometbft is running, stop it: %w", s.DBDir(), err)
	}
	block := store.NewBlockStore(db).LoadBlock(height)
	if err := db.Close(); err != nil {
		return nil, err
	}
	if block == nil {
		return nil, fmt.Errorf("it is missing from %s; restore all of that folder from one backup", s.DBDir())
	}
	return block.Txs.ToSliceOfBytes(), nil
}

// mendStateSync lets a node start that was stopped after it had restored a
// snapshot, and before it had stored a block. CometBFT would panic at every
// start, unless told that the snapshot was restored offline.
func mendStateSync(s *config.Settings) error {
	return withState(s, func(states sm.Store, height int64) error {
		db, err := cmtconfig.DefaultDBProvider(&cmtconfig.DBContext{ID: "blockstore", Config: &s.Config})
		if err != nil {
			return err
		}
		if height > 0 && store.LoadBlockStoreState(db).Height == 0 {
			err = states.SetOfflineStateSyncHeight(height)
		}
		return errors.Join(err, db.Close())
	})
}
