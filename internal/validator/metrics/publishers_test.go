package metrics

import (
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

func TestStaleCommandsCountAgainstTheirPublisher(t *testing.T) {
	w := watch(t)
	next := w.policy.Next(abcitest.OneShot("r", "bob")...)
	w.Run(next.Publish())
	// Node 2 publishes two commands of revoked agents, and one that is in order.
	revoked, faulty := w.policy.Reserve("alice", "r"), w.Nodes[2]
	b := faulty.Propose(w.LastCommit())
	published := [][]byte{revoked.Tx, w.policy.Reserve("dave", "s").Tx, next.Reserve("bob", "r").Tx}
	b.Txs = [][]byte{faulty.Envelope(b.Height, &fairpb.Envelope{Version: 1, Published: published})}
	w.Decide(b, w.Vote(b, 0))
	w.Step(w.Nodes[1])
	if got := w.Outcome(revoked); got != authz.StaleWitness {
		t.Fatalf("the revoked agent got %s", got)
	}
	// Node 0 published the policy's two epochs.
	w.wantEach("published_total", 2, 0, 3, 0)
	w.wantEach("published_stale_total", 0, 0, 2, 0)
}
