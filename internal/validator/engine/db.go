// CometBFT leaves some of its databases open when it stops, and does not wait for
// the goroutines and RPC handlers that read the others. This file relies on it
// opening every database through its DBProvider.

package engine

import (
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/syndtr/goleveldb/leveldb/opt"
)

// tableBlock is the unit in which LevelDB writes its tables, with a system call for
// each. At the default of 4 KiB, those calls are two fifths of a compaction.
const tableBlock = 32 << 10

// openDB keeps hold of each database, and closes it when the node stops.
func (e *Engine) openDB(ctx *cmtconfig.DBContext) (dbm.DB, error) {
	db, err := dbm.NewGoLevelDBWithOpts(ctx.ID, ctx.Config.DBDir(), &opt.Options{BlockSize: tableBlock})
	if err != nil {
		return nil, err
	}
	guarded := &guardedDB{DB: watchedDB{db, e.Host, ctx.ID}}
	e.dbs[ctx.ID] = guarded
	e.OnStop(guarded.close)
	return guarded, nil
}

// guardedDB is one of CometBFT's databases. Its stores panic on a read error, so
// a closed database reads as empty, and only the node closes it.
type guardedDB struct {
	dbm.DB
	mu     sync.RWMutex
	closed bool
}

func (e *guardedDB) Close() error { return nil }

func (e *guardedDB) Get(key []byte) ([]byte, error) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	if e.closed {
		return nil, nil
	}
	return e.DB.Get(key)
}

func (e *guardedDB) close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed = true
	return e.DB.Close()
}
