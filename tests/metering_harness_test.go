package tests

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	chatPath = "/v1/chat/completions"
	mockKey  = "sk-mock-0123456789"
	// roomyBudgets give alice a budget within a team's, a small one, and a one-shot resource.
	roomyBudgets = `resources:
  team: {capacity: 10000000}
  alice: {capacity: 1000000, within: team, allow: [{agents: [alice], action: POST /*}]}
  small: {capacity: 1500, allow: [{agents: [alice], action: POST /*}]}
  once: {hold: 1h, allow: [{agents: [alice], action: POST /*}]}
`
)

// newMetered lists the keys llm and other as gateways, and ends the policy with rest.
func newMetered(t *testing.T, rest string, agents ...string) *guarded {
	t.Helper()
	n := sharedNetwork(t)
	return meteredOn(t, n.newHome(t), n.config, rest, agents...)
}

func meteredOn(t *testing.T, home string, config client.Config, rest string, agents ...string) *guarded {
	t.Helper()
	g := &guarded{fixture: fixture{home, uniquePolicy()}, config: config, keys: map[string]ed25519.PrivateKey{}}
	var err error
	g.chain, err = client.New(config)
	check(t, err)
	t.Cleanup(g.chain.Close)
	for _, name := range append([]string{"owner", "llm", "other", "unlisted"}, agents...) {
		g.keys[name], err = keyring.New(g.home, name)
		check(t, err)
	}
	text := fmt.Sprintf("policy: %s\ngateways: {llm: \"%x\", other: \"%x\"}\nagents:\n", g.policy, g.public("llm"), g.public("other"))
	for _, name := range agents {
		text += fmt.Sprintf("  %s: \"%x\"\n", name, g.public(name))
	}
	g.publishText(t, "owner", issuer.Rotation{}, text+rest)
	return g
}

// spender has a grant whose ceilings are the capacities.
func (g *guarded) spender(t *testing.T, agent, resource string) *client.Transport {
	t.Helper()
	permission, err := g.epoch.Find(g.public(agent), resource, "")
	check(t, err)
	var ceilings []uint64
	for _, level := range permission.Levels {
		ceilings = append(ceilings, level.Capacity)
	}
	grant, err := permission.Grant(ceilings...)
	check(t, err)
	return &client.Transport{Client: g.chain, Key: g.keys[agent], Grant: grant, Base: web.Transport}
}

// A mock is the stand-in API. It stops midway in its answers between hold and release.
type mock struct {
	mockllm.API
	url string

	mu      sync.Mutex
	held    chan struct{}
	waiting int
}

func newMock(t *testing.T) *mock {
	t.Helper()
	m := new(mock)
	m.Key, m.Midway = mockKey, func(*http.Request) {
		m.mu.Lock()
		held := m.held
		m.waiting++
		m.mu.Unlock()
		if held != nil {
			<-held
		}
	}
	server := httptest.NewServer(m)
	t.Cleanup(server.Close)
	m.url = server.URL
	return m
}

// hold runs start, and returns once an answer has stopped midway. Later ones go through.
func (m *mock) hold(t *testing.T, start func()) (release func()) {
	t.Helper()
	held := make(chan struct{})
	release = sync.OnceFunc(func() { close(held) })
	t.Cleanup(release)
	m.mu.Lock()
	m.held, m.waiting = held, 0
	m.mu.Unlock()
	start()
	eventually(t, "the API is midway in an answer", func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.waiting > 0 {
			m.held = nil
		}
		return m.held == nil
	})
	return release
}

func chatBody(prompt string, stream bool) string {
	return fmt.Sprintf(`{"model":"gpt-mock","max_tokens":500,"stream":%t,"messages":[{"role":"user","content":%q}]}`, stream, prompt)
}

func (g *guarded) meterOptions(t *testing.T, api, upstream string) gateway.Options {
	t.Helper()
	opts := g.options(upstream)
	opts.Key, opts.CredentialHeader, opts.Credential = g.keys["llm"], "", mockKey
	var err error
	opts.Meter, err = meter.New(meter.Options{Kind: api, Cost: 1})
	check(t, err)
	return opts
}

func (g *guarded) meteringGateway(t *testing.T, api *mock, flags ...string) *service {
	t.Helper()
	args := []string{"gateway", "--id", "gw1", "--policy", g.policy, "--upstream", api.url, "--key", "llm", "--meter", "openai"}
	return g.serve(t, []string{"FAIRBIND_UPSTREAM_CREDENTIAL=" + mockKey}, append(args, flags...)...)
}

// bill waits for the charge on a reservation.
func (g *guarded) bill(t *testing.T, reservation client.ID) (bill *client.Receipt) {
	t.Helper()
	eventually(t, "the use is charged", func() bool {
		var err error
		_, bill, err = g.chain.Fact(t.Context(), authz.BillKey(reservation[:]))
		return err == nil
	})
	return bill
}

func (g *guarded) wantCost(t *testing.T, use client.Result, cost uint64) *client.Receipt {
	t.Helper()
	bill := g.bill(t, use.Reservation)
	if bill.Cost != cost {
		t.Fatalf("a use of %d is charged %d, want %d", use.Amount, bill.Cost, cost)
	}
	return bill
}

// wantTotal waits until each of a grant's levels has this much used, and all of it charged.
func (g *guarded) wantTotal(t *testing.T, grant *client.Grant, used uint64) {
	t.Helper()
	var levels []client.Level
	var err error
	if !poll(func() bool {
		levels, _, err = g.chain.Levels(t.Context(), grant)
		for _, l := range levels {
			if l.Used != used || l.Uncharged+l.Held > 0 {
				return false
			}
		}
		return err == nil
	}) {
		t.Fatalf("the levels are %+v (%v), want %d used", levels, err, used)
	}
}

func (e embedded) idle(t *testing.T) gateway.Counts {
	t.Helper()
	eventually(t, "each closed use has its verdict", func() bool { return e.Counts().Closing == 0 })
	return e.Counts()
}

func post(t *testing.T, transport *client.Transport, url, body string) served {
	t.Helper()
	req := newPost(t, url, body)
	req.Header.Set("Content-Type", "application/json")
	return callThrough(transport, req, client.CallOptions{})
}

// retermed lets a test change the terms that an agent is told.
func retermed(transport *client.Transport, from, to string) *client.Transport {
	changed := *transport
	changed.Base = tripFunc(func(r *http.Request) (*http.Response, error) {
		res, err := transport.Base.RoundTrip(r)
		if err != nil || r.Method != http.MethodGet {
			return res, err
		}
		terms := readServed(res, nil)
		if !strings.Contains(terms.body, from) {
			return nil, errors.New("the terms have no " + from)
		}
		recorder := httptest.NewRecorder()
		say(recorder, strings.Replace(terms.body, from, to, 1))
		return recorder.Result(), terms.err
	})
	return &changed
}

// tallies returns a budget's totals once all of it is charged: for each period, or for its lifetime.
func (g *guarded) tallies(t *testing.T, resource client.ID) (tallies []*pb.Tally) {
	t.Helper()
	eventually(t, "all of a budget is charged", func() bool {
		usage, _, err := g.chain.Usage(t.Context(), pb.UsageQuery{Policy: g.policy, Resource: resource[:]})
		check(t, err)
		if tallies = usage.Periods; len(tallies) == 0 {
			tallies = []*pb.Tally{usage.Lifetime}
		}
		for _, tally := range tallies {
			if tally.GetUncharged()+tally.GetHeld() > 0 {
				return false
			}
		}
		return true
	})
	return tallies
}
