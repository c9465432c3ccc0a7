package abci_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

func TestAFloodIsRefusedAtAGlance(t *testing.T) {
	const places = 2 * config.UpdatePlaces
	for reason, opts := range map[string]abcitest.Options{
		"for agent":      {Admission: config.Admission{AgentLimit: 2}},
		"for policy api": {Admission: config.Admission{PolicyLimit: 2}},
		"among rivals":   {Admission: config.Admission{AgentLimit: 2 * places}, Tune: func(p *config.Params) { p.ResourceShare = places }},
	} {
		opts.Powers = []int64{1}
		net, p := abcitest.New(t, opts), abcitest.NewPolicy("api", append(abcitest.OneShot(unit, "alice"), abcitest.OneShot("spare", "alice")...)...)
		run(t, net, p.Publish(), authz.Published)
		other := abcitest.NewPolicy("other", abcitest.OneShot(unit, "dave")...)
		run(t, net, other.Publish(), authz.Published)
		n, decided := net.Nodes[0], p.Reserve("alice", "spare")
		run(t, net, decided, authz.Reserved)

		admitted := p.Reserve("alice", unit)
		first := n.CheckTx(admitted.Tx)
		for first.IsOK() {
			first = n.CheckTx(p.Reserve("alice", unit).Tx)
		}
		// Decoding would find the unknown field.
		refused := p.Reserve("alice", unit)
		if next := n.CheckTx(append(bytes.Clone(refused.Tx), 0x18, 1)); first.Code != authz.Busy.Code() || !strings.Contains(first.Log, reason) || next.String() != first.String() {
			t.Fatalf("%s: the refusals are %v and then %v", reason, first, next)
		}
		wantRefused(t, net, decided, authz.Duplicate)
		for name, c := range map[string]*authz.Command{"a command that it holds": admitted, "a quiet agent's": other.Reserve("dave", unit)} {
			n.CheckTx(refused.Tx)
			if res := n.CheckTx(c.Tx); !res.IsOK() {
				t.Errorf("%s: %s gets %v", reason, name, res)
			}
		}
		n.CheckTx(refused.Tx)
		net.Settle()
		wantRefused(t, net, admitted, authz.Duplicate)
	}
}
