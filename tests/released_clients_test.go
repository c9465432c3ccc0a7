//go:build released

package tests

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestReleasedClientsUseANewNetwork(t *testing.T) {
	t.Parallel()
	n := startNetwork(t, t.TempDir())
	bothBuildsTrade(t, n)
	// The validators go on as they are, and the testnet's admin goes back to the release.
	administer(t, released.install(t, n.home), "admin")
}

func TestReleasedClientsTurnDownAGrantWithPeriods(t *testing.T) {
	t.Parallel()
	n, policy := sharedNetwork(t), uniquePolicy()
	owner, agent := fixture{n.newHome(t), policy}, released.install(t, n.newHome(t))
	check(t, os.WriteFile(filepath.Join(owner.home, "ops.yaml"), fmt.Appendf(nil, `policy: %s
agents: {alice: "%s"}
resources: {daily: {capacity: 100, per: day, allow: [{agents: [alice], action: chat}]}}
`, policy, newKey(t, agent, "alice")), 0o600))
	newKey(t, owner.home, "owner")
	_, authority := owner.listening(t, "authority", "ops.yaml", "--key", "owner")
	mentions(t, expect(t, 1, agent, "grant", "--authority", authority, "--policy", policy, "--resource", "daily", "--key", "alice").stderr, "upgrade fairbind")
	mentions(t, expect(t, 2, agent, "reserve", owner.grant(t, "alice", "daily"), "--key", "alice").stderr, "upgrade fairbind")
}

// bothBuildsTrade has each build serve the other, and the release serve itself.
func bothBuildsTrade(t *testing.T, n *network) {
	t.Helper()
	var trades sync.WaitGroup
	for witness, builds := range map[string][2]build{"zk": {released, released}, "certificate": {released, current}, "opening": {current, released}} {
		trades.Go(func() {
			t.Run(fmt.Sprintf("%s owner, %s agent", builds[0], builds[1]), func(t *testing.T) {
				trade(t, witness, builds[0].install(t, n.newHome(t)), builds[1].install(t, n.newHome(t)), current.install(t, n.newHome(t)))
			})
		})
	}
	if trades.Wait(); t.Failed() {
		t.FailNow()
	}
}

// trade sends every kind of command but the admins', and reads every fact that
// they write. The owner's home also runs the authority and the gateway.
func trade(t *testing.T, witness, ownerHome, agentHome, explainerHome string) {
	policy := uniquePolicy()
	owner, agent := fixture{ownerHome, policy}, fixture{agentHome, policy}
	check(t, os.WriteFile(filepath.Join(owner.home, "ops.yaml"), fmt.Appendf(nil, `policy: %s
witness: %s
agents: {alice: "%s", bob: "%s"}
resources:
  unit: {allow: [{agents: [alice, bob], action: deploy}]}
  seat: {hold: 1h, allow: [{agents: [alice], action: sit}]}
  brief: {hold: 1ms, allow: [{agents: [alice], action: glance}]}
  tokens: {capacity: 100, allow: [{agents: [alice], action: POST /chat}]}
`, policy, witness, newKey(t, agent.home, "alice"), newKey(t, agent.home, "bob")), 0o600))
	newKey(t, owner.home, "owner")
	owner.wants(t, authz.Published, "policy", "publish", "ops.yaml", "--key", "owner")

	unit, rival := owner.grant(t, "alice", "unit"), owner.grant(t, "bob", "unit")
	agent.wants(t, authz.Claimed, "claim", unit, "--key", "alice")
	won := agent.wants(t, authz.Reserved, "submit", base64.StdEncoding.EncodeToString(agent.signReserve(t, "alice", unit).Tx))
	if lost := agent.do(t, 3, "reserve", rival, "--key", "bob"); lost.Outcome != authz.Conflict || !lost.Proven {
		t.Fatalf("the rival gets %+v", lost)
	}
	receipt := filepath.Join(agent.home, "receipt.json")
	used := agent.wants(t, authz.Used, "use", unit, "--key", "alice", "--receipt", receipt)
	for _, f := range []fixture{owner, agent} {
		f.wants(t, authz.Used, "status", used.Tx.String())
		mentions(t, expect(t, 0, f.home, "verify", receipt).stdout, "valid", "used")
	}
	// It reads blocks, which takes a build that knows their protocol.
	mentions(t, expect(t, 0, explainerHome, "explain", won.Tx.String()).stdout, "reserved")
	seat, brief := owner.grant(t, "alice", "seat"), owner.grant(t, "alice", "brief")
	agent.wants(t, authz.Reserved, "reserve", seat, "--key", "alice")
	agent.wants(t, authz.Released, "release", seat, "--key", "alice")
	agent.wants(t, authz.Reserved, "reserve", brief, "--key", "alice")
	eventually(t, "the hold lapses", func() bool { return agent.status(t, brief).Held == 0 })

	// An edit makes the agent's grant stale, and the authority renews it.
	api := newCountingAPI(t, nil)
	issuing, authority := owner.listening(t, "authority", "ops.yaml", "--key", "owner")
	_, gateway := owner.listening(t, "gateway", "--id", "api", "--policy", policy, "--upstream", api.URL, "--cost", "POST /chat=5")
	expect(t, 0, agent.home, "grant", "--authority", authority, "--policy", policy, "--resource", "tokens", "--key", "alice", "--out", "tokens.grant")
	owner.rewrite(t, "capacity: 100", "capacity: 101")
	eventually(t, "the edit is published", func() bool { return strings.Contains(issuing.printed(), "epoch=2") })
	call := []string{"call", "--json", "tokens.grant", "--key", "alice", "--data", "hello", gateway + "/chat"}
	first := decode[called](t, expect(t, 0, agent.home, call...).stdout)
	again := decode[called](t, expect(t, 0, agent.home, append(call, "--resume", first.Tx.String())...).stdout)
	if first.Body != "call 1: hello" || again.Body != first.Body || !again.Replayed {
		t.Fatalf("a call gets %+v, and its repeat %+v", first, again)
	}
	model := connectModel(t, agent.home, "--key", "alice", "--authority", authority, "--policy", policy, "--gateway", gateway)
	model.want("answered yes", "call", `{"method":"POST","path":"/chat"}`)
	wantTotals(t, model.want("reserved no", "reserve", `{"resource":"tokens","amount":7}`), 7, 10)
	api.want(t, 2)
	if s := agent.status(t, "tokens.grant"); s.Held != 7 || s.Used != 10 {
		t.Fatalf("the budget stands at %+v", s)
	}
}

// wants runs a command that must succeed, with a proof.
func (f fixture) wants(t *testing.T, outcome authz.Outcome, args ...string) client.Result {
	t.Helper()
	r := f.do(t, 0, args...)
	if r.Outcome != outcome || !r.Proven {
		t.Fatalf("fairbind %s: want %s, got %+v", strings.Join(args, " "), outcome, r)
	}
	return r
}

// listed is what every build's "validator list --json" prints.
type listed struct {
	Sequence   uint64
	Validators []struct {
		Key   string `json:"validator_key"`
		Power int64
	}
}

// administer makes each kind of change that the first release knew, with a
// threshold of keys from a home, and leaves the chain as it was.
func administer(t *testing.T, home string, keys ...string) {
	t.Helper()
	f := fixture{home: home}
	validator := func(args ...string) []string {
		args = append([]string{"validator"}, args...)
		for _, key := range keys {
			args = append(args, "--key", key)
		}
		return args
	}
	list := func() listed { return decode[listed](t, expect(t, 0, home, "validator", "list", "--json").stdout) }
	before := list()
	_, card, _ := released.newNodeHome(t, "absent")
	f.wants(t, authz.Governed, validator("add", card, "--power", "1")...)
	f.wants(t, authz.Governed, validator("power", card, "2")...)
	if now := list(); len(now.Validators) != len(before.Validators)+1 {
		t.Fatalf("the set goes from %+v to %+v", before, now)
	}
	f.wants(t, authz.Governed, validator("remove", card)...)

	file, receipt := filepath.Join(t.TempDir(), "change.json"), filepath.Join(t.TempDir(), "receipt.json")
	expect(t, 0, home, "validator", "registrars", "--nobody", "--out", file)
	expect(t, 0, home, validator("sign", file)...)
	f.wants(t, authz.Governed, "validator", "submit", file)
	last := f.wants(t, authz.Governed, validator("registrars", "--anyone")...)
	f.wants(t, authz.Governed, "status", last.Tx.String(), "--receipt", receipt)
	mentions(t, expect(t, 0, home, "verify", receipt).stdout, "valid")
	if now := list(); now.Sequence != before.Sequence+5 || fmt.Sprint(now.Validators) != fmt.Sprint(before.Validators) {
		t.Fatalf("the set goes from %+v to %+v", before, now)
	}
}
