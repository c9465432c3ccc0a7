package engine_test

import (
	"bytes"
	"context"
	"strings"
	"sync/atomic"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// watching tells when CometBFT's mempool, the only caller of CheckTx, is given a command.
type watching struct {
	node.App
	tx   []byte
	seen *atomic.Bool
}

func (w watching) CheckTx(ctx context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	if bytes.Equal(req.Tx, w.tx) {
		w.seen.Store(true)
	}
	return w.App.CheckTx(ctx, req)
}

func TestACommandAdmittedAtAKeptPlaceReachesTheMempool(t *testing.T) {
	layout := prepare(t, 1, func(*config.Params) {})
	p := abcitest.NewPolicy("api", abcitest.OneShot("unit", "alice")...)
	reserve, seen := p.Reserve("alice", "unit"), new(atomic.Bool)
	m := start(t, node.Options{Settings: layout.Settings[0], Build: wrapped(func(app node.App) node.App { return watching{app, reserve.Tx, seen} })})
	m.reach(1)
	answer, err := m.rpc.Broadcast(t.Context(), reserve.Tx)
	if must(t, err); !strings.Contains(answer.Log, "keeps") || seen.Load() {
		t.Fatalf("an early command gets %v", answer)
	}
	_, err = m.rpc.Broadcast(t.Context(), p.Publish().Tx)
	must(t, err)
	eventually(t, "the mempool is given the command", seen.Load)
}
