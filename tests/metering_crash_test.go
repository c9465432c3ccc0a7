package tests

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/gateway"
)

// A brittleStore fails the first write of a name, as a failingStore does its nth.
type brittleStore struct {
	gateway.Store
	name           string
	persists, dies bool
	failed         atomic.Bool
	// charges has the id of each signed charge that it was given.
	charges sync.Map
}

func (s *brittleStore) write(name string, do func() error) error {
	switch {
	case s.dies && s.failed.Load():
	case name != s.name || s.failed.Load():
		return do()
	default:
		if s.persists {
			_ = do() // it is reported as failed either way
		}
		s.failed.Store(true)
	}
	return os.ErrDeadlineExceeded
}

func (s *brittleStore) Begin(a gateway.Account, call gateway.Key, r gateway.Record) error {
	return s.write("begin", func() error { return s.Store.Begin(a, call, r) })
}

func (s *brittleStore) Put(call gateway.Key, r gateway.Record) error {
	return s.write("finish", func() error { return s.Store.Put(call, r) })
}

func (s *brittleStore) Forget(call gateway.Key) error {
	return s.write("forget", func() error { return s.Store.Forget(call) })
}

func (s *brittleStore) NewAnswer(use client.ID) (spool gateway.Spool, err error) {
	err = s.write("answer", func() (err error) {
		if spool, err = s.Store.NewAnswer(use); err == nil && s.name == "answer" {
			return spool.Close()
		}
		return err
	})
	return spool, err
}

func (s *brittleStore) PutAccount(a gateway.Account) error {
	name := "close"
	if a.Verdict != "" {
		name = "verdict"
	} else if a.Charge != nil {
		name = "charge"
	}
	return s.write(name, func() error {
		if a.Charge != nil {
			s.charges.Store(client.ID(sha256.Sum256(a.Charge)), true)
		}
		return s.Store.PutAccount(a)
	})
}

func TestMeteredWritesFailBeforeAndAfterTheyPersist(t *testing.T) {
	t.Parallel()
	g := newMetered(t, roomyBudgets, "alice")
	alice := g.spender(t, "alice", "alice")
	var cases sync.WaitGroup
	var total atomic.Uint64
	// What the use is charged if the write fails before it persists, and after; then
	// the same with a crash at that moment. "lost" is the maximum, with no dispatch.
	for write, costs := range map[string]string{
		"begin":   "real real real lost",
		"forget":  "none none lost real",
		"answer":  "real real most most",
		"finish":  "real real most real",
		"close":   "real real real real",
		"charge":  "real real real real",
		"verdict": "real real real real",
	} {
		for i, cost := range strings.Fields(costs) {
			store := &brittleStore{name: write, persists: i%2 == 1, dies: i >= 2}
			cases.Go(func() {
				t.Run(fmt.Sprintf("%s/persists=%t/dies=%t", write, store.persists, store.dies), func(t *testing.T) {
					total.Add(g.failOneWrite(t, alice, store, cost))
				})
			})
		}
	}
	if cases.Wait(); !t.Failed() {
		g.wantTotal(t, alice.Grant, total.Load())
	}
}

func (g *guarded) failOneWrite(t *testing.T, agent *client.Transport, store *brittleStore, cost string) uint64 {
	api, dir := newMock(t), t.TempDir()
	opts := g.meterOptions(t, "openai", api.url)
	first := g.embedded(t, dir, opts, nil)
	p := pay(t, agent, first.url, chatPath, chatBody("hello", true))
	first.stop()

	failing := opts
	if store.name == "forget" {
		failing.Upstream = strings.Replace(api.url, "http:", "https:", 1) // so that the dial fails
	}
	second := g.embedded(t, dir, failing, func(folder gateway.Store) gateway.Store {
		store.Store = folder
		return store
	})
	if got := p.send(second.url); store.name == "begin" || store.name == "forget" {
		got.want(t, 503, "unavailable", "has sent nothing")
	} else {
		got.want(t, 200, "answered", "[DONE]")
	}
	if eventually(t, "the write has failed", store.failed.Load); !store.dies {
		second.idle(t)
	}
	second.stop()

	third := g.embedded(t, dir, opts, nil)
	p.send(third.url)
	p.send(third.url)
	want := map[string]struct{ calls, cost uint64 }{
		"real": {1, api.Tokens()}, "most": {1, p.result.Amount}, "lost": {0, p.result.Amount}, "none": {0, 0},
	}[cost]
	bill := g.wantCost(t, p.result, want.cost)
	if third.idle(t); api.Calls() != want.calls {
		t.Fatalf("the API counts %d calls, want %d", api.Calls(), want.calls)
	}
	store.charges.Range(func(id, _ any) bool {
		if id != bill.Tx {
			t.Errorf("the charge %s was stored, and %s is on chain", id, bill.Tx)
		}
		return true
	})
	return want.cost
}

func TestAPrunedUseIsNeverDispatchedAgain(t *testing.T) {
	t.Parallel()
	g, api := newMetered(t, roomyBudgets, "alice"), newMock(t)
	e := g.embedded(t, t.TempDir(), g.meterOptions(t, "openai", api.url), nil)
	alice := g.spender(t, "alice", "alice")
	p := pay(t, alice, e.url, chatPath, chatBody("hello", false))
	p.send(e.url).want(t, 200, "answered", "stand-in")
	e.idle(t)
	// The use is now young and without a record, as after a clock was set back.
	check(t, e.folder.Prune(time.Now().Add(time.Hour).UnixMilli()))
	if p.send(e.url).want(t, 502, "unknown", "no records that old"); api.Calls() != 1 {
		t.Fatalf("the API counts %d calls", api.Calls())
	}
	post(t, alice, e.url+chatPath, chatBody("hello", false)).want(t, 200, "answered", "stand-in")
}

func TestAUseThatWasDispatchedIsNotRefusedUnderAnotherMeter(t *testing.T) {
	t.Parallel()
	g, api, dir := newMetered(t, roomyBudgets, "alice"), newMock(t), t.TempDir()
	opts := g.meterOptions(t, "openai", api.url)
	e := g.embedded(t, dir, opts, nil)
	p := pay(t, g.spender(t, "alice", "alice"), e.url, chatPath, chatBody("hello", false))
	p.send(e.url).want(t, 200, "answered", "stand-in")
	e.stop()
	opts.Meter = nil
	p.send(g.embedded(t, dir, opts, nil).url).want(t, 502, "unknown", "changed its meter")
}

func TestKillsGiveNoFreeCallAndNoDoubleCharge(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.start(everyNode...)
	home := t.TempDir()
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), c.Client.Encode(), 0o644))
	g, api := meteredOn(t, home, c.Client, roomyBudgets, "alice"), newMock(t)
	alice, grant := g.spender(t, "alice", "alice"), filepath.Join(home, "alice.grant")
	check(t, os.WriteFile(grant, alice.Grant.Encode(), 0o600))
	gw, body := g.meteringGateway(t, api), chatBody("hello", true)
	restart := func(flags ...string) {
		gw.kill(t)
		gw = g.meteringGateway(t, api, flags...)
	}
	inBackground := func(p paid) (release func(), answer chan served) {
		answer, at := make(chan served, 1), gw.url
		return api.hold(t, func() { go func() { answer <- p.send(at) }() }), answer
	}

	t.Log("the gateway dies between the use and the call")
	p := pay(t, alice, gw.url, chatPath, body)
	restart()
	p.send(gw.url).want(t, 200, "answered", "[DONE]")
	each := api.Tokens()
	g.wantCost(t, p.result, each)

	t.Log("the gateway dies during the call")
	lost := pay(t, alice, gw.url, chatPath, body)
	release, _ := inBackground(lost)
	restart()
	release()
	lost.send(gw.url).want(t, 502, "unknown", "will not be sent again")
	g.wantCost(t, lost.result, lost.result.Amount)

	t.Log("the agent dies during the call")
	startAgent := func(at string) *process {
		agent, err := launch(command(context.Background(), home, "call", grant, "--key", "alice", "--data", body, at+chatPath))
		check(t, err)
		t.Cleanup(func() { _ = agent.cmd.Process.Kill() }) // fails if it has exited
		return agent
	}
	killAgent := func(agent *process) {
		check(t, agent.cmd.Process.Kill())
		<-agent.done
	}
	var agent *process
	release = api.hold(t, func() { agent = startAgent(gw.url) })
	killAgent(agent)
	release()
	g.wantTotal(t, alice.Grant, 2*each+lost.result.Amount)

	t.Log("the agent dies between the use and the call")
	target, err := url.Parse(gw.url)
	check(t, err)
	var paidFor atomic.Bool
	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
			return
		}
		paidFor.Store(true)
		w.WriteHeader(http.StatusBadGateway)
	}))
	defer relay.Close()
	agent = startAgent(relay.URL)
	eventually(t, "the agent has made its use", paidFor.Load)
	killAgent(agent)

	t.Log("validators die before the use and during the call, and then the gateway with its charge unsettled")
	c.kill(0)
	p = pay(t, alice, gw.url, chatPath, body)
	release, answer := inBackground(p)
	c.kill(1)
	release()
	if got := (<-answer).want(t, 200, "answered", "[DONE]"); got.cost != int64(each) {
		t.Fatalf("the agent is told a cost of %d, want %d", got.cost, each)
	}
	restart("--max-use-age", "1s")
	p.send(gw.url).want(t, 200, "replayed", "[DONE]")
	c.start(0, 1)
	g.wantCost(t, p.result, each)

	if g.wantTotal(t, alice.Grant, 3*each+lost.result.Amount); api.Calls() != 4 {
		t.Fatalf("the API counts %d calls, want 4", api.Calls())
	}
}
