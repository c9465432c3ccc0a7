package audit

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// nodePatience is how long a node has to state its height, and to catch up.
const nodePatience = 5 * time.Second

// A Survey is what each node said of itself before an audit began. The chain
// grows, so heights from any later time would make an honest source look short.
type Survey []claim

type claim struct {
	node *rpc.Node
	rpc.Status
	err error
}

// TakeSurvey asks all nodes at once.
func TakeSurvey(ctx context.Context, urls []string, web *http.Client) (Survey, error) {
	var s Survey
	for _, url := range urls {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(s, func(c claim) bool { return c.node.Address() == n.Address() }) {
			s = append(s, claim{node: n})
		}
	}
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	var asking sync.WaitGroup
	for i := range s {
		asking.Go(func() { s[i].Status, s[i].err = s[i].node.Status(ctx) })
	}
	asking.Wait()
	return s, nil
}

// Choose returns the first node that keeps all blocks and is not behind the
// others, or else the first that keeps all blocks.
func (s Survey) Choose() (*rpc.Node, error) {
	var behind *rpc.Node
	faults := []error{errors.New("no node can serve the whole chain")}
	for _, c := range s {
		switch {
		case c.err != nil:
			faults = append(faults, fmt.Errorf("%s: %w", c.node.URL, c.err))
		case c.Earliest > 1:
			faults = append(faults, fmt.Errorf("%s keeps blocks only from height %d", c.node.URL, c.Earliest))
		case c.Latest >= max(s.Bounds(c.node).Least, 1):
			return c.node, nil
		case behind == nil:
			behind = c.node
		}
	}
	if behind != nil {
		return behind, nil
	}
	return nil, errors.Join(faults...)
}

// Bounds are what other nodes say of the chain's height. The zero value leaves
// that to the source.
type Bounds struct {
	// Nodes counts those that answered.
	Nodes int
	// Least is a height that more of them have reached than may be lying, and
	// Most the highest that any claims.
	Least, Most int64
	// Patience is how long the source has to reach Least.
	Patience time.Duration
}

// Bounds are zero unless at least two other nodes answered, and more than a
// third of all.
func (s Survey) Bounds(source *rpc.Node) Bounds {
	var heights []int64
	for _, c := range s {
		if c.err == nil && c.Latest > 0 && c.node.Address() != source.Address() {
			heights = append(heights, c.Latest)
		}
	}
	enough := max(2, len(s)/3+1)
	if len(heights) < enough {
		return Bounds{}
	}
	slices.Sort(heights)
	return Bounds{Nodes: len(heights), Least: heights[len(heights)-enough], Most: heights[len(heights)-1], Patience: nodePatience}
}

// end returns the height at which to stop.
func (b Bounds) end(ctx context.Context, source Source) (int64, error) {
	for start := time.Now(); ; {
		status, err := source.Status(ctx)
		switch {
		case err != nil:
			return 0, err
		case status.Earliest > 1:
			return 0, fmt.Errorf("the node keeps blocks only from height %d: an audit needs one that keeps them all", status.Earliest)
		case status.Latest < 1 && b.Nodes == 0:
			return 0, errors.New("the node says that it has no blocks, so there is nothing to audit")
		case b.Nodes == 0:
			return status.Latest, nil
		case status.Latest >= b.Least:
			return min(status.Latest, b.Most), nil
		case time.Since(start) >= b.Patience:
			return 0, fmt.Errorf("the node stops at height %d, and other nodes had reached %d: audit another", status.Latest, b.Least)
		}
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// FetchGenesis takes a node's genesis if it has the given id and a trusted
// validator set. Those validators vouch for the rest of it, by signing its app
// hash in the first header.
func FetchGenesis(ctx context.Context, n *rpc.Node, chainID string, trust []string) (*config.Genesis, error) {
	data, err := n.Genesis(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", n.URL, err)
	}
	genesis, err := config.ParseGenesis(data)
	if err != nil {
		return nil, fmt.Errorf("the genesis of %s: %w", n.URL, err)
	}
	trusted := slices.ContainsFunc(trust, func(text string) bool {
		set, err := client.ParseID(text)
		return err == nil && set == client.ID(genesis.Doc.ValidatorHash())
	})
	if genesis.Doc.ChainID != chainID || !trusted {
		return nil, fmt.Errorf("the genesis of %s is not of chain %q with a trusted validator set: name a genesis file instead", n.URL, chainID)
	}
	return genesis, nil
}
