package tests

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// together runs subtests at once, since they mostly wait for the chain.
func together(t *testing.T, cases map[string]func(t *testing.T)) {
	t.Helper()
	var all sync.WaitGroup
	for name, run := range cases {
		all.Go(func() { t.Run(name, run) })
	}
	all.Wait()
}

func TestEachAPIIsChargedWhatItCounts(t *testing.T) {
	t.Parallel()
	g := newMetered(t, roomyBudgets, "alice")
	alice := g.spender(t, "alice", "alice")
	const (
		messages = `{"model":"m","max_tokens":50,"stream":STREAM,"messages":[{"role":"user","content":"PROMPT"}],"tools":[TOOLS]}`
		contents = `{"contents":[{"parts":[{"text":"PROMPT"}]}],"generationConfig":{"maxOutputTokens":50},"tools":[TOOLS]}`
	)
	cases := map[string]func(*testing.T){}
	for _, c := range []struct{ api, path, streamPath, body, tool string }{
		{"openai", chatPath, chatPath, messages, `{"type":"function","function":{"name":"look"}}`},
		{"openai", "/v1/responses", "/v1/responses", `{"model":"m","max_output_tokens":50,"stream":STREAM,"input":"PROMPT","tools":[TOOLS]}`, `{"type":"function","name":"look"}`},
		{"anthropic", "/v1/messages", "/v1/messages", messages, `{"name":"look"}`},
		{"gemini", "/v1beta/models/m:generateContent", "/v1beta/models/m:streamGenerateContent?alt=sse", contents, `{"functionDeclarations":[{"name":"look"}]}`},
		{"gemini", "", "/v1beta/models/m:streamGenerateContent", contents, `{"functionDeclarations":[{"name":"look"}]}`},
	} {
		for stream, path := range map[bool]string{false: c.path, true: c.streamPath} {
			if path == "" {
				continue
			}
			cases[fmt.Sprintf("%s,stream=%t", strings.ReplaceAll(path, "/", "."), stream)] = func(t *testing.T) {
				api := newMock(t)
				e := g.embedded(t, t.TempDir(), g.meterOptions(t, c.api, api.url), nil)
				call := func(prompt, tools string) (got served, tokens uint64) {
					before := api.Tokens()
					got = post(t, alice, e.url+path, strings.NewReplacer("STREAM", fmt.Sprint(stream), "PROMPT", prompt, "TOOLS", tools).Replace(c.body))
					return got, api.Tokens() - before
				}
				charged := func(got served, cost uint64) {
					t.Helper()
					if g.wantCost(t, got.result, cost); got.cost != int64(cost) {
						t.Errorf("the agent is told a cost of %d, want %d", got.cost, cost)
					}
				}
				text, textTokens := call("mock:cached=3", "")
				tool, toolTokens := call("mock:extra=5000", c.tool)
				failed, _ := call("mock:status=429", "")
				silent, _ := call("mock:silent=1", "")
				broken, _ := call("mock:break=1", "")
				charged(text.want(t, 200, "answered", "stand-in"), textTokens)
				charged(tool.want(t, 200, "answered", `"look"`), toolTokens)
				charged(failed.want(t, 429, "answered", "error"), 0)
				charged(silent.want(t, 200, "answered", "stand-in"), silent.result.Amount)
				g.wantCost(t, broken.wantError(t, "unknown", true, "will not be sent again"), broken.result.Amount)
				if inHeader := text.header.Get(gatewayapi.CostHeader) != ""; inHeader == stream {
					t.Errorf("the cost is in a header: %t", inHeader)
				}
				if path == chatPath && stream && strings.Contains(text.body, "prompt_tokens") {
					t.Errorf("the agent gets usage that it did not ask for: %s", text.body)
				}
				if n := e.idle(t); n.Calls != 5 || n.Charges != 5 || n.Unreported+n.Unknown != 2 || n.Overage != toolTokens-tool.result.Amount {
					t.Errorf("the counts are %+v", n)
				}
			}
		}
	}
	together(t, cases)
}

func TestMeteredCalls(t *testing.T) {
	t.Parallel()
	g := newMetered(t, roomyBudgets, "alice")
	alice, body := g.spender(t, "alice", "alice"), chatBody("hello", true)
	start := func(t *testing.T, change func(*gateway.Options)) (embedded, *mock) {
		api := newMock(t)
		opts := g.meterOptions(t, "openai", api.url)
		if change != nil {
			change(&opts)
		}
		return g.embedded(t, t.TempDir(), opts, nil), api
	}
	terms := func(t *testing.T, url string) gatewayapi.Terms {
		return decode[gatewayapi.Terms](t, readServed(web.Get(url+gatewayapi.TermsPath)).body)
	}
	together(t, map[string]func(*testing.T){
		"a stream is not held, and an agent that hangs up pays what the API reports": func(t *testing.T) {
			// The second answer is too long to store, and so goes at the agent's pace.
			for _, maxAnswer := range []int64{1 << 20, 10} {
				e, api := start(t, func(o *gateway.Options) { o.MaxAnswerBytes = maxAnswer })
				p := pay(t, alice, e.url, chatPath, body)
				release := api.hold(t, func() {
					ctx, hangUp := context.WithCancel(t.Context())
					defer hangUp()
					res, err := p.open(ctx, e.url)
					check(t, err)
					defer res.Body.Close()
					_, err = bufio.NewReader(res.Body).ReadString('T')
					check(t, err)
				})
				release()
				g.wantCost(t, p.result, api.Tokens())
				if again := p.send(e.url); maxAnswer > 10 && (again.outcome != "replayed" || again.header.Get(gatewayapi.CostHeader) != fmt.Sprint(api.Tokens())) {
					t.Errorf("a retry gets %+v", again)
				}
			}
		},
		"a use serves only the meter that it names": func(t *testing.T) {
			e, api := start(t, nil)
			plain, plainAPI := start(t, func(o *gateway.Options) { o.Meter = nil })
			own := terms(t, e.url)
			if own.Format <= gatewayapi.Format {
				t.Errorf("a released client would take terms of format %d", own.Format)
			}
			for want, changed := range map[string]*client.Transport{
				"another data folder":   retermed(alice, own.Meter.Folder, strings.Repeat("0", 32)),
				"names the gateway key": retermed(alice, own.Meter.Gateway, fmt.Sprintf("%x", g.public("other"))),
			} {
				post(t, changed, e.url+chatPath, body).wantError(t, "refused", true, want)
			}
			pay(t, alice, plain.url, chatPath, body).send(e.url).want(t, 403, "refused", "names no gateway")
			pay(t, alice, e.url, chatPath, body).send(plain.url).want(t, 403, "refused", "has no meter")
			if api.Calls()+plainAPI.Calls() > 0 {
				t.Error("a request was forwarded")
			}
		},
		"a use that is turned down is closed and charged 0": func(t *testing.T) {
			e, api := start(t, nil)
			short := post(t, retermed(alice, `"output":"1"`, `"output":"0.5"`), e.url+chatPath, body)
			g.wantCost(t, short.wantError(t, "refused", true, "the request may cost"), 0)
			p := pay(t, alice, e.url, chatPath, body)
			other := p
			other.body = chatBody("other", true)
			other.send(e.url).want(t, 403, "refused", "bound to another request")
			g.wantCost(t, p.result, 0)
			if p.send(e.url).want(t, 403, "refused", "the use is closed"); api.Calls() > 0 {
				t.Error("a request was forwarded")
			}
		},
		"a use past its age is not dispatched": func(t *testing.T) {
			e, api := start(t, func(o *gateway.Options) { o.UseAge = time.Second })
			p := pay(t, alice, e.url, chatPath, body)
			g.wantCost(t, p.result, 0)
			if p.send(e.url).want(t, 403, "refused", "older than"); api.Calls() > 0 || e.idle(t).Abandoned != 1 {
				t.Errorf("the API counts %d calls, and the gateway %+v", api.Calls(), e.Counts())
			}
		},
		"nor while the gateway cannot see the chain": func(t *testing.T) {
			down := newCountingAPI(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
			e, _ := start(t, func(o *gateway.Options) { o.UseAge, o.Chain.Nodes = time.Second, []string{down.URL} })
			p := pay(t, alice, e.url, chatPath, body)
			paidAt := time.Now()
			eventually(t, "the use is old", func() bool { return time.Since(paidAt) > 1500*time.Millisecond })
			p.send(e.url).want(t, 403, "refused", "older than")
		},
		"a route is refused, free or fixed": func(t *testing.T) {
			e, _ := start(t, func(o *gateway.Options) {
				o.Costs, o.Meter = []gateway.Cost{{Route: "POST /v1/images/*", Amount: 40}}, refunding(t, "500")
			})
			post(t, alice, e.url+"/v1/audio/speech", "{}").wantError(t, "refused", false, "--cost")
			post(t, alice, e.url+chatPath+"?fields=id", body).wantError(t, "refused", false, "query parameter")
			post(t, alice, e.url+chatPath, "hello").wantError(t, "refused", false, "not a JSON object")
			g.wantCost(t, post(t, alice, e.url+"/v1/images/generations", "{}").want(t, 404, "answered", "").result, 40)
			g.wantCost(t, post(t, alice, e.url+"/v1/responses/input_tokens", "{}").want(t, 404, "answered", "").result, 0)
		},
		"room that is tied up is waited for": func(t *testing.T) {
			e, api := start(t, nil)
			small, dear := g.spender(t, "alice", "small"), strings.Replace(body, "500", "1000", 1)
			answers := make(chan served, 1)
			release := api.hold(t, func() { go func() { answers <- post(t, small, e.url+chatPath, dear) }() })
			config := g.config
			config.Timeout = 2 * time.Second
			hasty := *small
			var err error
			hasty.Client, err = client.New(config)
			check(t, err)
			defer hasty.Client.Close()
			if got := post(t, &hasty, e.url+chatPath, dear); got.result.Outcome == authz.Exhausted && !got.result.Full.Pending || got.err == nil {
				t.Errorf("a call that gives up gets %+v", got)
			}
			time.AfterFunc(500*time.Millisecond, release) // it need not come at any one moment
			var got served
			eventually(t, "a call ends within the transport's patience of 5 s", func() bool {
				began := time.Now()
				got = post(t, small, e.url+chatPath, dear)
				return got.result.Outcome != authz.Exhausted || time.Since(began) < 5*time.Second
			})
			got.want(t, 200, "answered", "[DONE]")
			(<-answers).want(t, 200, "answered", "[DONE]")
		},
		"a one-shot use pays for one call, and a budget's reservation must name the gateway": func(t *testing.T) {
			e, api := start(t, nil)
			once := g.spender(t, "alice", "once")
			_, err := g.chain.Reserve(t.Context(), client.Request{Key: once.Key, Grant: once.Grant})
			check(t, err)
			first := post(t, once, e.url+chatPath, body).want(t, 200, "answered", "[DONE]")
			post(t, once, e.url+chatPath, body).want(t, 200, "replayed", "[DONE]")
			if n := e.idle(t); first.result.Amount != 1 || first.cost >= 0 || n.Charges+n.RefusedCharges > 0 || api.Calls() != 1 {
				t.Errorf("the call has %+v, and the gateway %+v", first, n)
			}
			held, err := g.chain.Reserve(t.Context(), client.Request{Key: alice.Key, Grant: alice.Grant, Amount: 5000})
			check(t, err)
			callThrough(alice, newPost(t, e.url+chatPath, body), client.CallOptions{Reservation: held.Reservation}).wantError(t, "refused", false, "names no gateway")
		},
	})
}

func TestMeteringFromTheCommandLine(t *testing.T) {
	t.Parallel()
	g, api := newMetered(t, roomyBudgets, "alice"), newMock(t)
	grant, prices := filepath.Join(g.home, "alice.grant"), filepath.Join(g.home, "prices.json")
	check(t, os.WriteFile(grant, g.spender(t, "alice", "alice").Grant.Encode(), 0o600))
	check(t, os.WriteFile(prices, []byte(`{"gpt-mock": {"input_cost_per_token": 2e-6, "output_cost_per_token": 2e-6}}`), 0o600))
	gw := g.meteringGateway(t, api, "--prices", prices)
	call := func(code int, url, body string) called {
		t.Helper()
		return g.call(t, code, grant, "--key", "alice", "--data", body, url)
	}
	if got := call(0, gw.url+chatPath, chatBody("hello", true)); got.Cost == nil || *got.Cost != 2*api.Tokens() || g.bill(t, got.Reservation).Cost != *got.Cost {
		t.Errorf("got %+v for %d tokens", got, api.Tokens())
	}
	if got := call(3, gw.url+chatPath, `{"model":"other","messages":[]}`); got.Spent || !strings.Contains(got.Error, "no price") {
		t.Errorf("a model without a price gets %+v", got)
	}
	if got := call(3, gw.url+chatPath, strings.Replace(chatBody("hello", false), "500", "900000", 1)); got.Full == nil || got.Full.Resource != "alice" {
		t.Errorf("a call over the budget gets %+v", got)
	}

	before := api.Tokens()
	m := connectModel(t, g.home, "--key", "alice", "--grant", grant, "--gateway", gw.url)
	if got := m.want("answered yes", "call", `{"path": %q, "body": %q}`, chatPath, chatBody("hello", false)).Answer; got.Cost == nil || *got.Cost != 2*(api.Tokens()-before) {
		t.Errorf("the model gets %+v", got)
	}

	credits := newCountingAPI(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Credits", "7") })
	generic := g.gateway(t, "gw2", credits, "--key", "other", "--meter", "header:X-Credits", "--cost", "POST /search=20")
	if got := call(0, generic.url+"/search", "q"); got.Amount != 20 || g.bill(t, got.Reservation).Cost != 7 || got.Cost == nil || *got.Cost != 7 {
		t.Errorf("a generic meter gives %+v", got)
	}
	call(3, generic.url+"/other", "q")

	unlisted := g.gateway(t, "gw3", credits, "--key", "unlisted", "--meter", "fixed", "--cost", "POST /*=20")
	eventually(t, "the gateway warns", func() bool { return strings.Contains(unlisted.printed(), "does not list this gateway's key") })
	if got := call(3, unlisted.url+"/search", "q"); got.Spent || !strings.Contains(got.Error, "under gateways") || strings.Contains(gw.printed(), "does not list") {
		t.Errorf("an unlisted gateway gives %+v", got)
	}
	if out := expect(t, 2, g.home, "gateway", "--id", "x", "--policy", g.policy, "--upstream", api.url, "--key", "llm", "--meter", "openai", "--cost", "POST /a=$1"); !strings.Contains(out.stderr, "counts tokens") {
		t.Errorf("dollars under a meter of tokens give %s", out.stderr)
	}
	for _, flags := range []string{"--meter openai", "--key llm", "--key llm --meter opnai", "--key llm --meter fixed", "--key llm --meter openai --max-use-age 2h"} {
		expect(t, 2, g.home, append([]string{"gateway", "--id", "x", "--policy", g.policy, "--upstream", api.url}, strings.Fields(flags)...)...)
	}
}

func TestGuideMetering(t *testing.T) {
	t.Parallel()
	runGuide(t, "metering.md")
}

func refunding(t *testing.T, statuses string) *meter.Meter {
	t.Helper()
	m, err := meter.New(meter.Options{Kind: "openai", Refund: statuses})
	check(t, err)
	return m
}
