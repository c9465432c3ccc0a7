package web

import (
	"context"
	"errors"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// maxBytes bounds the blocks that one request loads.
const maxBytes = 64 << 20

var (
	errNoFact   = errors.New("no such fact")
	errTooLarge = errors.New("the blocks are too large")
)

// Blocks is CometBFT's block store. A height that it lacks gives nil.
type Blocks interface {
	LoadBlockMeta(height int64) *cmttypes.BlockMeta
	LoadBlock(height int64) *cmttypes.Block
}

// A Chain is the node's own copy, which needs no proofs.
type Chain struct {
	Blocks     Blocks
	Validators func(height int64) (*cmttypes.ValidatorSet, error)
	Query      func(context.Context, *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error)
}

// A reader shows one request the chain up to one height. The block store is
// ahead of the application, so a later block may lack its verdicts.
type reader struct {
	Chain
	height int64
	bytes  int
	// set is the last that was loaded, which is slow far from a checkpoint.
	set     []*cmttypes.Validator
	setHash string
}

func (r *reader) meta(ctx context.Context, height int64) (*cmttypes.BlockMeta, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if height > r.height {
		return nil, rpc.ErrNotYet
	}
	if meta := r.Blocks.LoadBlockMeta(height); meta != nil {
		return meta, nil
	}
	return nil, rpc.ErrPruned
}

func (r *reader) load(meta *cmttypes.BlockMeta) (*cmttypes.Block, error) {
	if r.bytes += meta.BlockSize; r.bytes > maxBytes {
		return nil, errTooLarge
	}
	if block := r.Blocks.LoadBlock(meta.Header.Height); block != nil {
		return block, nil
	}
	return nil, rpc.ErrPruned
}

// Block implements explain.Source.
func (r *reader) Block(ctx context.Context, height int64) (*cmttypes.Block, []*cmttypes.Validator, error) {
	meta, err := r.meta(ctx, height)
	if err != nil {
		return nil, nil, err
	}
	block, err := r.load(meta)
	if err != nil {
		return nil, nil, err
	}
	if r.set == nil || r.setHash != string(block.ValidatorsHash) {
		set, err := r.Validators(height)
		if err != nil {
			return nil, nil, err
		}
		r.set, r.setHash = set.Validators, string(block.ValidatorsHash)
	}
	return block, r.set, nil
}

func (r *reader) fact(ctx context.Context, key string) (*pb.Fact, error) {
	res, err := r.Query(ctx, &abcitypes.RequestQuery{Path: rpc.PathFact, Data: []byte(key)})
	if err != nil {
		return nil, err
	}
	if len(res.Value) == 0 {
		return nil, errNoFact
	}
	f := new(pb.Fact)
	if err := wire.Decode(res.Value, f); err != nil {
		return nil, err
	}
	// The application has committed that block, perhaps since the request began.
	r.height = max(r.height, f.Height)
	return f, nil
}

func (r *reader) pending(ctx context.Context, id client.ID) bool {
	res, err := r.Query(ctx, &abcitypes.RequestQuery{Path: rpc.PathPending, Data: id[:]})
	return err == nil && len(res.Value) > 0
}
