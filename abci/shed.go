package abci

import (
	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/ledger"
)

// check is the ledger's Check, but after one refusal as busy it expects more. A
// reserve that would find no room is then refused without being decoded.
func (a *App) check(id string, r *arrival) *abci.ResponseCheckTx {
	if a.shedding.Load() {
		if c := a.glance(id, r.tx); c != nil {
			c.Fresh = r.fresh
			// A command that has a verdict must be told so, lest another be signed.
			if err := a.pool.Room(c); err != nil && a.ledger.Undecided([]byte(c.ID)) {
				return ledger.Busy(err)
			}
		}
	}
	res := a.ledger.Check(id, r.tx, r)
	a.shedding.Store(res.Code == authz.Busy.Code())
	return res
}

// glance returns what describe would say of the room that tx takes, if it is a
// reserve. It checks nothing, so it serves only to refuse.
func (a *App) glance(id string, tx []byte) *fairmempool.Command {
	if len(tx) > authz.MaxAgentCommand {
		return nil
	}
	// The paths are Tx.command.reserve.permit and Tx.signatures.public_key.
	permit, agent := wire.Field(tx, 1, 2, 1), wire.Field(tx, 2, 1)
	if permit == nil {
		return nil
	}
	policy, resource := string(wire.Field(permit, 1)), wire.Field(permit, 3)
	owner := a.room.owner(nil, policy)
	if owner == "" {
		return nil
	}
	c := &fairmempool.Command{ID: id, Weight: 1, Exclusive: []string{"resource/" + policy + "/" + string(resource)}}
	a.room.seatAgent(c, owner, policy, agent, false)
	return c
}
