// Package links finds the headers in which each validator set names the next.
// They lead from genesis to any later header, and verify on their own.
package links

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// Page is how many links one query returns.
	Page = 64
	// maxChanges bounds the admin commands that are searched for links.
	maxChanges = 4 * proof.MaxLinks
)

// A Link is a header that its own validators signed, and that names others.
type Link struct {
	Signed *pb.SignedHeader
	*cmttypes.Header
}

// Check returns an error unless the header is a link.
func Check(chainID string, signed *pb.SignedHeader) (Link, error) {
	header, err := proof.CheckHeader(chainID, signed)
	if err == nil && bytes.Equal(header.ValidatorsHash, header.NextValidatorsHash) {
		err = errNoChange
	}
	return Link{signed, header}, err
}

var errNoChange = errors.New("the header names no new validator set")

// Extend adds to trust the sets that links, oldest first, lead to from it.
func Extend(trust proof.Trust, found []Link) proof.Trust {
	trust.Sets = slices.Clone(trust.Sets)
	for _, link := range found {
		if trust.Has(link.ValidatorsHash) && !trust.Has(link.NextValidatorsHash) {
			trust.Sets = append(trust.Sets, link.NextValidatorsHash)
		}
	}
	return trust
}

// Decode reads a link from a stranger.
func Decode(chainID string, data []byte) (Link, error) {
	signed, err := proof.DecodeHeader(data)
	if err != nil {
		return Link{}, err
	}
	return Check(chainID, signed)
}

// Fetch returns a node's links, oldest first. Whether they start from a trusted
// set, and whether some are missing, is for the caller to find out.
func Fetch(ctx context.Context, n *rpc.Node, chainID string) ([]Link, error) {
	var all []Link
	for len(all) <= proof.MaxLinks {
		answer, err := n.Query(ctx, rpc.Query{Path: rpc.PathLinks, Data: wire.Uint64(uint64(len(all)))})
		if rpc.Says(err, "unknown query path") {
			return fromBlocks(ctx, n, chainID)
		}
		if err != nil {
			return nil, err
		}
		var page pb.Links
		if count, err := wire.Count(answer.Value, 1); err != nil || count > Page || page.Unmarshal(answer.Value) != nil {
			return nil, errors.New("the node's links do not decode")
		}
		for _, data := range page.Headers {
			link, err := Decode(chainID, data)
			if err != nil {
				return nil, err
			}
			all = append(all, link)
		}
		if len(page.Headers) < Page {
			break
		}
	}
	if len(all) > proof.MaxLinks {
		return nil, fmt.Errorf("the validator set has changed more than %d times", proof.MaxLinks)
	}
	return all, nil
}

// fromBlocks serves a node that runs under an unmodified CometBFT. A change in
// block H is named by header H+1.
func fromBlocks(ctx context.Context, n *rpc.Node, chainID string) ([]Link, error) {
	var all []Link
	var last int64
	for sequence := uint64(1); sequence <= maxChanges && len(all) < proof.MaxLinks; sequence++ {
		answer, err := n.Query(ctx, rpc.Query{Path: rpc.PathFact, Data: []byte(authz.GovernanceKey(sequence))})
		if err != nil {
			return nil, err
		}
		var change pb.Fact
		if len(answer.Value) == 0 || len(answer.Value) > 1<<18 || change.Unmarshal(answer.Value) != nil {
			break
		}
		if change.Height == last {
			continue
		}
		last = change.Height
		signed, err := n.SignedHeader(ctx, change.Height+1)
		if errors.Is(err, rpc.ErrNotYet) {
			break
		}
		if errors.Is(err, rpc.ErrPruned) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if link, err := Check(chainID, signed); err == nil {
			all = append(all, link)
		} else if !errors.Is(err, errNoChange) {
			return nil, err
		}
	}
	return all, nil
}
