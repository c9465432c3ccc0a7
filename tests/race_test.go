package tests

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestFiftyAgentsRaceForOneUnit(t *testing.T) {
	n := sharedNetwork(t)
	agents, grants := make([]string, 50), make([]string, 50)
	for i := range agents {
		agents[i] = fmt.Sprint("agent", i)
	}
	f := newFixture(t, n.newHome(t), agents...)
	for i, agent := range agents {
		grants[i] = f.grant(t, agent, unit)
	}
	outputs := make([]output, len(agents))
	var wg sync.WaitGroup
	for i, agent := range agents {
		args := []string{"reserve", grants[i], "--key", agent, "--json"}
		// Four in five go through one node each, and the rest through all.
		if i%5 < 4 {
			args = append(args, "--node", n.config.Nodes[i%5])
		}
		wg.Go(func() { outputs[i] = run(f.home, args...) })
	}
	wg.Wait()
	var winners []int
	for i, out := range outputs {
		switch r := decode[client.Result](t, out.stdout); {
		case out.code == 0 && r.Outcome == authz.Reserved && r.Proven:
			winners = append(winners, i)
		case out.code != 3 || r.Outcome != authz.Conflict || !r.Proven:
			t.Errorf("%s: %s", agents[i], out)
		}
	}
	if len(winners) != 1 {
		t.Fatalf("the winners are %v", winners)
	}
	f.do(t, 0, "use", grants[winners[0]], "--key", agents[winners[0]])
}

func TestTimeoutIsUnknownAndStatusFindsTheVerdict(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	f := newFixture(t, n.newHome(t), "alice")
	grant := f.grant(t, "alice", unit)
	// This passes requests on, and loses every answer.
	lossy := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			readReply(web.Post(n.config.Nodes[0], "application/json", bytes.NewReader(body)))
		}
		<-r.Context().Done()
	}))
	defer lossy.Close()
	config, path := n.config, filepath.Join(f.home, "client.toml")
	config.Nodes = []string{lossy.URL}
	check(t, os.WriteFile(path, config.Encode(), 0o644))
	lost := f.do(t, 4, "reserve", grant, "--key", "alice", "--timeout", "1s")
	if lost.Outcome != authz.Unknown || lost.Proven || lost.Tx == (client.ID{}) {
		t.Fatalf("got %+v", lost)
	}

	check(t, os.WriteFile(path, n.config.Encode(), 0o644))
	eventually(t, "status has the verdict", func() bool { return run(f.home, "status", lost.Tx.String()).code != 4 })
	if r := f.do(t, 0, "status", lost.Tx.String()); r.Outcome != authz.Reserved || r.Tx != lost.Tx {
		t.Errorf("got %+v", r)
	}
}
