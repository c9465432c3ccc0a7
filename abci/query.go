package abci

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// Query answers from committed state. docs/wire.md lists the paths.
func (a *App) Query(ctx context.Context, req *abci.RequestQuery) (*abci.ResponseQuery, error) {
	if req.Path == rpc.PathPending {
		res := new(abci.ResponseQuery)
		if a.pool.Has(string(req.Data)) {
			res.Value = []byte("pending")
		}
		return res, nil
	}
	res, err := a.ledger.Query(ctx, req)
	return res, a.ledger.Fail(err)
}
