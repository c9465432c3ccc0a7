package engine_test

import (
	"bytes"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// patience bounds every wait. It is long, as only a failing test uses it up.
const patience = 90 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// prepare makes the homes of a chain, and starts no node.
func prepare(t *testing.T, validators int, params func(*config.Params)) *testnet.Layout {
	t.Helper()
	layout, err := testnet.Prepare(testnet.Options{Home: t.TempDir(), Validators: validators, ChainID: abcitest.ChainID, Params: params})
	must(t, err)
	return layout
}

// wrapped builds the real application inside another.
func wrapped(wrap func(node.App) node.App) node.Builder {
	return func(opts abci.Options) (node.App, error) {
		app, err := node.Fair(opts)
		return wrap(app), err
	}
}

// A member is a node in this process, with its log and a client of its RPC.
type member struct {
	*node.Node
	rpc *rpc.Node
	url string
	t   *testing.T

	mu  sync.Mutex
	log bytes.Buffer
}

func start(t *testing.T, opts node.Options) *member {
	t.Helper()
	m := &member{t: t, url: strings.Replace(opts.Settings.RPC.ListenAddress, "tcp://", "http://", 1)}
	if opts.Log = m; opts.Build == nil {
		opts.Build = node.Fair
	}
	web := rpc.NewHTTPClient()
	var err error
	m.rpc, err = rpc.NewNode(m.url, web)
	must(t, err)
	m.Node, err = node.Start(opts)
	must(t, err)
	t.Cleanup(func() {
		web.CloseIdleConnections()
		if err := m.Stop(); t.Failed() {
			log := m.logged()
			t.Logf("%s stopped with %v, and its log ends:\n%s", opts.Settings.Moniker, err, log[max(0, len(log)-2000):])
		}
	})
	return m
}

func (m *member) Write(line []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.Write(line)
}

func (m *member) logged() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.String()
}

// reach waits until the node is in consensus, at a height or above.
func (m *member) reach(height int64) (status rpc.Status) {
	m.t.Helper()
	eventually(m.t, m.url+" has its blocks", func() bool {
		var err error
		status, err = m.rpc.Status(m.t.Context())
		return err == nil && !status.CatchingUp && status.Latest >= height
	})
	return status
}
