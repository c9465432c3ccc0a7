package explain

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/links"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// nodeTimeout is how long one node may take over a block.
const nodeTimeout = 10 * time.Second

// Remote explains a command from nodes that it does not trust: every block is
// checked against a trusted validator set. The error is client.ErrNotFound if
// the command has no verdict.
func Remote(ctx context.Context, config client.Config, id client.ID) (*Race, error) {
	chain, err := client.New(config)
	if err != nil {
		return nil, err
	}
	defer chain.Close()
	source := new(verified)
	if source.trust, err = proof.ParseTrust(config.ChainID, config.Trust); err != nil {
		return nil, err
	}
	web := rpc.NewHTTPClient()
	defer web.CloseIdleConnections()
	for _, url := range slices.Concat(config.SendTo, config.Nodes) {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return nil, err
		}
		source.nodes = append(source.nodes, n)
	}
	return Explain(ctx, source, func(ctx context.Context, key string) (*pb.Fact, error) {
		f, _, err := chain.Fact(ctx, key)
		return f, err
	}, id)
}

type verified struct {
	trust proof.Trust
	// nodes starts with the last one that answered well.
	nodes []*rpc.Node
}

func (v *verified) Block(ctx context.Context, height int64) (*cmttypes.Block, []*cmttypes.Validator, error) {
	var faults []error
	for i, n := range v.nodes {
		b, validators, err := v.from(ctx, n, height)
		if err == nil {
			v.nodes[0], v.nodes[i] = n, v.nodes[0]
			return b, validators, nil
		}
		faults = append(faults, fmt.Errorf("%s: %w", n.URL, err))
	}
	if slices.ContainsFunc(faults, func(err error) bool { return errors.Is(err, rpc.ErrPruned) }) {
		faults = slices.Insert(faults, 0, errors.New("it has been pruned: the verdict can still be proved, but its reasons need a node with a larger app.retain_blocks"))
	}
	return nil, nil, errors.Join(faults...)
}

func (v *verified) from(ctx context.Context, n *rpc.Node, height int64) (*cmttypes.Block, []*cmttypes.Validator, error) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	signed, err := n.SignedHeader(ctx, height)
	if err != nil {
		return nil, nil, err
	}
	header, err := proof.CheckHeader(v.trust.ChainID, signed)
	if err != nil {
		return nil, nil, err
	}
	// The blocks around one command may have several validator sets.
	if !v.trust.Has(header.ValidatorsHash) {
		found, err := links.Fetch(ctx, n, v.trust.ChainID)
		if v.trust = links.Extend(v.trust, found); !v.trust.Has(header.ValidatorsHash) {
			return nil, nil, errors.Join(proof.ErrUntrusted, err)
		}
	}
	b, err := n.Block(ctx, height)
	if err != nil {
		return nil, nil, err
	}
	if b.ValidateBasic() != nil || !bytes.Equal(b.Hash(), header.Hash()) {
		return nil, nil, errors.New("it serves a block that its validators did not sign")
	}
	var validators []*cmttypes.Validator
	for _, signer := range signed.Signers {
		validators = append(validators, cmttypes.NewValidator(ed25519.PubKey(signer.PublicKey), signer.Power))
	}
	return b, validators, nil
}
