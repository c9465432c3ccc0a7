package client

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/links"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// linksTimeout is how long one node may take to list its links.
const linksTimeout = 5 * time.Second

// lineage is the changes of validator set that a client has verified.
type lineage struct {
	mu sync.Mutex
	// links are by height. Each is signed by a set that is trusted or linked to.
	links []links.Link
}

// to returns the links that lead from the trusted sets to the signers of a
// header at some height, or nil.
func (l *lineage) to(set []byte, height int64) []*pb.SignedHeader {
	l.mu.Lock()
	defer l.mu.Unlock()
	var path []*pb.SignedHeader
	reached := false
	for _, link := range l.links {
		if link.Height < height {
			path, reached = append(path, link.Signed), reached || slices.Equal(link.NextValidatorsHash, set)
		}
	}
	if !reached {
		return nil
	}
	return path
}

// add keeps the links that follow from what is trusted.
func (l *lineage) add(trust proof.Trust, found []links.Link) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := slices.SortedStableFunc(slices.Values(slices.Concat(l.links, found)), func(a, b links.Link) int { return cmp.Compare(a.Height, b.Height) })
	trust.Sets, l.links = slices.Clone(trust.Sets), nil
	for _, link := range all {
		if trust.Has(link.ValidatorsHash) && !trust.Has(link.NextValidatorsHash) {
			trust.Sets, l.links = append(trust.Sets, link.NextValidatorsHash), append(l.links, link)
		}
	}
}

// linksTo returns what a receipt needs to tie a validator set to the trusted
// ones. It asks the node that served the header first, then the others.
func (c *Client) linksTo(ctx context.Context, first node, set []byte, height int64) ([]*pb.SignedHeader, error) {
	if c.trust.Has(set) {
		return nil, nil
	}
	for _, n := range slices.Concat([]node{first}, c.nodes) {
		if path := c.lineage.to(set, height); path != nil {
			return path, nil
		}
		asking, cancel := context.WithTimeout(ctx, linksTimeout)
		found, _ := links.Fetch(asking, n.Node, c.trust.ChainID) // another node may do better
		cancel()
		c.lineage.add(c.trust, found)
	}
	if path := c.lineage.to(set, height); path != nil {
		return path, nil
	}
	return nil, proof.ErrUntrusted
}
