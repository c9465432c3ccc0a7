package abci

import (
	"context"
	"crypto/sha256"
	"errors"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Query answers from committed state. docs/wire.md lists the paths.
func (a *App) Query(ctx context.Context, req *abci.RequestQuery) (res *abci.ResponseQuery, err error) {
	switch req.Path {
	case rpc.PathPending:
		if res = new(abci.ResponseQuery); a.pool.Has(string(req.Data)) {
			res.Value = []byte("pending")
		}
	case rpc.PathAttest:
		res, err = a.ledger.Answer(func(r authz.Reader, head *pb.Head) ([]byte, error) { return a.attest(r, head, req.Data) })
	case rpc.PathConfirm:
		res, err = a.ledger.Answer(a.confirm)
	default:
		res, err = a.ledger.Query(ctx, req)
	}
	return res, a.ledger.Fail(err)
}

var errNoWord = errors.New("this node is not a validator, or lacks its publisher key")

func (a *App) attest(r authz.Reader, head *pb.Head, id []byte) ([]byte, error) {
	key := a.publisherKey(r)
	switch {
	case len(id) != sha256.Size:
		return nil, errors.New("the data must be a command's id, as 32 bytes")
	case key == nil:
		return nil, errNoWord
	}
	word := &pb.Attestation{Protocol: authz.NewestProtocol, Height: head.Height, Command: id, Decided: r.Fact(authz.VerdictKey(id)) != nil}
	word.Validator, _ = authz.ValidatorKeys(r, a.opts.Self)
	err := proof.Attest(a.opts.Genesis.Doc.ChainID, word, key)
	return wire.Encode(word), err
}

func (a *App) confirm(r authz.Reader, head *pb.Head) ([]byte, error) {
	key := a.publisherKey(r)
	// Before the first block, the store may hold part of a snapshot.
	if key == nil || head.Height == 0 {
		return nil, errNoWord
	}
	word := &pb.Confirmation{Height: head.Height, AppHash: proof.AppHash(head), Sequence: authz.CurrentGovernance(r).GetSequence()}
	word.Validator, _ = authz.ValidatorKeys(r, a.opts.Self)
	err := proof.Confirm(a.opts.Genesis.Doc.ChainID, word, key)
	return wire.Encode(word), err
}
