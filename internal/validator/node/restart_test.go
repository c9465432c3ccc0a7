package node_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// abstaining keeps whatever is published waiting, and says when something is.
type abstaining struct {
	node.App
	published chan<- struct{}
}

func (a abstaining) ExtendVote(_ context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	// A second envelope has the reports on what the first published.
	if envelope, _ := testnet.SplitBlock(req.Txs); len(envelope.GetReports()) > 0 {
		select {
		case a.published <- struct{}{}:
		default:
		}
	}
	return new(abcitypes.ResponseExtendVote), nil
}

func TestAWaitingCommandIsReadBackFromItsBlock(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	opts, published := testnet.Options{Home: t.TempDir(), Validators: 1, ChainID: abcitest.ChainID}, make(chan struct{}, 1)
	stalled := opts
	stalled.Build = func(int) node.Builder {
		return func(opts abci.Options) (node.App, error) {
			opts.Courier = nil // a late report would decide the command
			app, err := node.Fair(opts)
			return abstaining{app, published}, err
		}
	}
	network, err := testnet.Start(t.Context(), stalled)
	must(err)
	command := abcitest.NewPolicy("p", abcitest.OneShot("r", "alice")...).Publish()
	submit := func(ctx context.Context) (client.Result, error) {
		network.Client.Timeout = time.Minute
		c, err := client.New(network.Client)
		if err != nil {
			return client.Result{}, err
		}
		return c.Submit(ctx, command.Tx)
	}
	sending, cancel := context.WithCancel(t.Context())
	go func() {
		select {
		case <-published:
		case <-sending.Done():
		}
		cancel()
	}()
	_, err = submit(sending)
	must(err)
	must(network.Stop())
	home := testnet.NodeHome(opts.Home, 0)
	if log, err := os.ReadFile(filepath.Join(home, "node.log")); err != nil || strings.Contains("\n"+string(log), "\nE[") {
		t.Errorf("a clean run logged %s, %v", log, err)
	}

	blocks := filepath.Join(home, "data", "blockstore.db")
	must(os.Rename(blocks, blocks+".away"))
	if _, err := testnet.Start(t.Context(), opts); err == nil || !strings.Contains(err.Error(), "reading the waiting list from block") {
		t.Fatalf("without its blocks: %v", err)
	}
	must(os.RemoveAll(blocks))
	must(os.Rename(blocks+".away", blocks))

	must(os.Remove(filepath.Join(home, "data", "fairbind", "journal")))
	network, err = testnet.Start(t.Context(), opts)
	must(err)
	defer func() { must(network.Stop()) }()
	if result, err := submit(t.Context()); err != nil || result.Outcome != authz.Published {
		t.Errorf("got %+v, %v", result, err)
	}
}
