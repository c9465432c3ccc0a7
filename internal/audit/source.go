package audit

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/rpc"
)

// Choose returns the first node that answers and keeps all blocks.
func Choose(ctx context.Context, urls []string, web *http.Client) (*rpc.Node, error) {
	faults := []error{errors.New("no node can serve the whole chain")}
	for _, url := range urls {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return nil, err
		}
		asking, cancel := context.WithTimeout(ctx, 5*time.Second)
		status, err := n.Status(asking)
		cancel()
		if err == nil && status.Earliest <= 1 {
			return n, nil
		}
		if err == nil {
			err = fmt.Errorf("%s keeps blocks only from height %d", n.URL, status.Earliest)
		}
		faults = append(faults, err)
	}
	return nil, errors.Join(faults...)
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
