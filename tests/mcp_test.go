package tests

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/mcpserver"
)

// A model is the SDK's client, which fails on any output that is not the protocol.
type model struct {
	*mcp.ClientSession
	t *testing.T
	// traffic has every message so far.
	traffic *process
}

func connectModel(t *testing.T, home string, args ...string) model {
	t.Helper()
	transport := &mcp.CommandTransport{Command: command(context.Background(), home, append([]string{"mcp"}, args...)...), TerminateDuration: patience}
	traffic := new(process)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), &mcp.LoggingTransport{Transport: transport, Writer: traffic}, nil)
	check(t, err)
	t.Cleanup(func() { check(t, session.Close()) })
	return model{session, t, traffic}
}

func (m model) tool(name, arguments string) (structured string, isError bool) {
	m.t.Helper()
	res, err := m.CallTool(m.t.Context(), &mcp.CallToolParams{Name: name, Arguments: json.RawMessage(arguments)})
	check(m.t, err)
	text, err := json.Marshal(res.StructuredContent)
	check(m.t, err)
	return string(text), res.IsError
}

// want takes the outcome and what was spent, as in "used yes".
func (m model) want(want, name, format string, args ...any) mcpserver.Result {
	m.t.Helper()
	arguments := fmt.Sprintf(format, args...)
	began := time.Now()
	text, isError := m.tool(name, arguments)
	r := decode[mcpserver.Result](m.t, text)
	// A result goes without totals that take the nodes over 2 s.
	if r.Budget == nil && r.Resource != "" && time.Since(began) > 2*time.Second && slices.Contains([]string{"reserved", "used", "released", "answered"}, r.Outcome) {
		status, _ := m.tool("status", fmt.Sprintf(`{"resource":%q,"action":%q}`, r.Resource, r.Action))
		r.Budget = decode[mcpserver.Result](m.t, status).Budget
	}
	if r.Outcome+" "+r.Spent != want || r.Next == "" || isError != (r.Outcome == "invalid" || r.Outcome == "failed") {
		m.t.Fatalf("%s %s: want %s, got %.600s (error: %t)", name, arguments, want, text, isError)
	}
	return r
}

func (m model) listing() mcpserver.Listing {
	m.t.Helper()
	text, _ := m.tool("grants", "{}")
	return decode[mcpserver.Listing](m.t, text)
}

func wantTotals(t *testing.T, r mcpserver.Result, held, used uint64) {
	t.Helper()
	if b := r.Budget; b == nil || b.Held != held || b.Used != used {
		t.Errorf("after %s the budget is %+v, want %d held and %d used", r.Outcome, b, held, used)
	}
}

func (f fixture) rewrite(t *testing.T, from, to string) {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(f.home, "ops.yaml"), []byte(strings.ReplaceAll(string(readFile(t, f.home, "ops.yaml")), from, to)), 0o600))
}

func TestMCPWithAKeyAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t, sharedNetwork(t).newHome(t), "alice", "bob")
	f.rewrite(t, "capacity:", "hold: 1h, capacity:")
	expect(t, 0, f.home, "policy", "publish", "ops.yaml", "--key", "owner")
	alice, bob := connectModel(t, f.home, "--key", "alice"), connectModel(t, f.home, "--key", "bob", "--json")

	tools, err := alice.ListTools(t.Context(), nil)
	check(t, err)
	var names []string
	for _, tool := range tools.Tools {
		if tool.OutputSchema != nil {
			names = append(names, tool.Name)
		}
	}
	if slices.Sort(names); strings.Join(names, " ") != "call grants release reserve settle status use" {
		t.Errorf("the typed tools are %q", names)
	}
	alice.want("denied no", "reserve", `{"resource":%q}`, unit)

	folder := filepath.Join(f.home, "grants")
	check(t, os.Mkdir(folder, 0o700))
	check(t, os.WriteFile(filepath.Join(folder, "damaged.grant"), []byte("{"), 0o600))
	for _, path := range []string{f.grant(t, "alice", unit), f.grant(t, "alice", budget), f.grant(t, "bob", unit)} {
		check(t, os.Link(path, filepath.Join(folder, filepath.Base(path))))
	}
	if l := alice.listing(); len(l.Problems) != 1 || !slices.Equal(l.Grants, []mcpserver.Listed{
		{Policy: f.policy, Resource: budget, Action: action, Kind: "budget", HoldMs: 3600000}, {Policy: f.policy, Resource: unit, Action: action, Kind: "one_shot"},
	}) {
		t.Errorf("the listing is %+v", l)
	}
	alice.want("denied no", "reserve", `{"resource":%q}`, "alice."+unit+".grant")
	alice.want("denied no", "call", `{"path":"/"}`)
	alice.want("invalid no", "reserve", `{"action":%q}`, action)
	alice.want("invalid no", "reserve", `{"resource":%q,"amount":0}`, budget)
	alice.want("invalid no", "reserve", `{"resource":%q,"amount":2}`, unit)
	alice.want("invalid no", "use", `{"resource":%q,"reservation":"latest"}`, unit)
	if _, isError := alice.tool("reserve", `{"resource":"`+budget+`","quantity":5}`); !isError {
		t.Error("an unknown argument is ignored")
	}

	alice.want("no_reservation no", "use", `{"resource":%q}`, unit)
	alice.want("reserved no", "reserve", `{"resource":%q}`, unit)
	bob.want("conflict no", "reserve", `{"resource":%q}`, unit)
	alice.want("irrevocable no", "release", `{"resource":%q}`, unit)
	used := alice.want("used yes", "use", `{"resource":%q}`, unit)
	alice.want("already_used no", "use", `{"resource":%q}`, unit)
	alice.want("used earlier", "status", `{"tx":%q}`, used.Tx)

	wantTotals(t, alice.want("used yes", "reserve", `{"resource":%q,"amount":7,"use":true}`, budget), 0, 7)
	held := alice.want("reserved no", "reserve", `{"resource":%q,"amount":30}`, budget)
	status := alice.want("available no", "status", `{"resource":%q}`, budget)
	if wantTotals(t, status, 30, 7); !slices.Equal(status.Yours.Open, []string{held.Reservation}) || held.Lapses == "" {
		t.Errorf("after %+v, the agent has %+v", held, status.Yours)
	}
	alice.want("exhausted no", "reserve", `{"resource":%q,"amount":100000}`, budget)
	wantTotals(t, alice.want("released no", "release", `{"resource":%q,"reservation":%q}`, budget, held.Reservation), 0, 7)

	for _, args := range [][]string{{"--grant", "bob." + unit + ".grant"}, {"--grant", "missing"}, {"--authority", "x", "--policy", "p"}} {
		if out := expect(t, 2, f.home, append([]string{"mcp", "--key", "alice", "--json"}, args...)...); out.stdout != "" {
			t.Errorf("%q: %s", args, out)
		}
	}
}

// lossy passes requests on to a server, and loses the answers that lose picks.
func lossy(t *testing.T, target string, lose func(*http.Response) bool) string {
	t.Helper()
	u, err := url.Parse(target)
	check(t, err)
	proxy := httputil.NewSingleHostReverseProxy(u)
	proxy.ModifyResponse = func(res *http.Response) error {
		if lose(res) {
			return io.ErrUnexpectedEOF
		}
		return nil
	}
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	server := httptest.NewServer(proxy)
	t.Cleanup(server.Close)
	return server.URL
}

func TestMCPCall(t *testing.T) {
	t.Parallel()
	f := newFixture(t, sharedNetwork(t).newHome(t), "alice", "bob")
	var dispatched, strayed atomic.Int32
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Add(1) }))
	defer elsewhere.Close()
	long := strings.Repeat("0123456789", 4000)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if dispatched.Add(1); r.URL.RawQuery == "redirect" {
			http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
			return
		}
		body, _ := io.ReadAll(r.Body) // the test compares it
		_, _ = fmt.Fprintf(w, "%s %s %s", r.Header.Get("Content-Type"), body, long)
	}))
	defer upstream.Close()
	authority, authorityURL := f.listening(t, "authority", "ops.yaml", "--key", "owner")
	_, gateway := f.listening(t, "gateway", "--id", "api", "--policy", f.policy, "--upstream", upstream.URL, "--cost", action+"=5")
	alice := connectModel(t, f.home, "--key", "alice", "--authority", authorityURL, "--policy", f.policy, "--gateway", "api="+gateway, "--max-cost", "10")
	file := f.grant(t, "bob", budget)
	bob := connectModel(t, f.home, "--key", "bob", "--grant", file, "--authority", authorityURL, "--policy", f.policy, "--gateway", gateway, "--max-cost", "4")
	path := strings.Fields(action)[1]
	call := fmt.Sprintf(`"resource":%q,"path":%q,"body":"[1]"`, budget, path)

	host := strings.TrimPrefix(elsewhere.URL, "http://")
	for _, trick := range []string{elsewhere.URL + path, "//" + host + path, "@" + host + path, `/\` + host, path + "/../x", path + "#@" + host} {
		alice.want("invalid no", "call", `{"method":"POST","path":%q}`, trick)
	}
	alice.want("invalid no", "call", `{%s,"gateway":%q}`, call, elsewhere.URL)
	alice.want("invalid no", "call", `{%s,"headers":{"host":%q}}`, call, host)
	alice.want("invalid no", "call", `{%s,"offset":5}`, call)
	alice.want("invalid no", "call", `{"method":"POST","path":%q}`, path)
	alice.want("denied no", "call", `{"path":"/v1/other"}`)
	alice.want("over_limit no", "call", `{%s,"amount":11}`, call)
	alice.want("over_limit no", "reserve", `{"resource":%q,"amount":11}`, budget)
	bob.want("refused no", "call", `{%s}`, call)

	first := alice.want("answered yes", "call", `{%s}`, call)
	rest := alice.want("answered earlier", "call", `{%s,"resume":%q,"offset":%d}`, call, first.Resume, first.Answer.NextOffset)
	if a, b := first.Answer, rest.Answer; !a.Truncated || b.Truncated || !b.Replayed || a.Body+b.Body != "application/json [1] "+long {
		t.Errorf("the answer comes as %.40q, of %d bytes, and %d more", a.Body, len(a.Body), len(b.Body))
	}
	wantTotals(t, rest, 0, 5)

	// A reservation outlives a revocation, and a grant file follows the policy.
	held := alice.want("reserved no", "reserve", `{"resource":%q,"amount":6}`, budget)
	f.rewrite(t, "alice, bob", "bob")
	eventually(t, "the edit is published", func() bool { return strings.Contains(authority.printed(), "epoch=2") })
	alice.want("denied no", "call", `{%s}`, call)
	moved := alice.want("answered yes", "call", `{"method":"post","path":"%s?redirect","reservation":%q}`, path, held.Reservation)
	if moved.Answer.Status != http.StatusTemporaryRedirect || dispatched.Load() != 2 || strayed.Load() != 0 {
		t.Errorf("got %+v after %d dispatches, and %d requests elsewhere", moved.Answer, dispatched.Load(), strayed.Load())
	}
	wantTotals(t, bob.want("reserved no", "reserve", `{"resource":%q}`, budget), 1, 11)
	if g, err := client.ReadGrant(file); err != nil || g.Epoch != 2 {
		t.Errorf("the grant file is %+v, %v", g, err)
	}
}

func TestMCPSettlesUnknownOutcomes(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	f := newFixture(t, n.newHome(t), "alice")
	var dispatched atomic.Int32
	upstream := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { dispatched.Add(1) }))
	defer upstream.Close()
	_, gateway := f.listening(t, "gateway", "--id", "api", "--policy", f.policy, "--upstream", upstream.URL)
	grant := f.grant(t, "alice", budget)

	// One home hears nothing from the nodes, and its answers from the gateway get lost.
	deaf := *n
	deaf.config.Nodes = nil
	for _, node := range n.config.Nodes {
		deaf.config.Nodes = append(deaf.config.Nodes, lossy(t, node, func(*http.Response) bool { return true }))
	}
	deafHome := deaf.newHome(t)
	check(t, os.CopyFS(filepath.Join(deafHome, "keys"), os.DirFS(filepath.Join(f.home, "keys"))))
	check(t, os.Chmod(filepath.Join(deafHome, "keys", "alice.key"), 0o600))
	unsure := connectModel(t, deafHome, "--key", "alice", "--grant", grant, "--timeout", "300ms")
	lost := unsure.want("unknown unknown", "reserve", `{"resource":%q,"amount":3,"use":true}`, budget)
	if again := unsure.want("unknown unknown", "settle", `{"tx":%q}`, lost.Tx); again.Signed != lost.Signed || !strings.Contains(lost.Next, lost.Tx) {
		t.Errorf("got %+v, and then %+v", lost, again)
	}

	var losing atomic.Bool
	losing.Store(true)
	alice := connectModel(t, f.home, "--key", "alice", "--grant", grant, "--gateway", lossy(t, gateway, func(res *http.Response) bool {
		if res.Request.Method == http.MethodPost && losing.Load() {
			// The gateway's word, which ends the retries at once.
			res.Header.Set("Fairbind-Outcome", "unknown")
		}
		return false
	}))
	alice.want("invalid no", "settle", `{"tx":%q,"signed":%q}`, client.ID{1}, lost.Signed)
	for range 2 {
		alice.want("used yes", "settle", `{"tx":%q,"signed":%q}`, lost.Tx, lost.Signed)
	}
	call := fmt.Sprintf(`"method":"POST","path":%q`, strings.Fields(action)[1])
	unanswered := alice.want("unknown yes", "call", `{%s}`, call)
	losing.Store(false)
	if r := alice.want("used earlier", "settle", `{"tx":%q}`, unanswered.Tx); r.Resume != unanswered.Resume {
		t.Errorf("settling a call gives %+v", r)
	}
	wantTotals(t, alice.want("answered earlier", "call", `{%s,"resume":%q}`, call, unanswered.Resume), 0, 4)
	if dispatched.Load() != 1 {
		t.Errorf("the upstream counts %d", dispatched.Load())
	}
}
