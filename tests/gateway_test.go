package tests

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// callAtOnce runs "fairbind call" with each list of arguments, and returns the
// one that passes. The rest must be refused with the outcome, and spend nothing.
func (g *guarded) callAtOnce(t *testing.T, refusal string, calls ...[]string) called {
	t.Helper()
	outputs := make([]output, len(calls))
	var racers sync.WaitGroup
	for i, args := range calls {
		racers.Go(func() { outputs[i] = run(g.home, append([]string{"call", "--json"}, args...)...) })
	}
	racers.Wait()
	var winners []called
	for _, out := range outputs {
		if got := decode[called](t, out.stdout); out.code == 0 {
			winners = append(winners, got)
		} else if out.code != 3 || got.Outcome != refusal || got.Spent {
			t.Errorf("want %s, got %s", refusal, out)
		}
	}
	if len(winners) != 1 {
		t.Fatalf("want one winner, got %+v", winners)
	}
	return winners[0]
}

func TestGatewayTwentyAgentsRaceForOneCall(t *testing.T) {
	t.Parallel()
	var agents []string
	for i := range 20 {
		agents = append(agents, fmt.Sprintf("agent%d", i))
	}
	g, api := newGuarded(t, agents...), newCountingAPI(t, nil)
	gateways := []*service{g.gateway(t, "gw1", api), g.gateway(t, "gw2", api)}
	var calls [][]string
	for i, agent := range agents {
		calls = append(calls, []string{g.grantFile(t, agent, "POST /v1/deploy"), "--key", agent, "-X", "POST", "--data", agent, gateways[i%2].url + "/v1/deploy"})
	}
	winner := g.callAtOnce(t, "conflict", calls...)
	api.want(t, 1)
	if key := api.seen()[0].Header.Get("Idempotency-Key"); key != winner.Tx.String() || winner.Outcome != "used" || winner.Status != http.StatusOK {
		t.Fatalf("the upstream has the key %s, and the winner %+v", key, winner)
	}

	i := slices.Index(agents, strings.TrimPrefix(winner.Body, "call 1: "))
	if again := g.call(t, 0, calls[i]...); again.Tx != winner.Tx || again.Body != winner.Body || !again.Replayed {
		t.Fatalf("the same call again gives %+v, after %+v", again, winner)
	}
	calls[i][len(calls[i])-1] = gateways[(i+1)%2].url + "/v1/deploy"
	if other := g.call(t, 3, calls[i]...); other.Outcome != "already_used" {
		t.Fatalf("the same call at the other gateway gives %+v", other)
	}
	api.want(t, 1)
}

func TestGatewayBudgetOf100PassesOneCallOf60(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice", "bob"), newCountingAPI(t, nil)
	var calls [][]string
	for _, agent := range []string{"alice", "bob"} {
		gw := g.gateway(t, "for-"+agent, api, "--cost", "POST /v1/*=5", "--cost", "POST /v1/chat=60")
		calls = append(calls, []string{g.grantFile(t, agent, "POST /v1/chat"), "--key", agent, "--data", "hi", gw.url + "/v1/chat"})
	}
	for flag, reason := range map[string]string{"--amount": "costs 60", "--max-cost": "limit of 59"} {
		if got := g.call(t, 3, append([]string{flag, "59"}, calls[0]...)...); got.Spent || !strings.Contains(got.Error, reason) {
			t.Fatalf("%s 59 gives %+v", flag, got)
		}
	}
	if winner := g.callAtOnce(t, "exhausted", calls...); winner.Amount != 60 {
		t.Fatalf("the winner is %+v", winner)
	}
	api.want(t, 1)
	g.wantUsed(t, g.transport(t, "alice", "POST /v1/chat").Grant, 60)
}

func TestGatewayReplaysCountOnce(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	first, second := g.gateway(t, "gw1", api), g.gateway(t, "gw2", api)
	p := pay(t, g.transport(t, "alice", "POST /v1/deploy"), first.url, "/v1/deploy", "go")

	answers := make([]served, 16)
	var senders sync.WaitGroup
	for i := range answers {
		senders.Go(func() { answers[i] = p.send(first.url) })
	}
	senders.Wait()
	slices.SortFunc(answers, func(a, b served) int { return strings.Compare(a.outcome, b.outcome) })
	answers[0].want(t, 200, "answered", "call 1: go")
	for _, answer := range append(answers[1:], p.send(first.url), p.send(first.url)) {
		answer.want(t, 200, "replayed", "call 1: go")
	}

	twin := expect(t, 1, g.home, "gateway", "--id", "gw1", "--policy", g.policy, "--upstream", api.URL, "--listen", "127.0.0.1:0")
	if !strings.Contains(twin.stderr, "another gateway is running") {
		t.Fatal(twin)
	}
	first.kill(t)
	first = g.gateway(t, "gw1", api)
	p.send(first.url).want(t, 200, "replayed", "call 1: go")
	p.send(second.url).want(t, 403, "refused", "another gateway")

	first.kill(t)
	check(t, os.RemoveAll(filepath.Join(g.home, "gateways", g.policy, "gw1")))
	p.send(g.gateway(t, "gw1", api).url).want(t, 403, "refused", "another gateway")
	api.want(t, 1)
}

func TestGatewayKilledInADispatchSaysUnknown(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	api := newCountingAPI(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	gw := g.gateway(t, "gw1", api)
	p := pay(t, g.transport(t, "alice", "POST /v1/chat"), gw.url, "/v1/chat", "go")
	lost := make(chan served)
	go func() { lost <- p.send(gw.url) }()
	eventually(t, "the upstream has the request", func() bool { return len(api.seen()) == 1 })
	gw.kill(t)
	if got := <-lost; got.err == nil {
		t.Fatalf("a killed gateway answers %+v", got)
	}

	gw = g.gateway(t, "gw1", api)
	p.send(gw.url).want(t, 502, "unknown", "outcome unknown")
	tx := p.result.Tx.String()
	got := g.call(t, 4, g.grantFile(t, "alice", "POST /v1/chat"), "--key", "alice", "--data", "go", "--resume", tx, gw.url+"/v1/chat")
	if got.Outcome != "unknown" || !got.Spent || !strings.Contains(got.Hint, "--resume "+tx) {
		t.Fatalf("got %+v", got)
	}
	api.want(t, 1)
}

func TestGatewayRefusesAnyChange(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice", "bob"), newCountingAPI(t, nil)
	gw := g.gateway(t, "gw1", api, "--max-body", "1KiB", "--pass-header", "x-tenant")
	alice := g.transport(t, "alice", "POST /any/a")
	original := pay(t, alice, gw.url, "/any/a?x=1", "go")
	encode := base64.StdEncoding.EncodeToString
	set := func(name, value string) func(*paid) { return func(p *paid) { p.header.Set(name, value) } }
	receipt := func(r *client.Receipt) func(*paid) {
		return func(p *paid) {
			p.header.Set("Fairbind-Fact", r.Fact)
			p.header.Set("Fairbind-Proof", r.Proof)
		}
	}
	reserved, err := g.chain.Reserve(t.Context(), client.Request{Key: alice.Key, Grant: alice.Grant})
	check(t, err)
	r := original.result.Receipt
	for name, c := range map[string]struct {
		change func(*paid)
		status int
		reason string
	}{
		"method":         {func(p *paid) { p.method = http.MethodDelete }, 403, "does not allow"},
		"path":           {func(p *paid) { p.target = "/any/b?x=1" }, 403, "bound to another request"},
		"other action":   {func(p *paid) { p.target = "/v1/deploy" }, 403, "does not allow"},
		"dot segment":    {func(p *paid) { p.target = "/any/../v1/deploy" }, 400, "dot segment"},
		"query":          {func(p *paid) { p.target = "/any/a?x=2" }, 403, "bound to another request"},
		"body":           {func(p *paid) { p.body = "stop" }, 403, "bound to another request"},
		"long body":      {func(p *paid) { p.body = strings.Repeat("x", 1025) }, 413, "1024 bytes"},
		"content type":   {set("Content-Type", "text/xml"), 403, "bound to another request"},
		"encoding":       {set("Content-Encoding", "gzip"), 403, "bound to another request"},
		"range":          {set("Range", "bytes=0-1"), 403, "bound to another request"},
		"condition":      {set("If-Match", "*"), 403, "bound to another request"},
		"passed header":  {set("X-Tenant", "other"), 403, "bound to another request"},
		"escaped letter": {func(p *paid) { p.target = "/any/%61?x=1" }, 400, "written plainly"},
		"agent":          {set("Fairbind-Signature", encode(ed25519.Sign(g.keys["bob"], gatewayapi.Signed(r.ChainID, r.Tx[:], r.Binding[:])))), 403, "not signed by the agent"},
		"action text":    {set("Fairbind-Action", encode([]byte("POST /*"))), 403, "not those of the use"},
		"salt":           {set("Fairbind-Action-Salt", encode(make([]byte, 32))), 403, "not those of the use"},
		"proof":          {set("Fairbind-Proof", reserved.Receipt.Proof), 403, "does not verify"},
		"reservation":    {receipt(reserved.Receipt), 403, "not of a use"},
		"not base64":     {set("Fairbind-Fact", "!"), 403, "not base64"},
		"no receipt":     {func(p *paid) { p.header = http.Header{} }, 403, "fairbind call"},
		"upgrade":        {set("Upgrade", "websocket"), 400, "upgrade"},
		"trace":          {func(p *paid) { p.method = http.MethodTrace }, 400, "TRACE"},
	} {
		t.Run(name, func(t *testing.T) {
			p := original
			p.header = p.header.Clone()
			c.change(&p)
			p.send(gw.url).want(t, c.status, "refused", c.reason)
		})
	}
	owner := fmt.Sprintf("%x", g.public("owner"))
	original.send(g.gateway(t, "gw1", api, "--policy", "another", "--owner", owner).url).want(t, 403, "refused", "this gateway guards")
	original.send(g.gateway(t, "gw1", api, "--data-dir", t.TempDir()).url).want(t, 403, "refused", "another gateway")
	check(t, gw.stop())
	gw = g.gateway(t, "gw1", api, "--cost", "POST /any/a=2")
	original.send(gw.url).want(t, 402, "refused", "costs 2, and the amount is 1")
	api.want(t, 0)

	check(t, gw.stop())
	original.send(g.gateway(t, "gw1", api).url).want(t, 200, "answered", "call 1: go")
	api.want(t, 1)
}

func TestGatewayKeepsTheCredentialAndItsOwnHeaders(t *testing.T) {
	t.Parallel()
	const secret = "walrus-7f3a9c1e"
	g := newGuarded(t, "alice")
	api := newCountingAPI(t, func(w http.ResponseWriter, _ *http.Request) {
		for name, value := range map[string]string{
			"Fairbind-Outcome": "refused", "Fairbind-Other": "x", "Set-Cookie": "session=1", "X-Echo": secret, "X-Kept": "yes", "Location": "/base/elsewhere",
		} {
			w.Header().Set(name, value)
		}
		w.WriteHeader(http.StatusTemporaryRedirect)
	})
	file := filepath.Join(g.home, "credential")
	check(t, os.WriteFile(file, []byte("Bearer "+secret+"\r\n"), 0o600))
	flags := []string{"gateway", "--policy", g.policy, "--upstream", api.URL + "/base/", "--pass-header", "x-trace", "--id"}
	alice := g.transport(t, "alice", "POST /any/a")
	for i, gw := range []*service{
		g.serve(t, nil, append(flags, "file", "--credential-file", file)...),
		g.serve(t, []string{"FAIRBIND_UPSTREAM_CREDENTIAL=Bearer " + secret}, append(flags, "env")...),
	} {
		p := payWith(t, alice, gw.url, "/any/a%20b?q=%2F&r", "go", http.Header{"X-Trace": {"mine"}, "Accept": {"mine"}})
		for _, name := range []string{"Authorization", "X-HTTP-Method-Override", "X-Original-Url", "Cookie", "Idempotency-Key"} {
			p.header.Set(name, "mine")
		}
		for _, outcome := range []string{"answered", "replayed"} {
			h := p.send(gw.url).want(t, 307, outcome, "").header
			if h.Get("X-Kept") != "yes" || h.Get("Fairbind-Other")+h.Get("Set-Cookie")+h.Get("X-Echo") != "" || len(h.Values("Fairbind-Outcome")) != 1 {
				t.Fatalf("the agent sees %v", h)
			}
		}
		api.want(t, i+1)
		got := api.seen()[i]
		want := http.Header{
			"Accept": {"mine"}, "Authorization": {"Bearer " + secret}, "Connection": {"close"}, "Content-Length": {"2"},
			"Idempotency-Key": {p.result.Tx.String()}, "User-Agent": {"Go-http-client/1.1"}, "X-Trace": {"mine"},
		}
		if fmt.Sprint(got.Header) != fmt.Sprint(want) || got.RequestURI != "/base/any/a%20b?q=%2F&r" {
			t.Fatalf("the upstream sees %s with %v", got.RequestURI, got.Header)
		}
		if check(t, gw.stop()); strings.Contains(gw.printed(), secret) {
			t.Fatal("the log shows the credential")
		}
	}

	url, _ := g.embed(t, t.TempDir(), g.options(api.URL), nil)
	following := readServed((&http.Client{Transport: alice}).Do(newPost(t, url+"/any/a", "go")))
	following.wantError(t, "refused", false, "redirect")
	api.want(t, 3)
	g.wantUsed(t, alice.Grant, 3)
}

func TestGatewayCallSpendsNothingOnWhatWouldBeRefused(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	gw := g.gateway(t, "gw1", api, "--max-body", "8", "--cost", "POST /v1/deploy?big=2")
	stranger := fmt.Sprintf("%x", g.public("heir"))
	foreign, distrustful := g.gateway(t, "gw1", api, "--policy", "another", "--owner", stranger), g.gateway(t, "gw2", api, "--owner", stranger)
	grant, url := g.grantFile(t, "alice", "POST /v1/deploy"), gw.url+"/v1/deploy"
	for _, c := range []struct {
		code   int
		reason string
		args   []string
	}{
		{3, "does not allow", []string{url}},
		{3, "capital letters", []string{"-X", "P0ST", url}},
		{3, "limit of 8 bytes", []string{"-d", "123456789", url}},
		{3, "doubled slash", []string{"-d", "", gw.url + "//v1/deploy"}},
		{3, "percent-encode", []string{"-d", "", url + "?a b"}},
		{3, "HTTP does not allow", []string{"-d", "", "-H", "Bad Name: x", url}},
		{3, "headers are over", []string{"-d", "", "-H", "Long: " + strings.Repeat("x", gatewayapi.MaxOwnHeaderBytes), url}},
		{3, "exhausted", []string{"-d", "", url + "?big"}},
		{3, "guards policy", []string{"-d", "", foreign.url + "/v1/deploy"}},
		{3, "--owner", []string{"-d", "", distrustful.url + "/v1/deploy"}},
		{3, "no_reservation", []string{"-d", "", "--reservation", stranger, url}},
		{2, "no such file", []string{"-d", "@missing", url}},
		{2, "not an http", []string{"-d", "", "/v1/deploy"}},
	} {
		if got := g.call(t, c.code, append([]string{grant, "--key", "alice"}, c.args...)...); got.Spent || !strings.Contains(got.Error, c.reason) {
			t.Errorf("%.80q: got %+v, want %q", c.args, got, c.reason)
		}
	}
	plain := newCountingAPI(t, nil)
	if got := g.call(t, 1, grant, "--key", "alice", "-d", "", plain.URL+"/v1/deploy"); !strings.Contains(got.Error, "nothing was spent") {
		t.Errorf("a server that is no gateway gives %+v", got)
	}
	api.want(t, 0)

	check(t, os.WriteFile(filepath.Join(g.home, "body"), []byte("a\r\n\xff"), 0o600))
	out := expect(t, 0, g.home, "call", grant, "--key", "alice", "--data", "@body", "--receipt", "use.json", url)
	receipt, err := client.ReadReceipt(filepath.Join(g.home, "use.json"))
	if check(t, err); out.stdout != "call 1: a\r\n\xff" || receipt.Outcome != authz.Used {
		t.Fatalf("got %s with %+v", out, receipt)
	}
	asJSON := expect(t, 0, g.home, "call", grant, "--key", "alice", "--data", "@body", "--json", url).stdout
	if !strings.Contains(asJSON, `"body_base64":"`+base64.StdEncoding.EncodeToString([]byte(out.stdout))) {
		t.Fatal(asJSON)
	}
}
