package bench

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/abci/example/kvstore"
	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// A system is what the four validators run.
type system string

const (
	fair     system = "fairbind"
	baseline system = "baseline"
	attacked system = "attack"
	kvStore  system = "kvstore"
	// These are Fairbind with every link farLink long, with one validator that stalls,
	// and with more validators.
	far, stalled   system = "far", "stalling"
	seven, sixteen system = "validators_7", "validators_16"
)

const (
	farLink = 50 * time.Millisecond
	// stallFor is just inside CometBFT's timeout for a proposal.
	stallFor = 2800 * time.Millisecond
)

var sizes = map[system]int{seven: 7, sixteen: 16}

type network struct {
	*testnet.Network
	home    string
	web     *http.Client
	nodes   []*rpc.Node
	tally   *tally
	closers []func() error
	// agent is how a client reaches the nodes.
	agent client.Config
}

func start(ctx context.Context, s system, w *workload) (_ *network, err error) {
	// Each run starts without the garbage of the last.
	runtime.GC()
	n := &network{web: newWebClient(), tally: newTally()}
	if n.home, err = os.MkdirTemp("", "fairbind-bench-"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, n.remove())
		}
	}()
	opts := testnet.Options{Home: n.home, Validators: sizes[s], ChainID: chainID, Build: func(i int) node.Builder { return n.builder(s, i) }}
	var faults []error
	lengthen := func(addresses []string) []string { return addresses }
	if s == far {
		links := testnet.NewDelays(farLink)
		n.closers = append(n.closers, links.Close)
		lengthen = func(addresses []string) (longer []string) {
			for _, a := range addresses {
				a, err := links.Through(a)
				longer, faults = append(longer, a), append(faults, err)
			}
			return longer
		}
		opts.Settings = func(_ int, s *config.Settings) {
			s.P2P.PersistentPeers = strings.Join(lengthen(address.List(s.P2P.PersistentPeers)), ",")
		}
	}
	if n.Network, err = testnet.Start(ctx, opts); err != nil {
		return nil, err
	}
	n.agent = n.Client
	n.agent.Nodes, n.agent.Early = lengthen(n.Client.Nodes), true
	if err := errors.Join(faults...); err != nil {
		return nil, err
	}
	for _, url := range n.Client.Nodes {
		endpoint, err := rpc.NewNode(url, n.web)
		if err != nil {
			return nil, err
		}
		n.nodes = append(n.nodes, endpoint)
	}
	for _, tx := range w.publish {
		if s == kvStore {
			break
		}
		n.tally.send([][]byte{tx})
		if answer, err := n.nodes[0].Broadcast(ctx, tx); answer.Code != 0 || err != nil {
			return nil, errors.Join(err, fmt.Errorf("publishing a policy gave code %d", answer.Code))
		}
	}
	if s != kvStore {
		if _, err := n.finish(ctx, time.Now(), 0); err != nil {
			return nil, err
		}
	}
	if err := n.tally.awaitIdle(ctx); err != nil {
		return nil, err
	}
	return n, nil
}

func (n *network) builder(s system, i int) node.Builder {
	build := node.Builder(node.Fair)
	switch {
	case s == baseline:
		build = testnet.Unfair
	case s == kvStore:
		build = func(abci.Options) (node.App, error) {
			db, err := dbm.NewGoLevelDB("kvstore", filepath.Join(testnet.NodeHome(n.home, i), "data"))
			if err != nil {
				return nil, err
			}
			n.closers = append(n.closers, db.Close)
			return plainApp{kvstore.NewApplication(db)}, nil
		}
	case s == stalled && i == 3:
		build = testnet.Cheats{Stall: stallFor}.Wrap(build)
	case s == attacked && i == 3:
		build = testnet.Cheats{Censor: func([]byte) bool { return true }, Lie: true, Hold: true}.Wrap(build)
	}
	if i > 0 {
		return build
	}
	return func(opts abci.Options) (node.App, error) {
		app, err := build(opts)
		return &watched{App: app, tally: n.tally}, err
	}
}

func (n *network) stop() error {
	n.web.CloseIdleConnections()
	var faults []error
	if n.Network != nil {
		faults = append(faults, n.Stop())
	}
	for _, closeDB := range n.closers {
		faults = append(faults, closeDB())
	}
	n.Network, n.closers = nil, nil
	return errors.Join(faults...)
}

func (n *network) remove() error { return errors.Join(n.stop(), os.RemoveAll(n.home)) }

// storedBytes is the size of a stopped node's data, without the consensus WAL
// and the journal, which do not grow with the chain.
func (n *network) storedBytes() (total int64, err error) {
	err = filepath.WalkDir(filepath.Join(testnet.NodeHome(n.home, 0), "data"), func(_ string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "cs.wal":
			return fs.SkipDir
		case entry.IsDir() || entry.Name() == "journal" || entry.Name() == "DISCARD":
			return nil
		}
		info, err := entry.Info()
		if err == nil {
			total += info.Size()
		}
		return err
	})
	return total, err
}

// plainApp is CometBFT's example application, as a node wants it.
type plainApp struct{ *kvstore.Application }

func (plainApp) Unpublished() [][]byte   { return nil }
func (plainApp) DropStale() bool         { return false }
func (plainApp) Failed() <-chan struct{} { return nil }
func (plainApp) Err() error              { return nil }

func (plainApp) StampsAhead() time.Duration { return 0 }

func (plainApp) Arrive([]byte, time.Time, abci.Source) abci.Arrival { return unchecked{} }

// unchecked leaves the whole check to CheckTx.
type unchecked struct{}

func (unchecked) Check() *abcitypes.ResponseCheckTx { return new(abcitypes.ResponseCheckTx) }
func (unchecked) Abandon()                          {}

func (p plainApp) Probe(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return p.CheckTx(ctx, req)
}
