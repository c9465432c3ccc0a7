// Package catchup prepares a stopped node to enter a running chain: a new one by
// state sync, and a restored one without signing anything twice.
package catchup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/links"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// nodePatience is how long a node has to prove its height, or give its genesis.
const nodePatience = 10 * time.Second

// ErrUnfit means that the node's home or its chain rules the request out.
var ErrUnfit = errors.New("nothing was changed")

// A tip is a node's latest header, which a trusted validator set has signed.
type tip struct {
	*cmttypes.Header
	node    *rpc.Node
	signers []*pb.Signer
}

// A survey is the tips of the nodes that proved one, highest first.
type survey struct {
	tips   []tip
	asked  int
	faults error
}

func takeSurvey(ctx context.Context, chain client.Config, web *http.Client) (survey, error) {
	trust, err := proof.ParseTrust(chain.ChainID, chain.Trust)
	if err != nil {
		return survey{}, err
	}
	var tips []tip
	for _, url := range chain.Nodes {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return survey{}, err
		}
		if !slices.ContainsFunc(tips, func(t tip) bool { return t.node.Address() == n.Address() }) {
			tips = append(tips, tip{node: n})
		}
	}
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	faults := make([]error, len(tips))
	var asking sync.WaitGroup
	for i := range tips {
		asking.Go(func() {
			if err := tips[i].fetch(ctx, trust); err != nil {
				faults[i] = fmt.Errorf("%s: %w", tips[i].node.URL, err)
			}
		})
	}
	asking.Wait()
	s := survey{asked: len(tips), faults: errors.Join(faults...)}
	if s.tips = slices.DeleteFunc(tips, func(t tip) bool { return t.Header == nil }); len(s.tips) == 0 {
		return s, errors.Join(errors.New("no node proves a header of the chain in client.toml"), s.faults)
	}
	slices.SortStableFunc(s.tips, func(a, b tip) int { return cmp.Compare(b.Height, a.Height) })
	return s, nil
}

func (t *tip) fetch(ctx context.Context, trust proof.Trust) error {
	status, err := t.node.Status(ctx)
	if err != nil {
		return err
	}
	if status.Latest < 1 {
		return errors.New("it has no block yet")
	}
	signed, err := t.node.SignedHeader(ctx, status.Latest)
	if err != nil {
		return err
	}
	header, err := proof.CheckHeader(trust.ChainID, signed)
	if err != nil {
		return err
	}
	if !trust.Has(header.ValidatorsHash) {
		found, err := links.Fetch(ctx, t.node, trust.ChainID)
		if err != nil {
			return err
		}
		if !links.Extend(trust, found).Has(header.ValidatorsHash) {
			return proof.ErrUntrusted
		}
	}
	t.Header, t.signers = header, signed.Signers
	return nil
}
