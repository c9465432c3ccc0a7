package abci_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/abcitest"
	"github.com/fairbind/fairbind/internal/store"
)

// watchedReads fails every read while it is forbidden.
type watchedReads struct {
	store.DB
	forbidden bool
}

func (w *watchedReads) Get(key string) ([]byte, error) {
	if w.forbidden {
		return nil, errors.New("the store was read")
	}
	return w.DB.Get(key)
}

func TestAFloodIsRefusedWithoutTheStore(t *testing.T) {
	const places = 2 * config.UpdatePlaces
	for reason, opts := range map[string]abcitest.Options{
		"for agent":      {Admission: config.Admission{AgentLimit: 2}},
		"for policy api": {Admission: config.Admission{PolicyLimit: 2}},
		"among rivals":   {Admission: config.Admission{AgentLimit: 2 * places}, Tune: func(p *config.Params) { p.ResourceShare = places }},
	} {
		opts.Powers = []int64{1}
		net, p := start(t, opts)
		other := abcitest.NewPolicy("other", abcitest.OneShot(unit, "dave")...)
		run(t, net, other.Publish(), authz.Published)
		n, db := net.Nodes[0], &watchedReads{DB: net.Nodes[0].DB}
		n.DB = db
		n.Restart()

		admitted := p.Reserve("alice", unit)
		first := n.CheckTx(admitted.Tx)
		for first.IsOK() {
			first = n.CheckTx(p.Reserve("alice", unit).Tx)
		}
		db.forbidden = true
		refused := p.Reserve("alice", unit)
		if next := n.CheckTx(refused.Tx); first.Code != authz.Busy.Code() || !strings.Contains(first.Log, reason) || next.String() != first.String() {
			t.Fatalf("%s: the refusals are %v and then %v", reason, first, next)
		}
		db.forbidden = false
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
