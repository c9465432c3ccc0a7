package client

import (
	"bytes"
	"context"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/internal/attest/proof"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// keptConfirmations is how many of each node's latest a client keeps.
const keptConfirmations = 32

// confirmations gathers the validators' words on their state. Each signature is
// checked once, for all the commands of its height.
type confirmations struct {
	mu sync.Mutex
	// byNode keeps each node's apart, so that none can push out another's.
	byNode [][]*confirmation
	// changed is closed, and made anew, by each that comes.
	changed chan struct{}
	// quorums has those that prove a height.
	quorums *lru.Cache[int64, []*pb.Confirmation]
}

type confirmation struct {
	*pb.Confirmation
	// power is what it was found to have in set.
	power int64
	set   *pb.Governance
}

func (c *confirmations) init(nodes int) {
	c.byNode, c.changed = make([][]*confirmation, nodes), make(chan struct{})
	c.quorums, _ = lru.New[int64, []*pb.Confirmation](64) // fails only for size 0
}

func (c *confirmations) add(node int, word *pb.Confirmation) {
	const maxBytes = 256
	c.mu.Lock()
	defer c.mu.Unlock()
	kept := c.byNode[node]
	if word.Size() > maxBytes || slices.ContainsFunc(kept, func(k *confirmation) bool { return k.Height == word.Height }) {
		return
	}
	c.byNode[node] = append(kept[max(len(kept)-keptConfirmations+1, 0):], &confirmation{Confirmation: word})
	close(c.changed)
	c.changed = make(chan struct{})
}

// quorum returns confirmations of one state from more than two thirds of a set. If
// there are none yet, it returns the latest sequence that any claims, and what is
// closed when another comes.
func (c *confirmations) quorum(chainID string, height int64, set *pb.Governance) (_ []*pb.Confirmation, sequence uint64, changed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if found, ok := c.quorums.Get(height); ok {
		return found, 0, nil
	}
	var valid []*confirmation
	for _, kept := range c.byNode {
		at := slices.IndexFunc(kept, func(k *confirmation) bool { return k.Height == height })
		if at < 0 {
			continue
		}
		k := kept[at]
		if sequence = max(sequence, k.Sequence); set == nil {
			continue
		}
		if k.set != set {
			k.set, k.power = set, proof.PowerBehind(chainID, k.Confirmation, set)
		}
		if k.power == 0 || slices.ContainsFunc(valid, func(v *confirmation) bool { return bytes.Equal(v.Validator, k.Validator) }) {
			continue
		}
		valid = append(valid, k)
		var agreeing []*pb.Confirmation
		var power int64
		for _, v := range valid {
			if bytes.Equal(v.AppHash, k.AppHash) {
				agreeing, power = append(agreeing, v.Confirmation), power+v.power
			}
		}
		if proof.IsQuorum(power, set) {
			c.quorums.Add(height, agreeing)
			return agreeing, 0, nil
		}
	}
	return nil, sequence, c.changed
}

// confirmed waits until the current validators have confirmed a height.
func (c *Client) confirmed(ctx context.Context, height int64) ([]*pb.Confirmation, error) {
	for {
		set, _ := c.keeper.Known(0)
		quorum, sequence, changed := c.confirmations.quorum(c.trust.ChainID, height, set)
		if quorum != nil {
			return quorum, nil
		}
		newer, asked := c.keeper.Known(sequence)
		if newer != set {
			continue
		}
		select {
		case <-changed:
		case <-asked:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// underHeader waits for the receipt of a fact that an early one has proved.
func (c *Client) underHeader(ctx context.Context, early *Receipt) (*Receipt, error) {
	p, err := c.anyFact(ctx, early.Key)
	if err != nil {
		return nil, err
	}
	return p.receipt, nil
}
