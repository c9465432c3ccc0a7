// Package testnet runs real validators on loopback, in one process. It also
// holds the unfair baseline and the dishonest validators that the demo, the
// tests and the benchmarks use. A production node can be switched to neither.
package testnet

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// Options describe a testnet.
type Options struct {
	Home string
	// Validators is the number of nodes. Zero is what Home holds, or four.
	Validators int
	// BasePort is node 0's first port. Zero picks free ports.
	BasePort int
	// ChainID names a new chain. Empty picks a random name.
	ChainID string
	// Params, if set, edits a new chain's parameters.
	Params func(*config.Params)
	// Settings, if set, edits each node's settings before it starts.
	Settings func(i int, s *config.Settings)
	// Build, if set, chooses each node's application.
	Build func(i int) node.Builder
}

// A Network is a running testnet.
type Network struct {
	*Layout
	nodes   []*node.Node
	logs    []*os.File
	stopped chan struct{}
}

// Start creates or reopens a testnet, and returns once it takes commands.
func Start(ctx context.Context, opts Options) (_ *Network, err error) {
	layout, err := prepareNodes(opts)
	if err != nil {
		return nil, err
	}
	n := &Network{Layout: layout, stopped: make(chan struct{})}
	defer func() {
		if err != nil {
			if fault := n.Stop(); fault != nil {
				err = fault
			}
		}
	}()
	anyStopped := sync.OnceFunc(func() { close(n.stopped) })
	for i, s := range layout.Settings {
		build := node.Builder(node.Fair)
		if opts.Build != nil {
			build = opts.Build(i)
		}
		if opts.Settings != nil {
			opts.Settings(i, s)
		}
		log, err := os.OpenFile(filepath.Join(s.RootDir, "node.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return nil, err
		}
		n.logs = append(n.logs, log)
		started, err := node.Start(node.Options{Settings: s, Log: log, Build: build})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.Moniker, err)
		}
		n.nodes = append(n.nodes, started)
		go func() {
			<-started.Done()
			anyStopped()
		}()
	}
	// Only now is it certain that no other process runs this testnet, on the
	// ports that client.toml has.
	if err := writeClientConfig(opts.Home, n.Client); err != nil {
		return nil, err
	}
	return n, n.awaitReady(ctx)
}

func (n *Network) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	web := rpc.NewHTTPClient()
	defer web.CloseIdleConnections()
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for i, url := range n.Client.Nodes {
		endpoint, err := rpc.NewNode(url, web)
		if err != nil {
			return err
		}
		for {
			// The application must have a block, too, before it answers queries.
			status, err := endpoint.Status(ctx)
			if err == nil && !status.CatchingUp && n.nodes[i].Peers() >= len(n.nodes)-1 {
				if _, err := endpoint.Query(ctx, rpc.Query{Path: rpc.PathHead}); err == nil {
					break
				}
			}
			select {
			case <-ctx.Done():
				return fmt.Errorf("node %d did not become ready, see %s: %w", i, n.logs[i].Name(), ctx.Err())
			case <-n.stopped:
				return errors.New("a node stopped while the testnet was starting")
			case <-tick.C:
			}
		}
	}
	return nil
}

// Page returns the URL of node i's web page, or "" if it serves none.
func (n *Network) Page(i int) string { return n.nodes[i].StatusURL() }

// Done is closed when any node has stopped.
func (n *Network) Done() <-chan struct{} { return n.stopped }

// StopNode shuts one node down, and leaves the rest running.
func (n *Network) StopNode(i int) error { return n.nodes[i].Stop() }

// Stop shuts all nodes down, and returns their faults.
func (n *Network) Stop() error {
	faults := make([]error, len(n.nodes))
	var wg sync.WaitGroup
	for i, running := range n.nodes {
		wg.Go(func() {
			if err := running.Stop(); err != nil {
				faults[i] = fmt.Errorf("node%d: %w", i, err)
			}
		})
	}
	wg.Wait()
	err := errors.Join(faults...)
	for _, log := range n.logs {
		err = errors.Join(err, log.Close())
	}
	n.logs = nil
	return err
}
