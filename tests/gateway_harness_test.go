package tests

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A countingAPI is an upstream that remembers every request.
type countingAPI struct {
	*httptest.Server
	mu       sync.Mutex
	requests []*http.Request
}

// newCountingAPI answers "call N: BODY", unless it is given a handler.
func newCountingAPI(t *testing.T, handler http.HandlerFunc) *countingAPI {
	t.Helper()
	api := new(countingAPI)
	api.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // a body that is cut short counts too
		api.mu.Lock()
		api.requests = append(api.requests, r.Clone(context.Background()))
		n := len(api.requests)
		api.mu.Unlock()
		if handler != nil {
			handler(w, r)
		} else {
			say(w, fmt.Sprintf("call %d: %s", n, body))
		}
	}))
	t.Cleanup(api.Close)
	return api
}

// say writes and flushes, to a peer that may be gone.
func say(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

func (api *countingAPI) seen() []*http.Request {
	api.mu.Lock()
	defer api.mu.Unlock()
	return api.requests
}

func (api *countingAPI) want(t *testing.T, n int) {
	t.Helper()
	if got := len(api.seen()); got != n {
		t.Fatalf("the upstream counts %d requests, want %d", got, n)
	}
}

// A guarded policy lets each agent take the one-shot resources once, twice and
// held, and draw on the budgets tokens and plenty.
type guarded struct {
	fixture
	config client.Config
	chain  *client.Client
	keys   map[string]ed25519.PrivateKey
	epoch  *issuer.Policy
}

func newGuarded(t *testing.T, agents ...string) *guarded {
	t.Helper()
	n := sharedNetwork(t)
	return guardedOn(t, n.newHome(t), n.config, agents...)
}

func guardedOn(t *testing.T, home string, config client.Config, agents ...string) *guarded {
	t.Helper()
	g := &guarded{fixture: fixture{home, uniquePolicy()}, config: config, keys: map[string]ed25519.PrivateKey{}}
	var err error
	g.chain, err = client.New(config)
	check(t, err)
	t.Cleanup(g.chain.Close)
	for _, name := range append(agents, "owner", "heir") {
		g.keys[name], err = keyring.New(g.home, name)
		check(t, err)
	}
	g.publish(t, "owner", issuer.Rotation{}, agents...)
	return g
}

func (g *guarded) public(name string) ed25519.PublicKey {
	return ed25519.PublicKey(g.keys[name][ed25519.SeedSize:])
}

// publish starts an epoch that allows just these agents.
func (g *guarded) publish(t *testing.T, signer string, rotation issuer.Rotation, agents ...string) {
	t.Helper()
	text := "policy: " + g.policy + "\nagents:\n"
	for _, name := range agents {
		text += fmt.Sprintf("  %s: %x\n", name, g.public(name))
	}
	text += strings.ReplaceAll(`resources:
  once: {allow: [{agents: ALL, action: POST /v1/deploy}]}
  twice: {allow: [{agents: ALL, action: POST /v1/twice}]}
  held: {hold: 1ms, allow: [{agents: ALL, action: POST /v1/held}]}
  tokens: {capacity: 100, allow: [{agents: ALL, action: POST /v1/chat}]}
  plenty: {capacity: 100000, allow: [{agents: ALL, action: POST /any/*}, {agents: ALL, action: GET /any/*}]}
`, "ALL", "["+strings.Join(agents, ", ")+"]")
	g.publishText(t, signer, rotation, text)
}

func (g *guarded) publishText(t *testing.T, signer string, rotation issuer.Rotation, text string) {
	t.Helper()
	path := filepath.Join(g.home, "ops.yaml")
	check(t, os.WriteFile(path, []byte(text), 0o600))
	file, err := policyfile.Load(path)
	check(t, err)
	epoch, result, err := issuer.Owner{Home: g.home, Client: g.chain}.Rotate(t.Context(), file, g.keys[signer], rotation)
	if g.epoch = epoch; err != nil || epoch == nil {
		t.Fatalf("publishing: %+v, %v", result, err)
	}
}

// transport has the agent's grant for a request, at the current epoch.
func (g *guarded) transport(t *testing.T, agent, request string) *client.Transport {
	t.Helper()
	permission, err := g.epoch.Find(g.public(agent), "", request)
	check(t, err)
	grant, err := permission.Grant(permission.Levels[0].Capacity)
	check(t, err)
	return &client.Transport{Client: g.chain, Key: g.keys[agent], Grant: grant, Base: web.Transport}
}

func (g *guarded) grantFile(t *testing.T, agent, request string) string {
	t.Helper()
	grant := g.transport(t, agent, request).Grant
	path := filepath.Join(g.home, agent+"."+grant.Resource+".grant")
	check(t, os.WriteFile(path, grant.Encode(), 0o600))
	return path
}

// wantUsed checks how much of a grant's resource is spent, and that none is held.
func (g *guarded) wantUsed(t *testing.T, grant *client.Grant, want uint64) {
	t.Helper()
	eventually(t, fmt.Sprintf("%d of %s are used", want, grant.Resource), func() bool {
		account, _, err := g.chain.Account(t.Context(), g.policy, grant.ResourceID())
		check(t, err)
		if account.GetUsed() > want {
			t.Fatalf("%d of %s are used, want %d", account.GetUsed(), grant.Resource, want)
		}
		return account.GetUsed() == want && account.GetHeld() == 0
	})
}

// A service is a running gateway or authority.
type service struct {
	*process
	url    string
	killed bool
}

var serviceURL = regexp.MustCompile(`(?m)^ready: .* at (http\S+)\n`)

func (g *guarded) serve(t *testing.T, env []string, args ...string) *service {
	t.Helper()
	if !slices.Contains(args, "--listen") {
		args = append(args, "--listen", "127.0.0.1:0")
	}
	cmd := command(context.Background(), g.home, args...)
	cmd.Env = append(cmd.Env, env...)
	p, err := launch(cmd)
	check(t, err)
	check(t, p.awaitReady())
	s := &service{process: p, url: serviceURL.FindStringSubmatch(p.printed())[1]}
	t.Cleanup(func() {
		if !s.killed {
			check(t, p.stop())
		}
	})
	return s
}

func (s *service) kill(t *testing.T) {
	t.Helper()
	s.killed = true
	check(t, s.cmd.Process.Kill())
	<-s.done
}

func (g *guarded) gateway(t *testing.T, id string, api *countingAPI, flags ...string) *service {
	t.Helper()
	return g.serve(t, nil, append([]string{"gateway", "--id", id, "--policy", g.policy, "--upstream", api.URL}, flags...)...)
}

func (g *guarded) options(upstream string) gateway.Options {
	return gateway.Options{
		ID: "gw1", Policy: g.policy, Chain: g.config, Upstream: upstream, CredentialHeader: "Authorization",
		Limits: gateway.DefaultLimits(), Log: slog.New(slog.DiscardHandler),
	}
}

// embed runs a gateway in this process, on a store that wrap may stand around.
func (g *guarded) embed(t *testing.T, dir string, opts gateway.Options, wrap func(gateway.Store) gateway.Store) (url string, stop func()) {
	t.Helper()
	e := g.embedded(t, dir, opts, wrap)
	return e.url, e.stop
}

type embedded struct {
	*gateway.Gateway
	folder *gateway.Folder
	url    string
	stop   func()
}

func (g *guarded) embedded(t *testing.T, dir string, opts gateway.Options, wrap func(gateway.Store) gateway.Store) embedded {
	t.Helper()
	folder, err := gateway.OpenFolder(dir, opts)
	check(t, err)
	check(t, folder.Pin([]string{fmt.Sprintf("%x", g.public("owner"))}))
	store := gateway.Store(folder)
	if wrap != nil {
		store = wrap(store)
	}
	handler, err := gateway.New(opts, store)
	check(t, err)
	server := httptest.NewServer(handler)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { handler.Run(ctx) })
	stop := sync.OnceFunc(func() {
		server.Close()
		cancel()
		running.Wait()
		check(t, folder.Close())
	})
	t.Cleanup(stop)
	return embedded{handler, folder, server.URL, stop}
}

type tripFunc func(*http.Request) (*http.Response, error)

func (f tripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func newPost(t *testing.T, url, body string) *http.Request {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(body))
	check(t, err)
	return req
}

// A paid request has its use on chain, and has not been sent.
type paid struct {
	method, target, body string
	header               http.Header
	result               client.Result
}

// pay lets a transport do all but deliver a POST.
func pay(t *testing.T, transport *client.Transport, gatewayURL, target, body string) paid {
	t.Helper()
	return payWith(t, transport, gatewayURL, target, body, nil)
}

func payWith(t *testing.T, transport *client.Transport, gatewayURL, target, body string, header http.Header) paid {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	p := paid{method: http.MethodPost, target: target, body: body}
	holding := *transport
	holding.Base = tripFunc(func(r *http.Request) (*http.Response, error) {
		if r.URL.Path == gatewayapi.TermsPath {
			return transport.Base.RoundTrip(r)
		}
		p.header = r.Header
		cancel()
		return nil, ctx.Err()
	})
	req := newPost(t, gatewayURL+target, body).WithContext(ctx)
	req.Header = header
	got := callThrough(&holding, req, client.CallOptions{})
	p.result = got.wantError(t, "unknown", true, "context canceled")
	return p
}

// A served answer has an err if it did not come, or not whole.
type served struct {
	status        int
	outcome, body string
	header        http.Header
	result        client.Result
	err           error
	// cost is -1 unless the gateway told it.
	cost int64
}

func readServed(res *http.Response, err error) served {
	if err != nil {
		return served{err: err}
	}
	defer res.Body.Close()
	var body bytes.Buffer
	_, err = body.ReadFrom(res.Body)
	told := int64(-1)
	if cost, known := client.CallCost(res); known {
		told = int64(cost)
	}
	return served{cost: told, status: res.StatusCode, outcome: res.Header.Get(gatewayapi.OutcomeHeader), body: body.String(), header: res.Header, err: err}
}

func callThrough(transport *client.Transport, req *http.Request, opts client.CallOptions) served {
	res, result, err := transport.Call(req, opts)
	if err == nil {
		defer res.Body.Close()
	}
	s := readServed(res, err)
	s.result = result
	return s
}

func (p paid) open(ctx context.Context, gatewayURL string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, p.method, gatewayURL+p.target, strings.NewReader(p.body))
	if err != nil {
		return nil, err
	}
	req.Header = p.header.Clone()
	return web.Transport.RoundTrip(req)
}

func (p paid) send(gatewayURL string) served {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return readServed(p.open(ctx, gatewayURL))
}

func (s served) want(t *testing.T, status int, outcome, text string) served {
	t.Helper()
	if s.err != nil || s.status != status || s.outcome != outcome || !strings.Contains(s.body, text) {
		t.Fatalf("got %d %s %.300q, error %v; want %d %s with %.300q", s.status, s.outcome, s.body, s.err, status, outcome, text)
	}
	return s
}

func (s served) wantError(t *testing.T, outcome string, spent bool, text string) client.Result {
	t.Helper()
	e, ok := errors.AsType[*client.CallError](s.err)
	if !ok || e.Outcome != outcome || e.Spent != spent || !strings.Contains(e.Error(), text) {
		t.Fatalf("got status %d and %#v (%v); want %s, spent %t, with %q", s.status, e, s.err, outcome, spent, text)
	}
	return e.Result
}

// called is what "fairbind call --json" prints.
type called struct {
	Outcome, Body, Error, Hint string
	Tx                         client.ID
	Status                     int
	Amount                     uint64
	Cost                       *uint64
	Reservation                client.ID
	Full                       *client.Full
	Spent, Replayed            bool
}

func (g *guarded) call(t *testing.T, code int, args ...string) called {
	t.Helper()
	return decode[called](t, expect(t, code, g.home, append([]string{"call", "--json"}, args...)...).stdout)
}
