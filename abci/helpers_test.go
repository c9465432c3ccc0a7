package abci_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

const unit = "the last call"

// start returns a chain whose policy lets three agents contend for one unit.
func start(t testing.TB, opts abcitest.Options) (*abcitest.Net, *abcitest.Policy) {
	t.Helper()
	net, p := abcitest.New(t, opts), abcitest.NewPolicy("api", abcitest.OneShot(unit, "alice", "bob", "carol")...)
	run(t, net, p.Publish(), authz.Published)
	return net, p
}

func run(t testing.TB, net *abcitest.Net, c *authz.Command, outcome authz.Outcome) {
	t.Helper()
	net.Run(c)
	want(t, net, c, outcome)
}

func want(t testing.TB, net *abcitest.Net, c *authz.Command, outcome authz.Outcome) {
	t.Helper()
	if got := net.Outcome(c); got != outcome {
		t.Fatalf("the %s is %v, want %v", c.Kind(), got, outcome)
	}
}

func wantRefused(t *testing.T, net *abcitest.Net, c *authz.Command, outcome authz.Outcome) {
	t.Helper()
	for _, n := range net.Up() {
		if res := n.CheckTx(c.Tx); res.Code != outcome.Code() {
			t.Fatalf("%v answers the %s with code %d %q, want %v", n, c.Kind(), res.Code, res.Log, outcome)
		}
	}
}

func wantExecuted(t *testing.T, d *abcitest.Decided, commands ...*authz.Command) {
	t.Helper()
	_, txs := testnet.SplitBlock(d.Txs)
	if !slices.EqualFunc(txs, commands, func(tx []byte, c *authz.Command) bool { return bytes.Equal(tx, c.Tx) }) {
		t.Fatalf("block %d executes %d commands, which are not the %d expected in their order", d.Height, len(txs), len(commands))
	}
}
