package node

import (
	"context"
	"errors"
	"path/filepath"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/store"
)

// App is what a node needs of its application. *abci.App is the only one that
// the fairbind command starts a real node with; tests and the demo wrap it.
type App interface {
	abcitypes.Application
	Probe(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error)
	Unpublished() [][]byte
	Failed() <-chan struct{}
	Err() error
}

// A Builder makes an application from its open store and journal.
type Builder func(abci.Options) (App, error)

// Fair builds the real application.
func Fair(opts abci.Options) (App, error) { return abci.New(opts) }

// openApp opens the application's files under the node's data directory.
func (n *Node) openApp(self []byte, build Builder) error {
	dir := filepath.Join(n.settings.DBDir(), "fairbind")
	// The store goes first, as its lock keeps a second process out.
	db, err := store.OpenBadger(filepath.Join(dir, "store"))
	if err != nil {
		return err
	}
	n.onStop(db.Close)
	journal, cut, err := fairmempool.OpenJournal(filepath.Join(dir, "journal"))
	if err != nil {
		return err
	}
	n.onStop(journal.Close)
	logger := n.logger.With("module", "app")
	if cut > 0 {
		logger.Error("cut an unfinished or damaged end off the arrival journal", "bytes", cut)
	}
	n.app, err = build(abci.Options{
		Genesis: n.genesis, Admission: n.settings.App.Admission, Self: self, DB: n.guard(db), Journal: journal, Logger: logger,
	})
	return err
}

// clientCreator gives each of CometBFT's connections a lock of its own.
type clientCreator struct{ app App }

func (c clientCreator) NewABCIClient() (abcicli.Client, error) {
	return probingClient{abcicli.NewLocalClient(nil, c.app), c.app}, nil
}

// probingClient tells the route /check_tx, which calls CheckTx, from the
// mempool, which calls CheckTxAsync.
type probingClient struct {
	abcicli.Client
	app App
}

func (c probingClient) CheckTx(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return c.app.Probe(ctx, req)
}

var errClosed = errors.New("the node has stopped")
