// Package node is the life cycle of a validator or full node: it opens a home,
// starts the application and its engine, watches them, and stops them.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/cli/flags"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/validator/engine"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

// A stop gives up after these times, since Badger retries for ever to close a
// store that it cannot write. The files are then as after a kill.
const stopLimit, faultStopLimit = time.Minute, 2 * time.Second

// Options say how to run a node.
type Options struct {
	Settings *config.Settings
	// Log receives the node's log.
	Log   io.Writer
	Build Builder
	// ABCI, if set, is where to serve the application alone, with no CometBFT.
	ABCI string
	// Abort ends Start's wait for a remote signer or for the genesis time.
	Abort <-chan struct{}
}

// A Node is a running validator or full node.
type Node struct {
	settings *config.Settings
	// folders are those that it writes to. The engine changes the settings as it starts.
	folders  []string
	genesis  *config.Genesis
	logger   log.Logger
	app      App
	journal  *groupedJournal
	engine   *engine.Engine
	courier  *engine.Courier
	links    *linkStore
	offences *offences
	monitor  *metrics.Monitor
	ripe     chan []byte
	host     *engine.Host
	// statusURL is empty if app.status_laddr is.
	statusURL string

	// healthy ends with the first fault, which is its cause.
	healthy context.Context
	fail    context.CancelCauseFunc

	// cleanups run in reverse order when the node stops.
	cleanups []func() error
	stopping chan struct{}
	stopOnce sync.Once
	done     chan struct{}
	err      error
}

// Start opens a node's home and joins its network.
func Start(opts Options) (_ *Node, err error) {
	n := &Node{settings: opts.Settings, stopping: make(chan struct{}), done: make(chan struct{})}
	n.healthy, n.fail = context.WithCancelCause(context.Background())
	keys, err := n.setUp(opts)
	if err != nil {
		return nil, engine.SetupError{Err: err}
	}
	defer func() {
		if errors.Is(err, engine.ErrAborted) {
			err = cmp.Or(n.Stop(), err)
		} else if err != nil {
			n.stop(err)
		}
	}()
	if opts.ABCI == "" {
		if err := CheckPorts(n.settings); err != nil {
			return nil, err
		}
	}
	if err := n.watchDisk(); err != nil {
		return nil, err
	}
	if err := n.openApp(keys.Validator.Address(), keys.publishing, opts); err != nil {
		return nil, err
	}
	if opts.ABCI != "" {
		if err := n.serveStatus(nil); err != nil {
			return nil, err
		}
		if err := n.host.ServeABCI(n.app, opts.ABCI); err != nil {
			return nil, err
		}
		go n.stopOnFault(nil)
		return n, nil
	}
	if err := n.awaitGenesis(opts.Abort); err != nil {
		return nil, err
	}
	if err := n.startEngine(keys, opts.Abort); err != nil {
		return nil, err
	}
	return n, nil
}

// startEngine runs CometBFT in this process, and what depends on it.
func (n *Node) startEngine(keys keys, abort <-chan struct{}) (err error) {
	opts := engine.Options{App: n.app, Signer: keys.signer, NodeKey: keys.node, Journal: n.journal, Links: n.links, Courier: n.courier, Accuse: n.offences.note}
	if keys.signer == nil {
		if opts.Signer, err = n.host.AwaitSigner(keys.node, keys.Validator, abort); err != nil {
			return err
		}
	}
	if n.engine, err = engine.New(n.host, opts); err != nil {
		return err
	}
	if err := n.links.follow(n.engine.Env()); err != nil {
		return err
	}
	if err := n.engine.Start(); err != nil {
		return err
	}
	if err := n.serveStatus(n.engine.Env()); err != nil {
		return err
	}
	n.supervise()
	return nil
}

// setUp reads and checks all that the operator provides, and opens nothing.
func (n *Node) setUp(opts Options) (_ keys, err error) {
	if n.genesis, err = config.LoadGenesis(n.settings.GenesisFile()); errors.Is(err, fs.ErrNotExist) {
		return keys{}, fmt.Errorf(`%w; "fairbind join" puts it there`, err)
	} else if err != nil {
		return keys{}, err
	}
	if err := n.settings.Validate(n.genesis); err != nil {
		return keys{}, fmt.Errorf("%s, or what overrides it: %w", config.SettingsFile(n.settings.RootDir), err)
	}
	if opts.ABCI != "" && n.settings.ABCI != "socket" {
		return keys{}, fmt.Errorf(`the setting abci is %q, and the application is served only as "socket"`, n.settings.ABCI)
	}
	if n.logger, err = newLogger(n.settings, opts.Log); err != nil {
		return keys{}, err
	}
	n.host = &engine.Host{Settings: n.settings, Genesis: n.genesis.Doc, Healthy: n.healthy, Fail: n.fail, Stopping: n.stopping, OnStop: n.onStop}
	n.logger = n.host.Watch(n.logger)
	n.host.Logger = n.logger
	return loadKeys(n.settings)
}

// appLog is for what an operator should see at the default log level.
func (n *Node) appLog() log.Logger { return n.host.AppLog() }

// awaitGenesis sleeps as CometBFT would, but can be interrupted.
func (n *Node) awaitGenesis(abort <-chan struct{}) error {
	at := n.genesis.Doc.GenesisTime
	if time.Until(at) <= 0 {
		return nil
	}
	n.appLog().Info("waiting for the genesis time", "time", at.Format(time.RFC3339))
	select {
	case <-abort:
		return engine.ErrAborted
	case <-time.After(time.Until(at)):
		return nil
	}
}

func newLogger(s *config.Settings, out io.Writer) (log.Logger, error) {
	logger := log.NewTMLogger(log.NewSyncWriter(out))
	if s.LogFormat == cmtconfig.LogFormatJSON {
		logger = log.NewTMJSONLogger(log.NewSyncWriter(out))
	}
	logger, err := flags.ParseLogLevel(s.LogLevel, logger, cmtconfig.DefaultLogLevel)
	if err != nil {
		return nil, fmt.Errorf("log_level: %w", err)
	}
	return logger, nil
}

// CheckPorts names a port that is taken, before anything is opened.
func CheckPorts(s *config.Settings) error {
	for _, l := range [][2]string{{"p2p.laddr", s.P2P.ListenAddress}, {"rpc.laddr", s.RPC.ListenAddress}, {"app.status_laddr", "tcp://" + s.App.StatusAddress}} {
		address, ok := strings.CutPrefix(l[1], "tcp://")
		if !ok || address == "" || strings.Contains(address, ",") {
			continue
		}
		listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
		if errors.Is(err, syscall.EADDRINUSE) {
			return fmt.Errorf("%w: %s, the %s of %s", engine.ErrPortInUse, address, l[0], s.Moniker)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", l[0], err)
		}
		defer listener.Close()
	}
	return nil
}

// supervise stops the node when the application, consensus or a write fails. Left
// alone, CometBFT would keep serving RPC from a chain that has halted.
func (n *Node) supervise() {
	env := n.engine.Env()
	halted := make(chan struct{})
	go func() {
		if n.await(func() bool { return !env.MempoolReactor.WaitSync() }) {
			for _, tx := range n.app.Unpublished() {
				// A refusal here leaves the command in the pool, in its place.
				_ = env.Mempool.CheckTx(tx, nil, mempool.TxInfo{})
			}
			n.backfillLinks()
			n.engine.WaitHalted()
			close(halted)
		}
	}()
	go n.spreadRipe(env.Mempool)
	go n.stopOnFault(halted)
}

func (n *Node) stopOnFault(halted <-chan struct{}) {
	select {
	case <-n.stopping:
	case <-n.app.Failed():
		n.stop(n.app.Err())
	case <-n.healthy.Done():
		n.stop(context.Cause(n.healthy))
	case <-halted:
		n.stop(cmp.Or(n.app.Err(), context.Cause(n.healthy), errors.New("consensus has halted; the log has the cause")))
	}
}

// await reports whether the condition came true before the node stopped.
func (n *Node) await(condition func() bool) bool {
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for !condition() {
		select {
		case <-n.stopping:
			return false
		case <-tick.C:
		}
	}
	return true
}

func (n *Node) onStop(cleanup func() error) { n.cleanups = append(n.cleanups, cleanup) }

func (n *Node) stop(cause error) {
	n.stopOnce.Do(func() {
		close(n.stopping)
		cleaned := make(chan error, 1)
		go func() {
			var first error
			for _, cleanup := range slices.Backward(n.cleanups) {
				first = cmp.Or(first, cleanup())
			}
			cleaned <- first
		}()
		limit := stopLimit
		if cause != nil {
			limit = faultStopLimit
		}
		select {
		case err := <-cleaned:
			n.err = cmp.Or(cause, err)
		case <-time.After(limit):
			if cause == nil {
				var stacks strings.Builder
				_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1) // a Builder takes everything
				n.logger.Error("the node does not stop", "goroutines", stacks.String())
			}
			n.err = cmp.Or(cause, fmt.Errorf("the node did not close its files within %s; check the disk", limit))
		}
		close(n.done)
	})
}

// Stop shuts the node down, and returns the fault that stopped it first, if
// one did.
func (n *Node) Stop() error {
	n.stop(nil)
	return n.err
}

// Done is closed once the node has stopped, by Stop or by a fault.
func (n *Node) Done() <-chan struct{} { return n.done }

// Peers returns how many other nodes this one is connected to.
func (n *Node) Peers() int { return n.engine.Peers() }
