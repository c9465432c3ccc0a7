package node

import (
	"sync"

	"github.com/fairbind/fairbind/internal/state/store"
	"github.com/fairbind/fairbind/internal/validator/engine"
)

// CometBFT does not wait for its goroutines and RPC handlers when it stops, so
// some still read after the databases close. This wrapper makes that harmless.

// guard returns a db that fails cleanly once the node has stopped.
func (n *Node) guard(db store.DB) store.DB {
	g := &guardedStore{DB: db}
	n.onStop(func() error {
		g.mu.Lock()
		g.closed = true
		g.mu.Unlock()
		g.calls.Wait()
		return nil
	})
	return g
}

// guardedStore counts calls, since a Scan may call Get and a lock cannot nest.
type guardedStore struct {
	store.DB
	mu     sync.RWMutex
	closed bool
	calls  sync.WaitGroup
}

func (g *guardedStore) while(f func() error) error {
	g.mu.RLock()
	if g.closed {
		g.mu.RUnlock()
		return engine.ErrStopped
	}
	g.calls.Add(1)
	g.mu.RUnlock()
	defer g.calls.Done()
	return f()
}

func (g *guardedStore) Get(key string) (value []byte, err error) {
	err = g.while(func() (err error) {
		value, err = g.DB.Get(key)
		return err
	})
	return value, err
}

func (g *guardedStore) Scan(from, to string, visit func(string, []byte) bool) error {
	return g.while(func() error { return g.DB.Scan(from, to, visit) })
}

func (g *guardedStore) Write(entries map[string][]byte) error {
	return g.while(func() error { return g.DB.Write(entries) })
}
