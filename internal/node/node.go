// Package node runs the application inside a real CometBFT node.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/cli/flags"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	cmtnode "github.com/cometbft/cometbft/node"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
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
}

// A Node is a running validator or full node.
type Node struct {
	settings *config.Settings
	genesis  *config.Genesis
	logger   log.Logger
	app      App
	engine   *cmtnode.Node
	links    *linkStore
	// recheck is the operator's own mempool.recheck.
	recheck bool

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
	n := &Node{settings: opts.Settings, recheck: opts.Settings.Mempool.Recheck, stopping: make(chan struct{}), done: make(chan struct{})}
	n.healthy, n.fail = context.WithCancelCause(context.Background())
	defer func() {
		if err != nil {
			n.stop(err)
		}
	}()
	if n.genesis, err = config.LoadGenesis(n.settings.GenesisFile()); err != nil {
		return nil, err
	}
	if err := n.settings.Validate(n.genesis); err != nil {
		return nil, fmt.Errorf("%s: %w", config.SettingsFile(n.settings.RootDir), err)
	}
	if n.logger, err = newLogger(n.settings, opts.Log); err != nil {
		return nil, err
	}
	n.logger = watchedLog{n.logger, n}
	if err := CheckPorts(n.settings); err != nil {
		return nil, err
	}
	signer, nodeKey, err := loadKeys(n.settings)
	if err != nil {
		return nil, err
	}
	if err := n.openApp(signer.GetAddress(), []crypto.PrivKey{signer.Key.PrivKey}, opts.Build); err != nil {
		return nil, err
	}
	engine := &n.settings.Config
	if cut, err := mendWAL(engine.Consensus.WalFile()); err != nil {
		return nil, err
	} else if cut > 0 {
		n.logger.Error("cut an unfinished end off the consensus WAL", "bytes", cut)
	}
	genesis := func() (*cmttypes.GenesisDoc, error) { return n.genesis.Doc, nil }
	n.engine, err = cmtnode.NewNode(engine, watchedSigner{signer, n}, nodeKey, clientCreator{n}, genesis, n.openEngineDB,
		cmtnode.DefaultMetricsProvider(engine.Instrumentation), n.logger)
	if err != nil {
		return nil, err
	}
	n.onStop(n.engine.ProxyApp().Stop)
	env, err := n.engine.ConfigureRPC()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(n.repairIndex(env), n.links.follow(env)); err != nil {
		return nil, err
	}
	if err := n.startEngine(); err != nil {
		return nil, err
	}
	n.onStop(func() error { return n.stopEngine(env) })
	if err := n.serveRPC(env); err != nil {
		return nil, err
	}
	n.keepPeers()
	return n, n.supervise(env)
}

// stopEngine ends block sync first. CometBFT stops its reactors in any order,
// so block sync could start consensus after consensus was told to stop.
func (n *Node) stopEngine(env *rpccore.Environment) error {
	var err error
	if blockSync, ok := n.engine.Switch().Reactor("BLOCKSYNC"); ok && !consensusRuns(env) {
		err = blockSync.Stop()
	}
	return errors.Join(err, n.engine.Stop())
}

func consensusRuns(env *rpccore.Environment) bool {
	state, ok := env.ConsensusState.(*consensus.State)
	return ok && state.IsRunning()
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

// ErrPortInUse means that another process listens on one of a node's ports.
var ErrPortInUse = errors.New("port already in use")

// CheckPorts names a port that is taken, before anything is opened.
func CheckPorts(s *config.Settings) error {
	for _, l := range [][2]string{{"p2p.laddr", s.P2P.ListenAddress}, {"rpc.laddr", s.RPC.ListenAddress}} {
		address, ok := strings.CutPrefix(l[1], "tcp://")
		if !ok || strings.Contains(address, ",") {
			continue
		}
		listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
		if errors.Is(err, syscall.EADDRINUSE) {
			return fmt.Errorf("%w: %s, the %s of %s", ErrPortInUse, address, l[0], s.Moniker)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", l[0], err)
		}
		defer listener.Close()
	}
	return nil
}

// openEngineDB keeps hold of each database, as CometBFT leaves some open.
func (n *Node) openEngineDB(ctx *cmtconfig.DBContext) (dbm.DB, error) {
	db, err := cmtconfig.DefaultDBProvider(ctx)
	if err != nil {
		return nil, err
	}
	guarded := &engineDB{DB: watchedDB{db, n, ctx.ID}}
	n.onStop(guarded.close)
	return guarded, nil
}

// supervise stops the node when the application, consensus or a write fails. Left
// alone, CometBFT would keep serving RPC from a chain that has halted.
func (n *Node) supervise(env *rpccore.Environment) error {
	state, ok := env.ConsensusState.(*consensus.State)
	if !ok {
		return errors.New("cannot watch CometBFT's consensus")
	}
	halted := make(chan struct{})
	go func() {
		if n.await(func() bool { return !env.MempoolReactor.WaitSync() }) {
			for _, tx := range n.app.Unpublished() {
				// A refusal here leaves the command in the pool, in its place.
				_ = n.engine.Mempool().CheckTx(tx, nil, mempool.TxInfo{})
			}
			n.backfillLinks()
			state.Wait()
			close(halted)
		}
	}()
	go func() {
		select {
		case <-n.stopping:
		case <-n.app.Failed():
			n.stop(n.app.Err())
		case <-n.healthy.Done():
			n.stop(context.Cause(n.healthy))
		case <-halted:
			n.stop(cmp.Or(n.app.Err(), context.Cause(n.healthy), errors.New("consensus has halted; the log has the cause")))
		}
	}()
	return nil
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
func (n *Node) Peers() int { return n.engine.Switch().Peers().Size() }
