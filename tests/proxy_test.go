package tests

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
)

const retryCount = "X-Stainless-Retry-Count"

func (p *proxied) send(t *testing.T, method, url, body string, headers ...string) served {
	t.Helper()
	return readServed(web.Transport.RoundTrip(p.request(t.Context(), t, method, url, body, headers...)))
}

// chat is alice's, and wants a status, and so many more requests at the API.
func (p *proxied) chat(t *testing.T, status int, dispatches int64, body string, headers ...string) served {
	t.Helper()
	before, alice := p.api.requests.Load(), p.agents["alice"]
	got := p.send(t, http.MethodPost, alice.BaseURL+"/chat/completions", body, append([]string{"Authorization", "Bearer " + alice.APIKey}, headers...)...)
	if n := p.api.requests.Load() - before; got.status != status || n != dispatches {
		t.Fatalf("with %q, the API gets %d requests, and the agent %+v; want %d, and status %d", headers, n, got, dispatches, status)
	}
	return got
}

func TestProxyPaysOnceForEachCall(t *testing.T) {
	t.Parallel()
	p, body := newProxied(t, "openai"), chatBody("hello", false)
	first := p.chat(t, 200, 1, body, retryCount, "0")
	if again := p.chat(t, 200, 0, body, retryCount, "1"); first.cost < 1 || len(first.header.Get("Fairbind-Tx")) != 64 ||
		again.body != first.body || again.outcome != "replayed" || again.header.Get("Fairbind-Tx") != first.header.Get("Fairbind-Tx") {
		t.Fatalf("the call gets %+v, and its retry %+v", first, again)
	}
	p.chat(t, 200, 1, body, retryCount, "0")
	p.api.order("fail/500")
	p.chat(t, 500, 1, body, retryCount, "0")
	p.chat(t, 200, 1, body, retryCount, "1")

	p.api.order("fail/429")
	p.chat(t, 429, 1, body, "Idempotency-Key", "a")
	p.chat(t, 200, 1, body, "Idempotency-Key", "a")
	p.chat(t, 200, 0, body, "Idempotency-Key", "a")
	p.chat(t, 400, 0, chatBody("other", false), "Idempotency-Key", "a")
	p.chat(t, 400, 0, body, "Idempotency-Key", strings.Repeat("a", 256))

	alice, before := p.agents["alice"], p.api.requests.Load()
	url, auth := alice.BaseURL+"/chat/completions", "Bearer "+alice.APIKey
	var copies sync.WaitGroup
	for range 8 {
		copies.Go(func() {
			if got := p.send(t, http.MethodPost, url, body, "Authorization", auth, "Idempotency-Key", "b"); got.status != http.StatusOK {
				t.Errorf("a copy gets %+v", got)
			}
		})
	}
	copies.Wait()

	// The agent hangs up while the API is at work.
	p.api.order("hold")
	ctx, hangUp := context.WithCancel(t.Context())
	copies.Go(func() {
		readServed(web.Transport.RoundTrip(p.request(ctx, t, http.MethodPost, url, chatBody("slow", false), "Authorization", auth, retryCount, "0")))
	})
	eventually(t, "the API has one request for the copies, and the slow one", func() bool { return p.api.requests.Load() == before+2 })
	hangUp()
	copies.Wait()
	p.api.order("release")
	p.chat(t, 200, 0, chatBody("slow", false), retryCount, "1")

	if got := p.chat(t, 200, 1, chatBody("hello", true)); got.cost < 1 || !strings.HasSuffix(got.body, "[DONE]\n\n") {
		t.Fatalf("a stream is %+v", got)
	}
	p.wantCharged(t)
}

func TestProxyPaysForNoRetryAcrossACrash(t *testing.T) {
	t.Parallel()
	p, body, slow := newProxied(t, "openai"), chatBody("hello", false), chatBody("slow", false)
	restart := func(listen string) {
		p.running.kill(t)
		p.start(t, "--listen", listen)
	}
	listen := freeGuideAddress(t)
	restart(listen)
	p.chat(t, 200, 1, body, "Idempotency-Key", "a")
	p.api.order("hold")
	alice := p.agents["alice"]
	var first sync.WaitGroup
	first.Go(func() {
		p.send(t, http.MethodPost, alice.BaseURL+"/chat/completions", slow, "Authorization", "Bearer "+alice.APIKey, retryCount, "0")
	})
	eventually(t, "the API has the slow call", func() bool { return p.api.requests.Load() == 2 })
	restart(listen)
	first.Wait()
	p.api.order("release")

	if got := p.chat(t, 424, 0, slow, retryCount, "1"); got.header.Get("X-Should-Retry") != "false" || !strings.Contains(got.body, "restarted") {
		t.Errorf("the retry gets %+v", got)
	}
	p.chat(t, 424, 0, body, "Idempotency-Key", "a")
	// This one's first attempt found no proxy.
	p.chat(t, 200, 1, body, retryCount, "1")
	p.chat(t, 200, 1, slow, retryCount, "0")
}

func TestProxyRefuses(t *testing.T) {
	t.Parallel()
	p, body := newProxied(t, "openai"), chatBody("hello", false)
	p.chat(t, 403, 0, body, "Origin", "https://example.com")
	p.chat(t, 401, 0, body, "Authorization", "Bearer fb-wrong")
	p.chat(t, 400, 0, "{")
	p.api.order("fail/307")
	if h := p.chat(t, 307, 1, body).header; h.Get("Location") != "" || h.Get("Fairbind-Location") == "" || h.Get("Access-Control-Allow-Origin") != "" {
		t.Fatalf("a redirect has %v", h)
	}
	broken := chatBody("mock:break=1", false)
	p.chat(t, 424, 1, broken, retryCount, "0")
	if h := p.chat(t, 424, 0, broken, retryCount, "1").header; h.Get("X-Should-Retry") != "false" || h.Get("Fairbind-Tx") == "" {
		t.Fatalf("an unknown outcome has %v", h)
	}
	if got := p.chat(t, 200, 1, chatBody("mock:break=1", true)); got.err == nil || !strings.Contains(got.body, "outcome_unknown") {
		t.Fatalf("a broken stream is %+v", got)
	}

	old := p.agents["alice"]
	var health served
	eventually(t, "the proxy is healthy", func() bool {
		health = p.send(t, http.MethodGet, p.running.url+"/healthz", "")
		return health.status == http.StatusOK
	})
	metrics := p.send(t, http.MethodGet, p.running.url+"/metrics", "")
	if !strings.Contains(metrics.body, `fairbind_proxy_requests_total{outcome="outcome_unknown"} 2`) || strings.Contains(health.body+metrics.body, "alice") {
		t.Fatalf("the health is %+v, and the metrics %+v", health, metrics)
	}
	if got := p.send(t, http.MethodDelete, old.BaseURL+"/files/1", "", "X-Api-Key", old.APIKey); got.status/100 != 4 || !strings.HasPrefix(got.body, `{"type":"error"`) {
		t.Fatalf("a request that the policy does not allow gets %+v", got)
	}

	fresh := strings.TrimSpace(expect(t, 0, p.home, "key", "api", "alice", "--new").stdout)
	p.chat(t, 401, 0, body)
	p.chat(t, 200, 1, body, "Authorization", "Bearer "+fresh)
	check(t, p.running.stop())
	if log := p.running.printed(); strings.Count(log, old.APIKey) != 1 || strings.Contains(log, fresh) {
		t.Fatalf("an API key is logged:\n%s", log)
	}
	bob := p.agents["bob"].APIKey
	if p.start(t, "--patience", "100ms"); p.agents["alice"].APIKey != fresh || p.agents["bob"].APIKey != bob {
		t.Fatalf("after a restart the agents are %v", p.agents)
	}
	p.gateway.kill(t)
	if h := p.chat(t, 503, 0, body).header; h.Get("X-Should-Retry") != "true" || p.send(t, http.MethodGet, p.running.url+"/healthz", "").status != http.StatusServiceUnavailable {
		t.Fatalf("without its gateway, the proxy is healthy or says %v", h)
	}
}

func TestProxyPrintsWhatToPaste(t *testing.T) {
	t.Parallel()
	p := newProxied(t, "anthropic")
	args := []string{"proxy", "--key", "bob", "--authority", p.authority, "--policy", p.policy, "--gateway", p.gateway.url}
	second := p.serve(t, nil, args...)
	if want := "# bob\nexport ANTHROPIC_BASE_URL='" + second.url + "' ANTHROPIC_API_KEY=" + p.agents["bob"].APIKey + "\nready"; !strings.HasPrefix(second.printed(), want) {
		t.Fatalf("the proxy prints %q, want %q", second.printed(), want)
	}
	expect(t, 2, p.home, append(args, "--listen", ":0")...)
	expect(t, 2, p.home, append(args, "--listen", "127.0.0.1:0", "--policy", "another")...)
}
