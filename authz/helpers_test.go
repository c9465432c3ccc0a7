package authz_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A world is a machine on the plainest possible State.
type world struct {
	authz.Machine
	t       *testing.T
	log     []*pb.Fact
	facts   map[string]*pb.Fact
	indexes map[string][]byte
	nowMs   int64
}

func emptyWorld(t *testing.T) *world {
	params := &pb.Params{MaxValidators: 2, Admins: [][]byte{abcitest.Public("admin")}, AdminThreshold: 1}
	return &world{
		Machine: authz.Machine{ChainID: abcitest.ChainID, Params: params},
		t:       t, facts: map[string]*pb.Fact{}, indexes: map[string][]byte{}, nowMs: 1000,
	}
}

// newWorld starts with one validator, and one registrar, "owner".
func newWorld(t *testing.T) *world {
	w := emptyWorld(t)
	if err := w.block().Genesis(validator("v0", 1), registrar("owner")); err != nil {
		t.Fatal(err)
	}
	return w
}

// upgrade moves the world to protocol 2.
func (w *world) upgrade() {
	w.t.Helper()
	w.want(abcitest.Govern(&pb.Govern{Sequence: authz.CurrentGovernance(w).Sequence + 1, Upgrade: &pb.Upgrade{Protocol: 2}}), authz.Governed)
	w.block().Sweep()
}

func validator(name string, power int64) []*pb.Validator {
	return []*pb.Validator{{PublicKey: abcitest.Public(name), Power: power}}
}

func registrar(name string) *pb.Registrars {
	return &pb.Registrars{Keys: [][]byte{abcitest.Public(name)}}
}

func (w *world) Fact(key string) *pb.Fact { return w.facts[key] }
func (w *world) Index(key string) []byte  { return w.indexes[key] }

func (w *world) Scan(from, to string, visit func(string, []byte) bool) {
	var keys []string
	for key := range w.indexes {
		if from <= key && key < to {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	for _, key := range keys {
		if value := w.indexes[key]; value != nil && !visit(key, value) {
			return
		}
	}
}

func (w *world) Append(key string, f *pb.Fact) {
	if w.facts[key] != nil || key == "" {
		w.t.Fatalf("fact %q is written twice, or has no key", key)
	}
	w.facts[key], w.log = f, append(w.log, f)
}

func (w *world) SetIndex(key string, value []byte) {
	if w.indexes[key] = value; value == nil {
		delete(w.indexes, key)
	}
}

func (w *world) clone() *world {
	c := *w
	c.log, c.facts, c.indexes = slices.Clone(w.log), maps.Clone(w.facts), maps.Clone(w.indexes)
	return &c
}

func (w *world) block() *authz.Block { return w.Begin(w, 1, w.nowMs) }

// want checks that a command is refused as unpublishable, or else executed,
// with the given outcome.
func (w *world) want(c *authz.Command, outcome authz.Outcome) authz.Verdict {
	w.t.Helper()
	v := w.Publishable(w, c)
	if v == nil {
		v = new(w.block().Execute(c))
		if recorded := w.Fact(authz.VerdictKey(c.ID)).GetVerdict(); authz.Outcome(recorded.GetOutcome()) != v.Outcome || recorded.Fact != v.Fact {
			w.t.Fatalf("the verdict %v is recorded as %v", v, recorded)
		}
	}
	if v.Outcome != outcome || (v.Reason == "") != outcome.OK() {
		w.t.Fatalf("the %s is %v (%s), want %v", c.Kind(), v.Outcome, v.Reason, outcome)
	}
	return *v
}

func withPolicy(t *testing.T, permissions ...abcitest.Permission) (*world, *abcitest.Policy) {
	w, p := newWorld(t), abcitest.NewPolicy("api", permissions...)
	w.want(p.Publish(), authz.Published)
	return w, p
}

// publishAs has another key sign an epoch, after a change to it.
func publishAs(signer string, p *abcitest.Policy, change func(*pb.Epoch)) *authz.Command {
	e := *p.Epoch
	change(&e)
	return p.Sign(signer, &pb.Command{Kind: &pb.Command_Publish{Publish: &e}})
}

func ownedBy(name string) func(*pb.Epoch) {
	return func(e *pb.Epoch) { e.Owner = abcitest.Public(name) }
}
