package node

import (
	"context"
	"fmt"
	"net/http"
	"time"

	rpccore "github.com/cometbft/cometbft/rpc/core"

	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/validator/metrics"
	"github.com/fairbind/fairbind/internal/validator/web"
)

// statusDrain is short, since a browser holds idle connections open.
const statusDrain = 200 * time.Millisecond

// serveStatus serves the metrics, the health check and the page. Without an
// engine env is nil, and there are no blocks to make a page from.
func (n *Node) serveStatus(env *rpccore.Environment) error {
	if n.settings.App.StatusAddress == "" {
		return nil
	}
	server, err := httpserve.Listen(context.Background(), httpserve.Options{Address: n.settings.App.StatusAddress, Drain: statusDrain})
	if err != nil {
		return fmt.Errorf("app.status_laddr: %w", err)
	}
	self := metrics.Node{
		Patience:    metrics.Patience(n.settings.Consensus),
		Pool:        func() int { return len(n.app.Unpublished()) },
		StampsAhead: n.app.StampsAhead,
		Faulty:      func() bool { return n.healthy.Err() != nil || n.app.Err() != nil },
		Syncing:     func() bool { return env != nil && env.ConsensusReactor.WaitSync() },
		Disk: func() (uint64, string) {
			space := n.room()
			return space.Free, diskWarning(space)
		},
		Offence: n.offences.latest,
	}
	mux := http.NewServeMux()
	n.monitor.Serve(mux, self)
	if env != nil {
		mux.Handle("GET /", web.New(web.Options{
			ChainID: n.genesis.Doc.ChainID, Moniker: n.settings.Moniker,
			Chain:    web.Chain{Blocks: env.BlockStore, Validators: env.StateStore.LoadValidators, Query: n.app.Query},
			Snapshot: func() metrics.Snapshot { return n.monitor.Snapshot(self) },
		}))
	}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() {
		err := server.Serve(ctx, mux)
		if ctx.Err() == nil {
			// Consensus can do without it, and the failing scrapes raise an alarm.
			n.logger.Error("the status listener has stopped", "err", err)
			err = nil
		}
		served <- err
	}()
	n.onStop(func() error {
		cancel()
		return <-served
	})
	n.statusURL = server.URL
	return nil
}

// StatusURL returns where the node serves its metrics, health and page, or "".
func (n *Node) StatusURL() string { return n.statusURL }
