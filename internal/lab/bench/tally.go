package bench

import (
	"context"
	"fmt"
	"hash/maphash"
	"sync"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/validator/node"
)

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
	// executed and published count the commands in all blocks, and their envelopes.
	executed, published int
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
	if len(txs) > 0 {
		const publishedField = 2
		published, _ := wire.Count(txs[0], publishedField) // only an envelope's count is used
		t.executed, t.published = t.executed+len(txs)-1, t.published+published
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

// directShare returns the part of the commands since its last call that executed
// without being published.
func (t *tally) directShare() float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	share := 1 - float64(t.published)/float64(max(t.executed, 1))
	t.executed, t.published = 0, 0
	return share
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
