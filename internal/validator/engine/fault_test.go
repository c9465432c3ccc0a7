package engine_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// These tests have the real engine meet each fault that a node knows only by the
// text of a log line, or by a stack frame. A failed write to the WAL is in tests/.

// leader starts the one validator of a chain, and returns the settings of a node that follows it.
func leader(t *testing.T) (*member, *config.Settings) {
	t.Helper()
	first, follower := prepare(t, 1, nil).Settings[0], prepare(t, 1, nil).Settings[0]
	first.App.SnapshotInterval, first.Consensus.CreateEmptyBlocksInterval = time.Second, 100*time.Millisecond
	genesis, err := os.ReadFile(first.GenesisFile())
	must(t, err)
	must(t, os.WriteFile(follower.GenesisFile(), genesis, 0o600))
	n := start(t, node.Options{Settings: first})
	n.reach(5)
	follower.P2P.PersistentPeers, err = n.rpc.Peer(t.Context())
	must(t, err)
	return n, follower
}

// diesOf wants the node to stop by itself, and to name the cause.
func (m *member) diesOf(cause string) {
	m.t.Helper()
	select {
	case <-m.Done():
	case <-time.After(patience):
		m.t.Fatal("the node goes on")
	}
	if err := m.Stop(); err == nil || !strings.Contains(err.Error(), cause) {
		m.t.Errorf("the node stopped with %v, want %q", err, cause)
	}
}

// unwilling takes neither blocks nor snapshots.
type unwilling struct{ node.App }

func (unwilling) FinalizeBlock(context.Context, *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	return nil, errors.New("no block is welcome")
}

func (unwilling) OfferSnapshot(context.Context, *abcitypes.RequestOfferSnapshot) (*abcitypes.ResponseOfferSnapshot, error) {
	return &abcitypes.ResponseOfferSnapshot{Result: abcitypes.ResponseOfferSnapshot_ABORT}, nil
}

var buildUnwilling = wrapped(func(a node.App) node.App { return unwilling{a} })

// Block sync would answer the fault with a panic, which would end this process.
func TestAFaultInBlockSyncStopsTheNode(t *testing.T) {
	t.Parallel()
	_, follower := leader(t)
	start(t, node.Options{Settings: follower, Build: buildUnwilling}).diesOf("no block is welcome")
}

func TestAFailedStateSyncStopsTheNode(t *testing.T) {
	t.Parallel()
	n, follower := leader(t)
	trusted, err := n.rpc.Commit(t.Context(), 2)
	must(t, err)
	s := follower.StateSync
	s.Enable, s.RPCServers, s.TrustHeight, s.TrustHash, s.DiscoveryTime = true, []string{n.url, n.url}, 2, trusted.Hash().String(), 5*time.Second
	start(t, node.Options{Settings: follower, Build: buildUnwilling}).diesOf("state sync failed")
}

// The node's own tests want the log of a lone validator to have no error at all.
func TestACleanStopAfterBlockSyncLogsNoError(t *testing.T) {
	t.Parallel()
	_, follower := leader(t)
	n := start(t, node.Options{Settings: follower})
	n.reach(5)
	must(t, n.Stop())
	if strings.Contains(n.logged(), "module=blocksync") {
		t.Error("block sync logs an error")
	}
}

// fragile panics at any query.
type fragile struct{ node.App }

func (fragile) Query(context.Context, *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	panic("a bug in Query")
}

func TestAPanicBehindTheABCISocketStopsTheNode(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "abci") // the path of a socket must be short
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	address := "unix://" + filepath.Join(dir, "socket")
	n := start(t, node.Options{Settings: prepare(t, 1, nil).Settings[0], ABCI: address, Build: wrapped(func(a node.App) node.App { return fragile{a} })})
	engine := abcicli.NewSocketClient(address, true)
	must(t, engine.Start())
	// The client stops itself when the connection is lost.
	if _, err := engine.Query(t.Context(), new(abcitypes.RequestQuery)); err == nil {
		t.Error("the call has an answer")
	}
	n.diesOf("a bug in Query")
}
