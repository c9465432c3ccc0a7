package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/attest/proof"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// ErrNotYet means that the node has not reached a height.
var ErrNotYet = errors.New("the node has not reached that height")

// ErrPruned means that the node does not keep a height.
var ErrPruned = errors.New("the node does not keep that height")

func atHeight[T any](ctx context.Context, n *Node, method string, height int64, more string, limit int64) (*T, error) {
	raw, err := n.call(ctx, method, fmt.Sprintf(`"height":"%d"%s`, height, more), limit)
	if Says(err, "must be less than or equal to the current blockchain height") {
		return nil, ErrNotYet
	}
	if Says(err, "is not available, lowest height is") {
		return nil, ErrPruned
	}
	if err != nil {
		return nil, err
	}
	res := new(T)
	return res, cmtjson.Unmarshal(raw, res)
}

// Commit returns a header and the signatures on it.
func (n *Node) Commit(ctx context.Context, height int64) (*cmttypes.SignedHeader, error) {
	res, err := atHeight[struct {
		Signed cmttypes.SignedHeader `json:"signed_header"`
	}](ctx, n, "commit", height, "", maxAnswer)
	if err != nil {
		return nil, err
	}
	if res.Signed.Header == nil || res.Signed.Commit == nil || res.Signed.Height != height {
		return nil, fmt.Errorf("the node has no header for height %d", height)
	}
	return &res.Signed, nil
}

// Validators returns the set that signs a height, in CometBFT's order.
func (n *Node) Validators(ctx context.Context, height int64) ([]*cmttypes.Validator, error) {
	const perPage = 100
	var all []*cmttypes.Validator
	for page := 1; len(all) <= proof.MaxValidators; page++ {
		res, err := atHeight[struct {
			Validators []*cmttypes.Validator `json:"validators"`
			Total      int                   `json:"total"`
		}](ctx, n, "validators", height, fmt.Sprintf(`,"page":"%d","per_page":"%d"`, page, perPage), maxAnswer)
		if err != nil {
			return nil, err
		}
		if all = append(all, res.Validators...); len(all) >= res.Total || len(res.Validators) < perPage {
			return all, nil
		}
	}
	return nil, fmt.Errorf("the node lists more than %d validators", proof.MaxValidators)
}

// SignedHeader returns a header with its commit and validators.
func (n *Node) SignedHeader(ctx context.Context, height int64) (*pb.SignedHeader, error) {
	commit, err := n.Commit(ctx, height)
	if err != nil {
		return nil, err
	}
	validators, err := n.Validators(ctx, height)
	if err != nil {
		return nil, err
	}
	return proof.Pack(commit.Header, commit.Commit, validators)
}

// Block returns a whole block.
func (n *Node) Block(ctx context.Context, height int64) (*cmttypes.Block, error) {
	res, err := atHeight[struct {
		Block *cmttypes.Block `json:"block"`
	}](ctx, n, "block", height, "", maxBlockAnswer)
	if err != nil {
		return nil, err
	}
	if res.Block == nil || res.Block.Height != height {
		return nil, fmt.Errorf("the node has no block %d", height)
	}
	return res.Block, nil
}

// Genesis returns the node's genesis file.
func (n *Node) Genesis(ctx context.Context) ([]byte, error) {
	raw, err := n.call(ctx, "genesis", "", maxAnswer)
	if err != nil {
		return nil, err
	}
	var res struct {
		Genesis json.RawMessage `json:"genesis"`
	}
	err = json.Unmarshal(raw, &res)
	return res.Genesis, err
}

// Status says how far a node is.
type Status struct {
	Earliest   int64 `json:"earliest_block_height,string"`
	Latest     int64 `json:"latest_block_height,string"`
	CatchingUp bool  `json:"catching_up"`
}

// Status asks a node how far it is.
func (n *Node) Status(ctx context.Context) (Status, error) {
	raw, err := n.call(ctx, "status", "", maxAnswer)
	if err != nil {
		return Status{}, err
	}
	var res struct {
		Sync Status `json:"sync_info"`
	}
	err = json.Unmarshal(raw, &res)
	return res.Sync, err
}
