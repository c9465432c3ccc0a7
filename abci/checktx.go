package abci

import (
	"context"
	"errors"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
)

// CheckTx admits a command and stamps its arrival, or refuses it.
func (a *App) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return a.ledger.Check(req.Tx, gate{app: a}), nil
}

// Probe answers as CheckTx would, and admits nothing. It is for the RPC route
// /check_tx, which would otherwise let a caller take a place in line on one
// validator without the command being gossiped.
func (a *App) Probe(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return a.ledger.Check(req.Tx, gate{app: a, probe: true}), nil
}

type gate struct {
	app   *App
	probe bool
}

func (g gate) Has(id string) bool          { return g.app.pool.Has(id) }
func (g gate) Room(c *authz.Command) error { return g.app.pool.Room(g.app.describe(c)) }

func (g gate) Admit(c *authz.Command) error {
	if g.probe {
		return nil
	}
	err := g.app.pool.Admit(g.app.describe(c))
	if errors.Is(err, fairmempool.ErrBusy) {
		return err
	}
	return g.app.ledger.Fail(err)
}

// Unpublished returns the admitted commands that no block has published. After
// a restart CometBFT's mempool is empty, and should be given them again.
func (a *App) Unpublished() [][]byte {
	var txs [][]byte
	for _, c := range a.pool.Unpublished() {
		txs = append(txs, c.Tx)
	}
	return txs
}
