package testnet

import (
	"context"
	"math"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/validator/node"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// Cheats are the ways in which a validator is dishonest. They wrap an honest
// application from outside.
type Cheats struct {
	// Reorder proposes each block's commands backwards.
	Reorder bool
	// Censor, if set, picks commands that the validator never publishes.
	Censor func(tx []byte) bool
	// Lie reports the opposite of the true order of arrival.
	Lie bool
	// Hold sets every held bit.
	Hold bool
}

// Wrap returns a builder of validators that cheat.
func (c Cheats) Wrap(build node.Builder) node.Builder {
	return func(opts abci.Options) (node.App, error) {
		app, err := build(opts)
		return &dishonest{App: app, cheats: c, opts: opts}, err
	}
}

type dishonest struct {
	node.App
	cheats Cheats
	opts   abci.Options
}

// SplitBlock parts a block's envelope, which is nil on the baseline, from the
// commands that execute.
func SplitBlock(txs [][]byte) (*pb.Envelope, [][]byte) {
	envelope := new(pb.Envelope)
	if len(txs) == 0 || wire.Decode(txs[0], envelope) != nil || envelope.Version == 0 {
		return nil, txs
	}
	return envelope, txs[1:]
}

func (d *dishonest) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	res, err := d.App.PrepareProposal(ctx, req)
	if err != nil {
		return nil, err
	}
	envelope, commands := SplitBlock(res.Txs)
	if d.cheats.Reorder {
		slices.Reverse(commands)
	}
	switch {
	case d.cheats.Censor == nil:
	case envelope == nil:
		res.Txs = slices.DeleteFunc(commands, d.cheats.Censor)
	default:
		envelope.Published = slices.DeleteFunc(envelope.Published, d.cheats.Censor)
		err = fairmempool.Sign(envelope, d.opts.Genesis.Doc.ChainID, req.Height, req.ProposerAddress, d.opts.Keys[0])
		res.Txs[0] = wire.Encode(envelope)
	}
	return res, err
}

func (d *dishonest) ExtendVote(ctx context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	res, err := d.App.ExtendVote(ctx, req)
	if err != nil {
		return nil, err
	}
	report, err := fairmempool.DecodeReport(res.VoteExtension, math.MaxInt32/16)
	if err != nil {
		return nil, err
	}
	if d.cheats.Lie && len(report.Arrivals) > 0 {
		mirror := slices.Min(report.Arrivals) + slices.Max(report.Arrivals)
		for i := range report.Arrivals {
			report.Arrivals[i] = mirror - report.Arrivals[i]
		}
	}
	for i := range report.Held {
		report.Held[i] = report.Held[i] || d.cheats.Hold
	}
	return &abcitypes.ResponseExtendVote{VoteExtension: report.Encode()}, nil
}
