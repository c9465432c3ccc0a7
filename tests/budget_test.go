package tests

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

// A pool is a budget behind a running authority, with agents in this process.
type pool struct {
	fixture
	chain     *client.Client
	authority string
	keys      []ed25519.PrivateKey
}

func newPool(t *testing.T, n *network, witness, terms string, agents int) pool {
	t.Helper()
	p := pool{fixture: fixture{n.newHome(t), uniquePolicy()}}
	text := fmt.Sprintf("policy: %s\nwitness: %s\nagents:\n  alice: %s", p.policy, witness, expect(t, 0, p.home, "key", "new", "alice").stdout)
	names := []string{"alice"}
	for i := range agents {
		names, p.keys = append(names, fmt.Sprint("a", i)), append(p.keys, abcitest.Key(fmt.Sprint(p.policy, i)))
		text += fmt.Sprintf("  a%d: %x\n", i, p.keys[i].Public())
	}
	text += fmt.Sprintf("resources:\n  %s: {%s, allow: [{agents: [%s], action: %s}]}\n", budget, terms, strings.Join(names, ", "), action)
	check(t, os.WriteFile(filepath.Join(p.home, "ops.yaml"), []byte(text), 0o600))
	expect(t, 0, p.home, "key", "new", "owner")
	running, err := launch(command(t.Context(), p.home, "authority", "ops.yaml", "--key", "owner", "--listen", "127.0.0.1:0"))
	check(t, err)
	t.Cleanup(func() { <-running.done })
	check(t, running.awaitReady())
	if shown := strings.Contains(running.printed(), "Groth16 setup"); shown != (witness == "zk") {
		t.Errorf("the authority printed %s", running.printed())
	}
	_, p.authority, _ = strings.Cut(running.printed(), ", at ")
	p.authority = strings.Fields(p.authority)[0]
	p.chain, err = client.New(n.config)
	check(t, err)
	t.Cleanup(p.chain.Close)
	return p
}

func (p pool) request(t *testing.T, agent int, amount uint64) client.Request {
	t.Helper()
	g, err := p.chain.FetchGrant(t.Context(), p.keys[agent], client.GrantRequest{Authority: p.authority, Policy: p.policy, Resource: budget})
	check(t, err)
	return client.Request{Key: p.keys[agent], Grant: g, Amount: amount}
}

func TestTwoHundredAgentsRaceForFiftyUnits(t *testing.T) {
	t.Parallel()
	for _, witness := range []string{"opening", "certificate"} {
		agents := 200
		if testing.Short() {
			agents = 60
		}
		p := newPool(t, sharedNetwork(t), witness, "capacity: 50", agents)
		requests, results := make([]client.Request, agents), make([]client.Result, agents)
		for i := range requests {
			requests[i] = p.request(t, i, 1)
		}
		var wg sync.WaitGroup
		for i := range requests {
			wg.Go(func() { results[i], _ = p.chain.Reserve(t.Context(), requests[i]) })
		}
		wg.Wait()
		tally := map[authz.Outcome]int{}
		for _, r := range results {
			tally[r.Outcome]++
		}
		if tally[authz.Reserved] != 50 || tally[authz.Exhausted] != agents-50 {
			t.Errorf("%s: the outcomes are %v", witness, tally)
		}
		// A certificate starts far below the capacity, so its winners renewed it.
		if first := requests[0].Grant.Ceiling; (first == 50) != (witness == "opening") {
			t.Errorf("%s: the first ceiling is %d", witness, first)
		}
	}
}

func TestACapacityStaysOffTheChainWhileMostIsUnspent(t *testing.T) {
	t.Parallel()
	n := startNetwork(t, t.TempDir(), "--validators", "1")
	capacities := map[string]uint64{"opening": 7_340_119_287_653, "certificate": 5_918_273_645_091, "zk": 3_141_592_653_589}
	for witness, capacity := range capacities {
		p := newPool(t, n, witness, fmt.Sprintf("capacity: %d, hold: 1h", capacity), 0)
		expect(t, 0, p.home, "grant", "--authority", p.authority, "--policy", p.policy, "--resource", budget, "--key", "alice", "--out", "a.grant")
		reserve := func(code int, amount uint64, more ...string) client.Result {
			return p.do(t, code, append([]string{"reserve", "a.grant", "--key", "alice", "--amount", fmt.Sprint(amount)}, more...)...)
		}
		reserve(0, capacity/10, "--use")
		reserve(0, capacity/3)
		if r := reserve(3, capacity-1); r.Outcome != authz.Exhausted || !strings.Contains(r.Reason, "the authority has no higher ceiling") {
			t.Errorf("%s: too much is %+v", witness, r)
		}
		if s := p.status(t, "a.grant"); s.Used != capacity/10 || s.Held != capacity/3 || (s.Ceiling == capacity) != (witness == "opening") {
			t.Errorf("%s: the status is %+v", witness, s)
		}
	}
	chain := everythingPublic(t, n)
	for witness, capacity := range capacities {
		found := false
		for _, form := range [][]byte{fmt.Append(nil, capacity), binary.AppendUvarint(nil, capacity), binary.BigEndian.AppendUint64(nil, capacity), binary.LittleEndian.AppendUint64(nil, capacity)} {
			found = found || chain(form)
		}
		// An opening reveals it, which shows that the search works.
		if found != (witness == "opening") {
			t.Errorf("%s: the capacity is on chain: %t", witness, found)
		}
	}
}

func TestAHoldLapsesAndAnotherAgentTakesTheUnit(t *testing.T) {
	t.Parallel()
	p := newPool(t, sharedNetwork(t), "opening", "hold: 300ms", 2)
	first, second := p.request(t, 0, 1), p.request(t, 1, 1)
	held, err := p.chain.Reserve(t.Context(), first)
	if err != nil || held.Outcome != authz.Reserved || held.Deadline == "" {
		t.Fatal(held, err)
	}
	second.Use = true
	var taken client.Result
	eventually(t, "the second agent has the unit", func() bool {
		taken, err = p.chain.Reserve(t.Context(), second)
		return err != nil || taken.Outcome != authz.Conflict
	})
	if err != nil || taken.Outcome != authz.Used {
		t.Fatal(taken, err)
	}
	// Holds go by the validators' clocks, which are this one. A block's time is older.
	if deadline, err := time.Parse(time.RFC3339, held.Deadline); err != nil || time.Now().Before(deadline) {
		t.Fatalf("the unit was taken before the deadline %s: %v", held.Deadline, err)
	}
	if late, err := p.chain.Use(t.Context(), first); err != nil || late.Outcome != authz.Expired || !late.Proven {
		t.Error(late, err)
	}
	if s, err := p.chain.Status(t.Context(), first.Grant); err != nil || s.Outcome != authz.Expired || s.Refusal != authz.Conflict {
		t.Error(s, err)
	}
}

// everythingPublic returns a search of all blocks, results and node files. It
// stops the network.
func everythingPublic(t *testing.T, n *network) func([]byte) bool {
	t.Helper()
	var all []byte
	for height := 1; ; height++ {
		block, results := get(n.config.Nodes[0], fmt.Sprint("block?height=", height)), get(n.config.Nodes[0], fmt.Sprint("block_results?height=", height))
		if block.Error != "" {
			break
		}
		all = slices.Concat(all, unwrapped(block.Result), unwrapped(results.Result))
	}
	check(t, n.stop())
	check(t, filepath.WalkDir(filepath.Join(n.home, "node0"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			all = append(all, readFile(t, path)...)
		}
		return err
	}))
	return func(text []byte) bool { return bytes.Contains(all, text) }
}
