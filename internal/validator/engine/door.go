// CometBFT calls CheckTx behind the mempool's lock, which it holds through Commit,
// and one call at a time. Callers that waited wake in any order, so a command gets
// its place and its check here, before the mempool sees it. This file relies on the
// broadcast routes handing a command to Environment.Mempool once, and reading the
// answer only after that call has returned.

package engine

import (
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/internal/state/ledger"
)

// A door is how every command from outside enters the node.
type door struct {
	app App
	// maxBytes is mempool.max_tx_bytes.
	maxBytes int
	source   abci.Source
}

// An entrant is a command that has its place.
type entrant struct {
	abci.Arrival
	tx []byte
	// oversized is left to the mempool to refuse.
	oversized bool
}

func (d door) enter(tx []byte, at time.Time) entrant {
	return entrant{d.app.Arrive(tx, at, d.source), tx, len(tx) > d.maxBytes}
}

// abandon ends the places that are left after a panic, or an early return.
func abandon(entrants []entrant) {
	for _, e := range entrants {
		e.Abandon()
	}
}

// refusal checks the command, and returns nil if the mempool should see it. That
// passes an admitted command on to peers, and knows one that has executed.
func (e entrant) refusal() *abcitypes.ResponseCheckTx {
	if res := e.Check(); !res.IsOK() && !ledger.Decided(res) && !e.oversized {
		return res
	}
	return nil
}

// checkTx stands in for the mempool's.
func (e entrant) checkTx(pool mempool.Mempool, answer func(*abcitypes.ResponseCheckTx)) error {
	res := e.refusal()
	if res == nil {
		return pool.CheckTx(e.tx, answer, mempool.TxInfo{})
	}
	if answer != nil {
		answer(res)
	}
	return nil
}

// entrantsMempool is the mempool as one call of a route sees it. By the time that
// it answers, the journal's file has every command that the pool had admitted.
type entrantsMempool struct {
	mempool.Mempool
	entrant entrant
	journal Journal
}

func (m entrantsMempool) CheckTx(_ cmttypes.Tx, answer func(*abcitypes.ResponseCheckTx), _ mempool.TxInfo) error {
	refusal := m.entrant.checkTx(m.Mempool, answer)
	if m.journal.Flush() != nil {
		return ErrStopped
	}
	return refusal
}

func (e *Engine) door() door { return e.doorFor(abci.FromClient) }

func (e *Engine) doorFor(source abci.Source) door {
	return door{e.opts.App, e.Settings.Mempool.MaxTxBytes, source}
}

// broadcastRoutes returns CometBFT's routes that take a command, behind the door.
func (e *Engine) broadcastRoutes() rpccore.RoutesMap {
	return rpccore.RoutesMap{
		"broadcast_tx_async":  behindDoor(e, (*rpccore.Environment).BroadcastTxAsync),
		"broadcast_tx_sync":   behindDoor(e, (*rpccore.Environment).BroadcastTxSync),
		"broadcast_tx_commit": behindDoor(e, (*rpccore.Environment).BroadcastTxCommit),
	}
}

func behindDoor[Result any](e *Engine, route func(*rpccore.Environment, *rpctypes.Context, cmttypes.Tx) (*Result, error)) *rpcserver.RPCFunc {
	return rpcserver.NewRPCFunc(func(ctx *rpctypes.Context, tx cmttypes.Tx) (*Result, error) {
		entrant := e.door().enter(tx, receivedAt(ctx.Context()))
		defer entrant.Abandon()
		env := *e.env
		env.Mempool = entrantsMempool{env.Mempool, entrant, e.opts.Journal}
		return route(&env, ctx, tx)
	}, "tx")
}
