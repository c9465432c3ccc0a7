package ledger_test

import (
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// epochReads counts verifications: no witness can be checked without its epoch.
type epochReads struct {
	authz.Reader
	count int
}

func (e *epochReads) Fact(key string) *pb.Fact {
	if strings.HasPrefix(key, "epoch/") {
		e.count++
	}
	return e.Reader.Fact(key)
}

func TestAWitnessIsVerifiedOnce(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	p := abcitest.NewPolicy("p", abcitest.OneShot("r", "alice")...)
	net.Run(p.Publish())
	l, err := ledger.Open(net.Genesis, net.Nodes[0].DB)
	if err != nil {
		t.Fatal(err)
	}
	reads, tx := &epochReads{Reader: l.Store().View()}, p.Reserve("alice", "r").Tx
	for range 3 {
		if _, refusal := l.Publishable(reads, tx); refusal != nil {
			t.Fatal(refusal)
		}
	}
	if reads.count != 1 {
		t.Errorf("it was verified %d times", reads.count)
	}
}
