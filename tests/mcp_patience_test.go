package tests

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/fairbind/fairbind/internal/guard/mcpserver"
)

// giveUp cancels a tool call once a condition holds, as a client does at its timeout.
func (m model) giveUp(name, arguments string, when func() bool) {
	m.t.Helper()
	ctx, cancel := context.WithCancel(m.t.Context())
	go func() {
		defer cancel()
		poll(when)
	}()
	if res, err := m.CallTool(ctx, &mcp.CallToolParams{Name: name, Arguments: json.RawMessage(arguments)}); err == nil {
		m.t.Fatalf("%s answers before it is cancelled: %v", name, res.StructuredContent)
	}
	eventually(m.t, "the cancellation is sent", func() bool { return strings.Contains(m.traffic.printed(), "notifications/cancelled") })
	check(m.t, m.Ping(m.t.Context(), nil))
}

// slowAPI answers each request once it is let go.
func slowAPI(t *testing.T) (api *countingAPI, letGo func()) {
	t.Helper()
	gate := make(chan struct{})
	api = newCountingAPI(t, func(w http.ResponseWriter, r *http.Request) {
		<-gate
		say(w, r.Header.Get("Content-Type"))
	})
	letGo = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(letGo)
	return api, letGo
}

func TestMCPResumesACancelledCall(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	api, letGo := slowAPI(t)
	defer letGo()
	authority, gateway := g.routed(t), ingress(t, g.gateway(t, "gw1", api).url, true)
	alice := connectModel(t, g.home, "--key", "alice", "--authority", authority, "--policy", g.policy, "--gateway", gateway, "--answer-within", "1h")

	tools, err := alice.ListTools(t.Context(), nil)
	check(t, err)
	schemas, err := json.Marshal(tools)
	if check(t, err); strings.Contains(string(schemas), `"type":[`) || strings.Contains(string(schemas), "anyOf") {
		t.Errorf("a schema has a union: %s", schemas)
	}
	l := alice.listing()
	if wantText(t, l.Gateways[0], "/guard"); len(l.Grants) != 8 ||
		!slices.Contains(l.Grants, mcpserver.Listed{Policy: g.policy, Resource: "jobs", Action: "POST /jobs/{id}/run", Kind: "budget", HoldMs: 86400000}) {
		t.Errorf("the listing is %+v", l)
	}
	wantText(t, alice.want("refused no", "call", `{"path":"/jobs/7/run","body":{},"headers":{"Api-Version":3}}`).Reason, "--pass-header Api-Version")

	const call = `{"path":"/jobs/7/run","body":{"n":1},"amount":"5"}`
	alice.giveUp("call", call, func() bool { return len(api.seen()) == 1 })
	letGo()
	again := alice.want("answered earlier", "call", call)
	if wantTotals(t, again, 0, 5); again.Answer.Body != "application/json" {
		t.Errorf("the answer is %+v", again.Answer)
	}
	api.want(t, 1)
	wantTotals(t, alice.want("answered yes", "call", call), 0, 10)

	// A reserve's status follows its reservation.
	held := alice.want("reserved no", "reserve", `{"action":"POST /jobs/7/run","amount":"2","use":"false"}`)
	alice.want("reserved no", "status", `{"tx":%q}`, held.Tx)
	used := alice.want("answered yes", "call", `{"method":"POST","path":"/jobs/7/run","reservation":%q}`, held.Reservation)
	if now := alice.want("used earlier", "status", `{"tx":%q}`, held.Tx); now.Resume != used.Tx || now.Tx != held.Tx {
		t.Errorf("the status is %+v", now)
	}
	wantText(t, expect(t, 0, g.home, "status", held.Tx, "--json").stdout, `"outcome":"reserved"`, `"since":"used"`)
	alice.want("expired no", "status", `{"tx":%q}`, alice.want("reserved no", "reserve", `{"resource":"held"}`).Tx)
	alice.want("used yes", "reserve", `{"resource":"once","use":true}`)
	alice.want("used earlier", "status", `{"resource":"once"}`)
}

func TestMCPAnswersBeforeTheClientGivesUp(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	api, letGo := slowAPI(t)
	defer letGo()
	alice := connectModel(t, g.home, "--key", "alice", "--grant", g.grantFile(t, "alice", "POST /any/a"), "--gateway", g.gateway(t, "gw1", api).url, "--answer-within", "2s")

	// On a busy machine, time may run out at any step. A repeat goes on from there.
	repeatUntil := func(outcome string) (r mcpserver.Result) {
		eventually(t, "the call is "+outcome, func() bool {
			params := &mcp.CallToolParams{Name: "call", Arguments: json.RawMessage(`{"path":"/any/a","body":"x"}`)}
			params.SetProgressToken("p")
			res, err := alice.CallTool(t.Context(), params)
			check(t, err)
			r = decode[mcpserver.Result](t, res.Content[0].(*mcp.TextContent).Text)
			return r.Outcome == outcome
		})
		return r
	}
	pending := repeatUntil("pending")
	eventually(t, "progress is sent", func() bool { return strings.Contains(alice.traffic.printed(), "notifications/progress") })
	letGo()
	if answered := repeatUntil("answered"); answered.Tx != pending.Resume || answered.Spent != "earlier" {
		t.Errorf("got %+v after %+v", answered, pending)
	}
	api.want(t, 1)
}

func TestMCPResumesACancelledReserve(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	// The nodes take commands, and their answers get lost.
	var heard atomic.Bool
	var lost atomic.Int32
	config := g.config
	config.Nodes = nil
	for _, node := range g.config.Nodes {
		config.Nodes = append(config.Nodes, lossy(t, node, func(*http.Response) bool { return !heard.Load() && lost.Add(1) > 0 }))
	}
	check(t, os.WriteFile(filepath.Join(g.home, "client.toml"), config.Encode(), 0o600))
	alice := connectModel(t, g.home, "--key", "alice", "--grant", g.grantFile(t, "alice", "POST /v1/chat"), "--answer-within", "1h", "--timeout", "1h")
	const reserve = `{"resource":"tokens","amount":30}`
	alice.giveUp("reserve", reserve, func() bool { return lost.Load() >= 4 })
	heard.Store(true)
	wantText(t, alice.want("reserved no", "reserve", reserve).Reason, "cut short")
	wantTotals(t, alice.want("reserved no", "reserve", reserve), 60, 0)
}

func TestAProxyBeforeTheNodesIsNamedWithoutItsPassword(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) }))
	defer proxy.Close()
	secret := strings.Replace(proxy.URL, "//", "//hunter1:hunter2@", 1)
	config := g.config
	config.Nodes = []string{secret + "/?key=hunter3"}
	check(t, os.WriteFile(filepath.Join(g.home, "client.toml"), config.Encode(), 0o600))
	grant := g.grantFile(t, "alice", "POST /v1/chat")
	for _, args := range [][]string{{"status", grant}, {"policy", "publish", "ops.yaml", "--key", "owner"}, {"audit"}, {"explain", strings.Repeat("AB", 32)}} {
		wantText(t, run(g.home, append(args, "--json")...).String(), "status 502")
	}
	wantText(t, connectModel(t, g.home, "--key", "alice", "--grant", grant).want("failed no", "status", `{"resource":"tokens"}`).Reason, "status 502")
}
