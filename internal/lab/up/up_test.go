package up

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
	"github.com/fairbind/fairbind/internal/owner/usage"
)

const team = `policy: team
agents: [alice, Bob B]
resources:
  team: {capacity: $5, allow: [{agents: [alice], action: POST /v1/*}]}
  cent: {capacity: $0.01, within: team, allow: [{agents: [Bob B], action: POST /v1/*}]}
`

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func options(t *testing.T, policy string) Options {
	opts := Options{
		Home: t.TempDir(), Path: filepath.Join(t.TempDir(), "team.yaml"), Gateway: gateway.Options{Limits: gateway.DefaultLimits()},
		Log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})), Progress: func(line string) { t.Log(line) },
	}
	save(t, opts, policy)
	return opts
}

func save(t *testing.T, opts Options, policy string) {
	t.Helper()
	check(t, os.WriteFile(opts.Path, []byte(policy), 0o600))
}

type edit struct {
	Change
	agents map[string]proxy.Access
}

type running struct {
	*Stack
	agents map[string]proxy.Access
	edits  chan edit
	stop   func()
}

func start(t *testing.T, opts Options) running {
	t.Helper()
	s, err := Start(t.Context(), opts)
	check(t, err)
	r := running{Stack: s, agents: s.Agents(), edits: make(chan edit, 8)}
	ctx, cancel := context.WithCancel(t.Context())
	var following sync.WaitGroup
	following.Go(func() { s.Run(ctx, func(c Change) { r.edits <- edit{c, s.Agents()} }) })
	r.stop = func() {
		cancel()
		following.Wait()
		check(t, s.Stop())
	}
	t.Cleanup(r.stop)
	return r
}

func send(t *testing.T, method, url, key, body string) (int, string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	check(t, err)
	req.Header.Set("Authorization", "Bearer "+key)
	res, err := http.DefaultClient.Do(req)
	check(t, err)
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	check(t, err)
	return res.StatusCode, string(text)
}

func chat(t *testing.T, a proxy.Access, prompt string, want int) {
	t.Helper()
	body := fmt.Sprintf(`{"model":"any","max_tokens":900,"messages":[{"role":"user","content":%q}]}`, prompt)
	if status, text := send(t, http.MethodPost, a.BaseURL+"/chat/completions", a.APIKey, body); status != want {
		t.Fatalf("%q gets %d %s, want %d", prompt, status, text, want)
	}
}

func (r running) awaitPage(t *testing.T, want string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if _, page := send(t, http.MethodGet, r.Page, "", ""); strings.Contains(page, want) {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("the page lacks %q:\n%s", want, page)
		}
	}
}

func (r running) usage(t *testing.T) map[string]usage.Resource {
	t.Helper()
	report, err := usage.Gather(t.Context(), r.chain, r.roster.policy.Load(), 0)
	check(t, err)
	return report.Resources
}

func TestFollowsEditsAndStartsAgainWhereItWas(t *testing.T) {
	t.Parallel()
	opts := options(t, team)
	r := start(t, opts)
	bob := r.agents["Bob B"]
	if text := r.Text([]string{"Bob B"}); !strings.HasPrefix(text, "# Bob B, whose key is agent-") || !strings.Contains(text, bob.APIKey) {
		t.Errorf("Bob is told %q", text)
	}
	chat(t, bob, "mock:output=900", http.StatusOK)
	chat(t, bob, "hello", http.StatusPaymentRequired)
	r.awaitPage(t, "for POST /v1/chat/completions")

	withCarol := strings.ReplaceAll(team, "alice", "carol")
	save(t, opts, withCarol+"gateways: {}\n")
	r.awaitPage(t, "no longer lists the running gateway")
	if _, err := keyring.Load(opts.Home, "carol"); err == nil || len(r.edits) > 0 {
		t.Error("a refused edit has made a key, or an epoch")
	}
	chat(t, r.agents["alice"], "hello", http.StatusOK)
	save(t, opts, withCarol)
	e := <-r.edits
	if e.Epoch != 2 || !slices.Equal(e.Added, []string{"carol"}) || !slices.Equal(e.Removed, []string{"alice"}) {
		t.Fatalf("the edit gives %+v", e.Change)
	}
	chat(t, r.agents["alice"], "hello", http.StatusUnauthorized)
	chat(t, e.agents["carol"], "hello", http.StatusOK)
	save(t, opts, strings.Replace(withCarol, "agents: [carol", "agents: [idle, carol", 1))
	if e := <-r.edits; e.Epoch != 2 || !slices.Equal(e.Added, []string{"idle"}) {
		t.Errorf("an agent with no permission gives %+v", e.Change)
	}
	r.stop()

	// To go back to an earlier file is an edit like any other.
	save(t, opts, team)
	again := start(t, opts)
	if again.agents["Bob B"].APIKey != bob.APIKey || again.ChainID != r.ChainID || again.Page == r.Page {
		t.Errorf("it starts again as %+v", again.Stack)
	}
	chat(t, proxy.Access{BaseURL: again.agents["alice"].BaseURL, APIKey: r.agents["alice"].APIKey}, "hello", http.StatusUnauthorized)
	// Carol was removed while nothing ran.
	save(t, opts, withCarol)
	chat(t, proxy.Access{BaseURL: again.agents["alice"].BaseURL, APIKey: e.agents["carol"].APIKey}, "hello", http.StatusUnauthorized)
	if back := (<-again.edits).agents["carol"]; back.APIKey == "" || back.APIKey == e.agents["carol"].APIKey {
		t.Errorf("carol comes back with the API key %q", back.APIKey)
	}
	// Each prompt is 9 or 12 tokens at $2 a million, and each answer 10 or 900 at $10.
	if got := again.usage(t); got["cent"].Used != 9024 || got["team"].Used != 9024+2*118 || got["team"].Uncharged != 0 {
		t.Errorf("after a restart, the usage is %+v", got)
	}
}

func TestCountsARealUpstreamsTokensAndChargesItsTabsAtTheStop(t *testing.T) {
	t.Parallel()
	api := &mockllm.API{Key: "secret"}
	upstream := httptest.NewServer(api)
	defer upstream.Close()
	tokens := "policy: p\ngateways: {llm}\nagents: {alice}\nresources: {all: {capacity: 1000000, allow: [{agents: [alice], action: POST /v1/*}]}}\n"
	opts := options(t, tokens)
	opts.Gateway.Upstream, opts.Gateway.Credential = upstream.URL+"/v1/", api.Key
	r := start(t, opts)
	save(t, opts, strings.Replace(tokens, "1000000", "$1", 1))
	r.awaitPage(t, "give --prices")
	save(t, opts, tokens)
	for range 8 {
		chat(t, r.agents["alice"], "hello", http.StatusOK)
	}
	r.stop()
	if got := start(t, opts).usage(t)["all"]; got.Used != api.Tokens() || got.Uncharged != 0 || got.Agents["alice"].Uses >= 8 {
		t.Errorf("the API counts %d tokens in 8 calls, and the chain %+v", api.Tokens(), got)
	}
}

func TestNamesAMistakeBeforeAnythingRuns(t *testing.T) {
	t.Parallel()
	const upstream = "http://127.0.0.1:1"
	cost, err := gateway.ParseCost("POST /v1/images/*=$0.04")
	check(t, err)
	dollarCost := []gateway.Cost{cost}
	for want, spoil := range map[string]func(*Options){
		"give --prices":          func(o *Options) { o.Gateway.Upstream = upstream },
		"a --cost is in dollars": func(o *Options) { o.Gateway.Upstream, o.Gateway.Costs = upstream, dollarCost },
		"needs --upstream":       func(o *Options) { o.Gateway.CredentialFile = o.Path },
		"cannot serve":           func(o *Options) { o.Meter.Kind = "fixed" },
		"unknown API":            func(o *Options) { o.Gateway.Upstream, o.Meter.Kind = upstream, "opnai" },
		"not an http":            func(o *Options) { o.Gateway.Upstream = "api"; save(t, *o, "policy: p\nresources: {}\n") },
		"lists no gateway":       func(o *Options) { save(t, *o, team+"gateways: {}\n") },
		"team.yaml:4: unknown":   func(o *Options) { save(t, *o, strings.Replace(team, "[alice]", "[alicia]", 1)) },
		"no-such-prices":         func(o *Options) { o.Meter.Prices = filepath.Join(o.Home, "no-such-prices") },
		"add :usd to the meter":  func(o *Options) { o.Gateway.Upstream, o.Meter.Kind, o.Meter.Cost = upstream, "json:n", 5 },
	} {
		opts := options(t, team)
		spoil(&opts)
		_, err := Start(t.Context(), opts)
		if _, input := errors.AsType[*InputError](err); !input || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, err := os.Stat(filepath.Join(opts.Home, "client.toml")); err == nil {
			t.Errorf("%s: a chain was made", want)
		}
	}
}
