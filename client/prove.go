package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// ErrNotFound means that the nodes know no such fact. Absence cannot be
// proved, so it rests on their agreement.
var ErrNotFound = errors.New("not on record")

// proven is a fact whose proof has been verified.
type proven struct {
	*pb.Fact
	receipt *Receipt
}

// header vouches for an app hash: a signed header that has been verified and is
// trusted, or else confirmations.
type header struct {
	signed        *pb.SignedHeader
	links         []*pb.SignedHeader
	confirmations []*pb.Confirmation
	appHash       []byte
}

// fact asks one node for a fact and verifies the answer.
func (c *Client) fact(ctx context.Context, n node, key string) (*proven, error) {
	p, err := c.query(ctx, n, rpc.PathFact, key)
	if err == nil && p.receipt.Key != key {
		return nil, fmt.Errorf("asked for %q, the node answers with %q", key, p.receipt.Key)
	}
	return p, err
}

func (c *Client) query(ctx context.Context, n node, path, data string) (*proven, error) {
	answer, err := n.Query(ctx, rpc.Query{Path: path, Data: []byte(data), Prove: true})
	if err != nil {
		return nil, err
	}
	if len(answer.Value) == 0 {
		return nil, ErrNotFound
	}
	p, err := proof.FromOps(answer.Proof)
	if err != nil {
		return nil, err
	}
	h, err := c.headerAbove(ctx, n, answer, p)
	if err != nil {
		return nil, err
	}
	found, err := c.provenUnder(h, p, answer.Value)
	if err == nil && found.receipt.Key != string(answer.Key) {
		return nil, fmt.Errorf("the fact under %q is not of that key", answer.Key)
	}
	return found, err
}

// provenUnder verifies an encoded fact, of which p has only the paths.
func (c *Client) provenUnder(h *header, p *pb.Proof, value []byte) (*proven, error) {
	f := new(pb.Fact)
	if wire.Decode(value, f) != nil || authz.Key(f) == "" {
		return nil, errors.New("the fact is of a kind that this version does not know")
	}
	if err := proof.CheckFact(p, authz.Key(f), value, h.appHash); err != nil {
		return nil, err
	}
	p.Header, p.Links, p.Confirmations = h.signed, h.links, h.confirmations
	return &proven{f, newReceipt(c.trust.ChainID, f, p)}, nil
}

// headerAbove returns a trusted header under which an answer's proof holds.
func (c *Client) headerAbove(ctx context.Context, n node, answer *rpc.Answer, p *pb.Proof) (*header, error) {
	at := func(height int64) (*header, error) {
		h, err := c.header(ctx, n, height)
		if err != nil {
			return nil, err
		}
		return h, proof.CheckFact(p, string(answer.Key), answer.Value, h.appHash)
	}
	// After an empty first block a chain idles, with no second header until its
	// heartbeat. The first header holds the same state.
	if answer.Height == 1 {
		if h, err := at(1); err == nil {
			return h, nil
		}
	}
	return at(answer.Height + 1)
}

// header waits for a header, which follows within a block of the fact under it.
func (c *Client) header(ctx context.Context, n node, height int64) (*header, error) {
	for wait := 4 * time.Millisecond; ; wait = min(wait*3/2, 200*time.Millisecond) {
		if h, ok := c.headers.Get(height); ok {
			return h, nil
		}
		signed, verified, err := c.signedHeader(ctx, n, height)
		if errors.Is(err, rpc.ErrNotYet) && pause(ctx, wait) {
			continue
		}
		if err != nil {
			return nil, err
		}
		return c.trustHeader(ctx, n, signed, verified)
	}
}

// trustHeader keeps a verified header, if it leads from the trusted validators.
func (c *Client) trustHeader(ctx context.Context, n node, signed *pb.SignedHeader, verified *cmttypes.Header) (h *header, err error) {
	h = &header{signed: signed, appHash: verified.AppHash}
	if h.links, err = c.linksTo(ctx, n, verified.ValidatorsHash, verified.Height); err != nil {
		return nil, err
	}
	c.headers.Add(verified.Height, h)
	return h, nil
}

// signedHeader returns a header that its own validators signed.
func (c *Client) signedHeader(ctx context.Context, n node, height int64) (*pb.SignedHeader, *cmttypes.Header, error) {
	commit, err := n.Commit(ctx, height)
	if err != nil {
		return nil, nil, err
	}
	validators, known := c.validators.Get(string(commit.ValidatorsHash))
	if !known {
		if validators, err = n.Validators(ctx, height); err != nil {
			return nil, nil, err
		}
	}
	signed, err := proof.Pack(commit.Header, commit.Commit, validators)
	if err != nil {
		return nil, nil, err
	}
	verified, err := proof.CheckHeader(c.trust.ChainID, signed)
	if err != nil {
		return nil, nil, err
	}
	c.validators.Add(string(verified.ValidatorsHash), validators)
	return signed, verified, nil
}

// pause reports whether it waited the whole time.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}
