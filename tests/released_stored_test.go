//go:build released

package tests

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

// The archives in testdata/stored hold no proving key, Cedar rules or gateway folder.
func TestReleasedHomeOpens(t *testing.T) {
	t.Parallel()
	home := released.install(t, t.TempDir())
	n := startNetwork(t, home, "--validators", "1")
	g := &guarded{fixture: fixture{home, "rules"}}
	alice, bob := newKey(t, home, "alice"), newKey(t, home, "bob")
	newKey(t, home, "owner")
	files := map[string]string{
		"zk.yaml": fmt.Sprintf(`policy: zk
witness: zk
agents: {alice: "%s"}
resources:
  unit: {allow: [{agents: [alice], action: deploy}]}
`, alice),
		"ops.yaml": fmt.Sprintf(`policy: rules
witness: certificate
agents:
  alice: {key: "%s", attributes: {teams: [sre, web, data], badge: {level: 3, sites: [1, 2]}}}
  bob: {key: "%s", attributes: {teams: [web], badge: {level: 1, sites: []}}}
resources:
  tokens: {capacity: 100, attributes: {teams: [data, sre]}, allow: [{agents: [alice, bob], action: POST /chat/*}]}
rules: |
  permit(principal, action, resource) when { principal.teams.containsAny(resource.teams) };
  forbid(principal, action, resource) when { [{level: 0, sites: []}, {sites: [9], level: 9}].contains(principal.badge) };
`, alice, bob),
	}
	for name, text := range files {
		check(t, os.WriteFile(filepath.Join(home, name), []byte(text), 0o600))
		g.wants(t, authz.Published, "policy", "publish", name, "--key", "owner")
	}
	grant := g.grant(t, "alice", "tokens")
	granted := string(readFile(t, grant))

	// The gateway leaves one call answered, one cut off, and one that it has not seen.
	api := newCountingAPI(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/chat/cut" {
			<-r.Context().Done()
		}
		say(w, "answer to "+r.URL.Path)
	})
	gateway, transport := g.gateway(t, "gw1", api), n.transport(t, "alice", grant)
	answered, cut, unseen := pay(t, transport, gateway.url, "/chat/answered", ""), pay(t, transport, gateway.url, "/chat/cut", ""), pay(t, transport, gateway.url, "/chat/unseen", "")
	answered.send(gateway.url).want(t, 200, "answered", "answer to /chat/answered")
	lost := make(chan served)
	go func() { lost <- cut.send(gateway.url) }()
	eventually(t, "the upstream has the second call", func() bool { return len(api.seen()) == 2 })
	gateway.kill(t)
	<-lost
	check(t, n.stop())

	startNetwork(t, current.install(t, home))
	for name := range files {
		same := decode[struct {
			Epoch   uint64
			Changed bool
		}](t, expect(t, 0, home, "policy", "publish", name, "--key", "owner", "--json").stdout)
		if same.Epoch != 1 || same.Changed {
			t.Fatalf("%s no longer gives its commitment: %+v", name, same)
		}
	}
	// A new proof from the stored key passes the verifier key on chain.
	expect(t, 0, home, "policy", "grant", "zk.yaml", "--agent", "alice", "--resource", "unit", "--out", "zk.grant")
	g.wants(t, authz.Used, "reserve", "zk.grant", "--key", "alice", "--use")
	if now := expect(t, 0, home, "policy", "grant", "ops.yaml", "--agent", "alice", "--resource", "tokens").stdout; now != granted {
		t.Fatalf("the grant was %s, and is now %s", granted, now)
	}
	mentions(t, expect(t, 3, home, "policy", "grant", "ops.yaml", "--agent", "bob", "--resource", "tokens").stderr, "no rule permits")

	gateway = g.gateway(t, "gw1", api)
	answered.send(gateway.url).want(t, 200, "replayed", "answer to /chat/answered")
	cut.send(gateway.url).want(t, 502, "unknown", "outcome unknown")
	api.want(t, 2)
	unseen.send(gateway.url).want(t, 200, "answered", "answer to /chat/unseen")
	unseen.send(gateway.url).want(t, 200, "replayed", "answer to /chat/unseen")
	if got := g.call(t, 0, grant, "--key", "alice", "--data", "x", gateway.url+"/chat/new"); got.Body != "answer to /chat/new" {
		t.Fatalf("a new call gets %+v", got)
	}
	api.want(t, 4)
	mentions(t, expect(t, 0, home, "audit").stdout, "follow the rules")
}

// transport has a key from the network's home, and a grant from a file.
func (n *network) transport(t *testing.T, agent, grantFile string) *client.Transport {
	t.Helper()
	chain, err := client.New(n.config)
	check(t, err)
	t.Cleanup(chain.Close)
	key, err := keyring.Load(n.home, agent)
	check(t, err)
	grant, err := client.ReadGrant(grantFile)
	check(t, err)
	return &client.Transport{Client: chain, Key: key, Grant: grant, Base: web.Transport}
}
