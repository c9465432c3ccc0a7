package abci

import (
	"context"
	"errors"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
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
	if req.Path == rpc.PathAttest {
		res, err := a.ledger.Attest(req.Data, a.attest)
		return res, a.ledger.Fail(err)
	}
	res, err := a.ledger.Query(ctx, req)
	return res, a.ledger.Fail(err)
}

func (a *App) attest(r authz.Reader, word *pb.Attestation) error {
	key := a.publisherKey(r)
	if key == nil {
		return errors.New("this node is not a validator, or lacks its publisher key")
	}
	word.Validator, _ = authz.ValidatorKeys(r, a.opts.Self)
	return proof.Attest(a.opts.Genesis.Doc.ChainID, word, key)
}
