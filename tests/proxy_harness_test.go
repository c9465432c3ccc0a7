package tests

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
)

// A steered API is the stand-in, with orders at /mock/ that a test in any language can give:
// calls, hold, release, fail/STATUS. Each is answered with the count of other requests.
type steered struct {
	mockllm.API
	url      string
	requests atomic.Int64

	mu       sync.Mutex
	held     chan struct{}
	failures []int
}

func newSteered(t *testing.T) *steered {
	t.Helper()
	s := new(steered)
	s.Key, s.Midway = mockKey, func(*http.Request) {
		s.mu.Lock()
		held := s.held
		s.mu.Unlock()
		if held != nil {
			<-held
		}
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if order, ok := strings.CutPrefix(r.URL.Path, "/mock/"); ok {
			s.order(order)
			say(w, fmt.Sprint(s.requests.Load()))
			return
		}
		if text := fmt.Sprint(r.URL, r.Header); strings.Contains(text, "fb-") {
			t.Errorf("an agent's API key reaches the API: %s", text)
		}
		s.requests.Add(1)
		if status := s.nextFailure(); status != 0 {
			w.Header().Set("Retry-After-Ms", "1")
			w.Header().Set("Location", "/elsewhere")
			w.Header().Set("Access-Control-Allow-Origin", "*")
			http.Error(w, "the test has ordered this", status)
			return
		}
		s.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *steered) order(order string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch status, err := strconv.Atoi(strings.TrimPrefix(order, "fail/")); {
	case err == nil:
		s.failures = append(s.failures, status)
	case order == "hold" && s.held == nil:
		s.held = make(chan struct{})
	case order == "release" && s.held != nil:
		close(s.held)
		s.held = nil
	}
}

func (s *steered) nextFailure() (status int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.failures) > 0 {
		status, s.failures = s.failures[0], s.failures[1:]
	}
	return status
}

// proxied is a proxy for alice and bob, with all that stands behind it. Each is the built binary.
type proxied struct {
	*guarded
	api              *steered
	gateway, running *service
	authority        string
	agents           map[string]proxy.Access
}

func newProxied(t *testing.T, meter string) *proxied {
	t.Helper()
	return proxiedWith(t, meter, `resources:
  team: {capacity: 10000000}
  alice: {capacity: 1000000, within: team, allow: [{agents: [alice], action: POST /v1/*}, {agents: [alice], action: POST /v1beta/*}]}
  bob: {capacity: 8000, per: month, within: team, allow: [{agents: [bob], action: POST /v1/*}]}
`)
}

// proxiedWith needs a budget named bob, within one that all calls count against.
func proxiedWith(t *testing.T, meter, resources string) *proxied {
	t.Helper()
	p := &proxied{api: newSteered(t), guarded: newMetered(t, resources, "alice", "bob")}
	p.authority = p.serve(t, nil, "authority", "ops.yaml", "--key", "owner").url
	p.gateway = p.serve(t, []string{"FAIRBIND_UPSTREAM_CREDENTIAL=" + mockKey},
		"gateway", "--id", "gw1", "--policy", p.policy, "--upstream", p.api.url, "--key", "llm", "--meter", meter)
	p.start(t)
	t.Cleanup(func() { p.api.order("release") })
	return p
}

func (p *proxied) start(t *testing.T, flags ...string) {
	t.Helper()
	p.running = p.serve(t, nil, append([]string{"proxy", "--json", "--key", "alice", "--key", "bob", "--authority", p.authority, "--policy", p.policy, "--gateway", p.gateway.url}, flags...)...)
	line := regexp.MustCompile(`(?m)^\{"status":"ready".*`).FindString(p.running.printed())
	p.agents = decode[struct{ Agents map[string]proxy.Access }](t, line).Agents
}

func (p *proxied) request(ctx context.Context, t *testing.T, method, url, body string, headers ...string) *http.Request {
	t.Helper()
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	check(t, err)
	req.Header.Set("Content-Type", "application/json")
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	return req
}

// wantCharged stops the proxy, which closes its tabs, and wants the chain's total to be the API's.
func (p *proxied) wantCharged(t *testing.T) {
	t.Helper()
	check(t, p.running.stop())
	levels := p.spender(t, "bob", "bob").Grant.Levels()
	if used := p.tallies(t, levels[1].ResourceID())[0].GetUsed(); used != p.api.Tokens() || used == 0 {
		t.Fatalf("the chain has %d used, and the API counts %d", used, p.api.Tokens())
	}
}
