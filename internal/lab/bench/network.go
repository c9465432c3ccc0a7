package bench

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/abci/example/kvstore"
	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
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
)

type network struct {
	*testnet.Network
	home    string
	web     *http.Client
	nodes   []*rpc.Node
	tally   *tally
	closers []func() error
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
	if n.Network, err = testnet.Start(ctx, testnet.Options{Home: n.home, ChainID: chainID, Build: func(i int) node.Builder { return n.builder(s, i) }}); err != nil {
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
		if code, err := n.nodes[0].BroadcastCommit(ctx, tx); code != 0 || err != nil {
			return nil, errors.Join(err, fmt.Errorf("publishing a policy gave code %d", code))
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

func (plainApp) Arrive([]byte, time.Time) abci.Arrival { return unchecked{} }

// unchecked leaves the whole check to CheckTx.
type unchecked struct{}

func (unchecked) Check() *abcitypes.ResponseCheckTx { return new(abcitypes.ResponseCheckTx) }
func (unchecked) Abandon()                          {}

func (p plainApp) Probe(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	return p.CheckTx(ctx, req)
}

// watched tells the tally what one node has committed. Polling would add load
// of its own.
type watched struct {
	node.App
	tally   *tally
	txs     [][]byte
	results []*abcitypes.ExecTxResult
}

func (w *watched) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	res, err := w.App.FinalizeBlock(ctx, req)
	w.txs, w.results = req.Txs, res.GetTxResults()
	return res, err
}

func (w *watched) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	res, err := w.App.Commit(ctx, req)
	if err == nil {
		w.tally.commit(w.txs, w.results)
	}
	return res, err
}

// A tally follows commands from their first broadcast to their commit.
type tally struct {
	mu sync.Mutex
	// sent is by a hash of the command, which is cheaper to keep than its bytes.
	sent             map[uint64]time.Time
	seed             maphash.Seed
	latencies        []time.Duration
	refusals, blocks int
	commits          []commit
	last             time.Time
	// block is closed, and made anew, by each commit.
	block chan struct{}
	// empty says that the last block was.
	empty bool
}

// A commit is a moment, and how many verdicts there had been by then.
type commit struct {
	at       time.Time
	verdicts int
}

func newTally() *tally {
	return &tally{sent: map[uint64]time.Time{}, seed: maphash.MakeSeed(), block: make(chan struct{})}
}

func (t *tally) send(txs [][]byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for _, tx := range txs {
		t.sent[maphash.Bytes(t.seed, tx)] = now
	}
}

func (t *tally) forget(txs [][]byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tx := range txs {
		delete(t.sent, maphash.Bytes(t.seed, tx))
	}
}

func (t *tally) commit(txs [][]byte, results []*abcitypes.ExecTxResult) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if len(t.sent) > 0 {
		t.blocks++
	}
	for i, tx := range txs {
		key := maphash.Bytes(t.seed, tx)
		if at, ok := t.sent[key]; ok {
			delete(t.sent, key)
			t.latencies, t.last = append(t.latencies, now.Sub(at)), now
			if results[i].Code != 0 {
				t.refusals++
			}
		}
	}
	if t.last.Equal(now) {
		t.commits = append(t.commits, commit{now, len(t.latencies)})
	}
	close(t.block)
	t.block, t.empty = make(chan struct{}), len(txs) == 0
}

// pending returns how many commands have no verdict, and the next commit.
func (t *tally) pending() (int, <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.sent), t.block
}

// await returns once at most limit commands are pending.
func (t *tally) await(ctx context.Context, limit int) error {
	for {
		pending, block := t.pending()
		if pending <= limit {
			return nil
		}
		select {
		case <-block:
		case <-ctx.Done():
			return fmt.Errorf("%d commands got no verdict: %w", pending, ctx.Err())
		}
	}
}

// awaitIdle returns once the chain has stopped making blocks. One with
// transactions always has another after it, however slow the machine.
func (t *tally) awaitIdle(ctx context.Context) error {
	for {
		t.mu.Lock()
		block, empty := t.block, t.empty
		t.mu.Unlock()
		var calm <-chan time.Time
		if empty {
			calm = time.After(100 * time.Millisecond)
		}
		select {
		case <-block:
		case <-calm:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
