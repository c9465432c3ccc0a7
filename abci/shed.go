package abci

import (
	"crypto/sha256"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/ledger"
)

// check is the ledger's Check, but after one refusal as busy it expects more. A
// reserve that would find no room is then refused without being decoded.
func (a *App) check(tx []byte, g *gate) *abci.ResponseCheckTx {
	if a.shedding.Load() {
		if c := a.glance(tx); c != nil {
			// A command that has a verdict must be told so, lest another be signed.
			if err := a.pool.Room(c); err != nil && a.ledger.Undecided([]byte(c.ID)) {
				return ledger.Busy(err)
			}
		}
	}
	res := a.ledger.Check(tx, g)
	a.shedding.Store(res.Code == authz.Busy.Code())
	return res
}

// glance returns what describe would say of the room that tx takes, if it is a
// reserve. It checks nothing, so it serves only to refuse.
func (a *App) glance(tx []byte) *fairmempool.Command {
	if len(tx) > authz.MaxAgentCommand {
		return nil
	}
	// The paths are Tx.command.reserve.permit and Tx.signatures.public_key.
	permit, agent := wire.Field(tx, 1, 2, 1), wire.Field(tx, 2, 1)
	if permit == nil {
		return nil
	}
	id, policy, resource := sha256.Sum256(tx), string(wire.Field(permit, 1)), wire.Field(permit, 3)
	return &fairmempool.Command{
		ID: string(id[:]), Weight: 1, Exclusive: []string{"resource/" + policy + "/" + string(resource)}, Quotas: a.agentQuotas(agent, policy),
	}
}
