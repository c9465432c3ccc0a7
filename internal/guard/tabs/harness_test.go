package tabs

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/authority"
	"github.com/fairbind/fairbind/internal/owner/issuer"
)

var (
	chain       *client.Client
	chainConfig client.Config
	quiet       = slog.New(slog.DiscardHandler)
)

func TestMain(m *testing.M) {
	if err := runAll(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runAll(m *testing.M) error {
	return testnet.During(1, func(network *testnet.Network) (err error) {
		chainConfig = network.Client
		chainConfig.Timeout, chainConfig.Early = time.Minute, true
		if chain, err = client.New(chainConfig); err == nil {
			m.Run()
		}
		return err
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// sideBySide runs cases that mostly wait, which t.Parallel would run only a few at a time.
func sideBySide(t *testing.T, cases map[string]func(*testing.T)) {
	var all sync.WaitGroup
	for name, test := range cases {
		all.Go(func() { t.Run(name, test) })
	}
	all.Wait()
}

func keyOf(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%32s", name))
}

func serve(t *testing.T, h http.Handler) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

// A world has a policy of its own, with its authority, a gateway and a stand-in API.
type world struct {
	policy, path, text string
	authority, gateway string
	api                mockllm.API
	// keys has each Idempotency-Key that the API has seen.
	keys sync.Map

	dir     string
	opts    gateway.Options
	running atomic.Pointer[gateway.Gateway]
	stop    func()
}

// newWorld gives alice and bob budgets as large as their team's. It starts no gateway.
func newWorld(t *testing.T, witness string, capacity uint64) *world {
	t.Helper()
	home := t.TempDir()
	w := &world{policy: "p" + strings.ToLower(rand.Text()), path: filepath.Join(home, "team.yaml")}
	w.text = fmt.Sprintf(`policy: %s
witness: %s
gateways: {llm: "%x"}
agents: {alice: "%x", bob: "%x"}
resources:
  team: {capacity: %[6]d, per: month}
  alice: {capacity: %[6]d, within: team, allow: [{agents: [alice], action: POST /v1/*}]}
  bob: {capacity: %[6]d, within: team, allow: [{agents: [bob], action: POST /v1/*}]}
`, w.policy, witness, keyOf("llm").Public(), keyOf("alice").Public(), keyOf("bob").Public(), capacity)
	// The month must not turn during a test.
	if now := time.Now().UTC(); now.Add(time.Hour).Month() != now.Month() {
		w.text = "utc_offset: \"+06:00\"\n" + w.text
	}
	check(t, os.WriteFile(w.path, []byte(w.text), 0o600))
	a, err := authority.Start(t.Context(), authority.Options{Path: w.path, Owner: issuer.Owner{Home: home, Client: chain}, Key: keyOf("owner"), Log: quiet})
	check(t, err)
	var following sync.WaitGroup
	following.Go(func() { a.Follow(t.Context()) })
	t.Cleanup(following.Wait)
	w.authority = serve(t, a)
	return w.beside(t)
}

// beside returns a world with the same policy, and a gateway and an API of its own.
func (w *world) beside(t *testing.T) *world {
	t.Helper()
	w = &world{policy: w.policy, path: w.path, text: w.text, authority: w.authority, dir: t.TempDir(), stop: func() {}}
	var err error
	upstream := serve(t, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if key := r.Header.Get("Idempotency-Key"); key != "" {
			if _, seen := w.keys.LoadOrStore(key, true); seen {
				t.Errorf("the call %s is dispatched twice", key)
			}
		}
		w.api.ServeHTTP(rw, r)
	}))
	w.opts = gateway.Options{ID: "gw1", Policy: w.policy, Chain: chainConfig, Upstream: upstream, Key: keyOf("llm"), Limits: gateway.DefaultLimits(), Log: quiet}
	// However slow this machine is, a tab closes by time only where a test wants that.
	w.opts.TabAge, w.opts.TabIdle, w.opts.UseAge = time.Hour, time.Hour, time.Hour
	w.opts.Meter, err = meter.New(meter.Options{Kind: "openai"})
	check(t, err)
	t.Cleanup(func() { w.stop() })
	w.gateway = serve(t, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) { w.running.Load().ServeHTTP(rw, r) }))
	return w
}

// start replaces the gateway without warning, on a store that wrap may stand around.
func (w *world) start(t *testing.T, wrap func(gateway.Store) gateway.Store) *world {
	t.Helper()
	w.stop()
	folder, err := gateway.OpenFolder(w.dir, w.opts)
	check(t, err)
	check(t, folder.Pin([]string{fmt.Sprintf("%x", keyOf("owner").Public())}))
	store := gateway.Store(folder)
	if wrap != nil {
		store = wrap(store)
	}
	g, err := gateway.New(w.opts, store)
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { g.Run(ctx) })
	w.running.Store(g)
	w.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		check(t, folder.Close())
	})
	return w
}

func (w *world) spender(t *testing.T, agent string, change func(*Options)) *Spender {
	t.Helper()
	opts := Options{Client: chain, Key: keyOf(agent), Authority: w.authority, Gateway: w.gateway, Policy: w.policy, Patience: time.Minute}
	if change != nil {
		change(&opts)
	}
	s, err := New(opts)
	check(t, err)
	t.Cleanup(func() { s.Close(context.Background()) })
	return s
}

// used waits until every use of the team's budget is charged, and returns their sum.
func (w *world) used(t *testing.T, grant *client.Grant) uint64 {
	t.Helper()
	var team client.Level
	eventually(t, "every use is charged", func() bool {
		levels, _, err := chain.Levels(t.Context(), grant)
		check(t, err)
		team = levels[1]
		return team.Uncharged+team.Held == 0
	})
	return team.Used
}

func (w *world) grant(t *testing.T) *client.Grant {
	t.Helper()
	grant, err := chain.FetchGrant(t.Context(), keyOf("alice"), client.GrantRequest{Authority: w.authority, Policy: w.policy, Resource: "alice"})
	check(t, err)
	return grant
}

func chat(prompt string, maxTokens int, stream bool) Request {
	body := fmt.Appendf(nil, `{"model":"gpt-mock","max_tokens":%d,"stream":%t,"messages":[{"role":"user","content":%q}]}`, maxTokens, stream, prompt)
	return Request{http.MethodPost, "/v1/chat/completions", http.Header{"Content-Type": {"application/json"}, "X-Stainless-Lang": {"js"}}, body}
}

// An answer has an err if it did not come whole.
type answer struct {
	outcome, body string
	cost          uint64
	ticket        Ticket
	err           error
}

func read(res *http.Response, ticket Ticket, err error) answer {
	if err != nil {
		return answer{ticket: ticket, err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	cost, _ := client.CallCost(res)
	return answer{res.Header.Get("Fairbind-Outcome"), string(body), cost, ticket, err}
}

func again(ctx context.Context, s *Spender, r Request, ticket Ticket) answer {
	res, err := s.Again(ctx, r, ticket)
	return read(res, ticket, err)
}

func (a answer) kind() Kind {
	if e, ok := errors.AsType[*Error](a.err); ok {
		return e.Kind
	}
	return ""
}

func (a answer) want(t *testing.T, outcome string) answer {
	t.Helper()
	if a.err != nil || a.outcome != outcome {
		t.Fatalf("got %s %.200q, and the error %v (%s); want %s", a.outcome, a.body, a.err, a.kind(), outcome)
	}
	return a
}

func (a answer) wantError(t *testing.T, kind Kind, text string) {
	t.Helper()
	if a.kind() != kind || !strings.Contains(a.err.Error(), text) {
		t.Fatalf("got %s %.200q, and the error %v (%s); want %s with %q", a.outcome, a.body, a.err, a.kind(), kind, text)
	}
}
