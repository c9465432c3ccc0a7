package abci

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// CheckTx admits a command and stamps its arrival, or refuses it.
func (a *App) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	if req.Type == abci.CheckTxType_Recheck {
		if id := sha256.Sum256(req.Tx); !a.pool.Has(string(id[:])) {
			return &abci.ResponseCheckTx{Code: authz.Busy.Code(), Log: "this node no longer holds the command"}, nil
		}
		return &abci.ResponseCheckTx{}, nil
	}
	return a.observeCheck(a.check(req.Tx, &gate{app: a})), nil
}

// Probe answers as CheckTx would, and admits nothing. It is for the RPC route
// /check_tx, which would otherwise let a caller take a place in line on one
// validator without the command being gossiped.
func (a *App) Probe(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return a.check(req.Tx, &gate{app: a, probe: true}), nil
}

type gate struct {
	app   *App
	probe bool
	// described is from Room, which comes before Admit.
	described *fairmempool.Command
}

func (g *gate) Has(id string) bool { return g.app.pool.Has(id) }

func (g *gate) Room(c *authz.Command) error {
	g.described = g.app.describe(c)
	return g.app.pool.Room(g.described)
}

func (g *gate) Admit(*authz.Command) error {
	if g.probe {
		return nil
	}
	err := g.app.pool.Admit(g.described)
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

// relayFor is how long a node that is no validator holds a command.
const relayFor = 30 * time.Second

// DropStale lets go of old unpublished commands on a node that is no validator.
// It can never publish them, so those that the validators refuse would fill its
// share for good. Call it after Commit, on the same goroutine; it reports
// whether CometBFT's mempool needs a recheck.
func (a *App) DropStale() bool {
	if !a.pool.HasOlder(relayFor) {
		return false
	}
	view := a.ledger.Store().View()
	validates := slices.ContainsFunc(authz.CurrentGovernance(view).GetValidators(), func(v *pb.Validator) bool {
		return bytes.Equal(ed25519.PubKey(v.PublicKey).Address(), a.opts.Self)
	})
	if validates || a.ledger.Fail(view.Err()) != nil {
		return false
	}
	a.pool.DropOlder(relayFor)
	return true
}
