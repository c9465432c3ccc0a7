package testnet

import (
	"context"
	"math"
	"slices"
	"time"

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
	// Stall, if set, is how long it takes to propose, and then an empty block.
	Stall time.Duration
}

// Wrap returns a builder of validators that cheat.
func (c Cheats) Wrap(build node.Builder) node.Builder {
	return func(opts abci.Options) (node.App, error) {
		// Its lies go with its votes, so it makes no late reports that would tell the truth.
		if c.Lie || c.Hold {
			opts.Courier = nil
		}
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
	if d.cheats.Stall > 0 {
		time.Sleep(d.cheats.Stall)
		return new(abcitypes.ResponsePrepareProposal), nil
	}
	res, err := d.App.PrepareProposal(ctx, req)
	if err != nil {
		return nil, err
	}
	envelope, commands := SplitBlock(res.Txs)
	// It cannot take a direct command out of a block, so it proposes no such block,
	// unless it can spoil that by its order.
	if spoils := d.cheats.Reorder && len(commands) > 1; !spoils && envelope != nil && d.cheats.Censor != nil && slices.ContainsFunc(commands, d.cheats.Censor) && slices.ContainsFunc(envelope.Reports, namesAny) {
		return new(abcitypes.ResponsePrepareProposal), nil
	}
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

func namesAny(s *pb.SignedReport) bool {
	report, _ := fairmempool.DecodeReport(s.Report, len(s.Report)) // one with positions does not decode
	return len(s.Positions)+len(report.Named) > 0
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
	return &abcitypes.ResponseExtendVote{VoteExtension: d.cheats.falsify(report).Encode()}, nil
}

func (c Cheats) falsify(r fairmempool.Report) fairmempool.Report {
	stamps := slices.Clone(r.Arrivals)
	for _, n := range r.Named {
		stamps = append(stamps, n.Stamp)
	}
	if c.Lie && len(stamps) > 0 {
		mirror := slices.Min(stamps) + slices.Max(stamps)
		for i := range r.Arrivals {
			r.Arrivals[i] = mirror - r.Arrivals[i]
		}
		for i := range r.Named {
			r.Named[i].Stamp = mirror - r.Named[i].Stamp
		}
	}
	if c.Hold {
		r.Held, r.Behind = slices.Repeat([]bool{true}, len(r.Held)), nil
		for i := range r.Named {
			r.Named[i].Behind = len(r.Named) + 1
		}
	}
	return r
}
