package tests

import (
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func (g *guarded) terms(t *testing.T, gatewayURL, agent string) gatewayapi.Terms {
	t.Helper()
	ask := paid{method: http.MethodGet, target: fmt.Sprintf("%s?agent=%x", gatewayapi.TermsPath, g.public(agent)), header: http.Header{}}
	return decode[gatewayapi.Terms](t, ask.send(gatewayURL).want(t, 200, "", "").body)
}

// stall sends a request but for its body, and returns once the gateway is
// reading that.
func (p paid) stall(t *testing.T, gatewayURL string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(gatewayURL, "http://"))
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() }) // the test may have been first
	var head strings.Builder
	check(t, p.header.Write(&head))
	_, err = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: gw\r\nContent-Length: %d\r\nExpect: 100-continue\r\n%s\r\n", p.target, len(p.body), &head)
	check(t, err)
	line := make([]byte, len("HTTP/1.1 100"))
	if _, err := io.ReadFull(conn, line); err != nil || string(line) != "HTTP/1.1 100" {
		t.Fatalf("the gateway says %q: %v", line, err)
	}
	return conn
}

func TestGatewaySlotsAndReadiness(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice", "bob", "carol"), newCountingAPI(t, nil)
	opts := g.options(api.URL)
	opts.MaxInFlight, opts.MaxPerAgent = 2, 1
	gw, _ := g.embed(t, t.TempDir(), opts, nil)
	agent := func(name string) *client.Transport { return g.transport(t, name, "POST /any/a") }
	call := func(name string, opts client.CallOptions) served {
		return callThrough(agent(name), newPost(t, gw+"/any/a", "go"), opts)
	}
	ready := func() {
		eventually(t, "alice has a slot", func() bool { return g.terms(t, gw, "alice").Unavailable == "" })
	}
	old := pay(t, agent("alice"), gw, "/any/a", "go")
	old.send(gw).want(t, 200, "answered", "call 1")
	ready()
	for range 3 {
		old.stall(t, gw)
	}
	altered := old
	altered.body = "no"
	altered.send(gw).want(t, 403, "refused", "bound to another request")

	first, second := pay(t, agent("alice"), gw, "/any/a", "go"), pay(t, agent("alice"), gw, "/any/a", "go")
	slow := first.stall(t, gw)
	second.send(gw).want(t, 503, "unavailable", "this agent's other requests")
	call("alice", client.CallOptions{}).wantError(t, "unknown", false, "this agent's other requests; nothing was spent")
	pay(t, agent("bob"), gw, "/any/a", "go").stall(t, gw)
	call("carol", client.CallOptions{}).wantError(t, "unknown", false, "the gateway is busy; nothing was spent")
	resume := client.CallOptions{Resume: old.result.Tx}
	call("alice", resume).want(t, 200, "replayed", "call 1")

	check(t, slow.Close())
	ready()
	second.send(gw).want(t, 200, "answered", "call 2")

	api.Close()
	eventually(t, "the gateway misses its upstream", func() bool { return strings.Contains(g.terms(t, gw, "alice").Unavailable, "upstream") })
	got := g.call(t, 1, g.grantFile(t, "alice", "POST /any/a"), "--key", "alice", "-d", "go", gw+"/any/a")
	if got.Spent || !strings.Contains(got.Error, "cannot reach its upstream; nothing was spent") {
		t.Errorf("got %+v", got)
	}
	call("alice", resume).want(t, 200, "replayed", "call 1")
	g.wantUsed(t, agent("alice").Grant, 4)
}

func TestGatewayFollowsAValidatorChange(t *testing.T) {
	t.Parallel()
	network, err := testnet.Start(t.Context(), testnet.Options{Home: t.TempDir(), Validators: 1, ChainID: abcitest.ChainID, Params: func(p *config.Params) {
		p.Admins, p.AdminThreshold = []string{hex.EncodeToString(abcitest.Public("admin"))}, 1
	}})
	check(t, err)
	t.Cleanup(func() { check(t, network.Stop()) })
	g, api := guardedOn(t, t.TempDir(), network.Client, "alice"), newCountingAPI(t, nil)

	target, err := url.Parse(network.Client.Nodes[0])
	check(t, err)
	var up atomic.Bool
	var asked atomic.Int64
	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if asked.Add(1); up.Load() {
			httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
		}
	}))
	t.Cleanup(relay.Close)
	opts := g.options(api.URL)
	opts.Chain.Nodes = []string{relay.URL}
	gw, _ := g.embed(t, t.TempDir(), opts, nil)

	v := network.Genesis.Doc.Validators[0]
	changed, err := g.chain.Submit(t.Context(), abcitest.Govern(&pb.Govern{Sequence: 1, Validators: []*pb.Validator{{PublicKey: v.PubKey.Bytes(), Power: v.Power + 1}}}).Tx)
	if check(t, err); changed.Outcome != authz.Governed {
		t.Fatalf("got %+v", changed)
	}
	alice := g.transport(t, "alice", "POST /any/a")
	linked := pay(t, alice, gw, "/any/a", "go")
	if linked.send(gw).want(t, 200, "answered", "call 1"); asked.Load() != 0 {
		t.Fatal("a receipt with its links made the gateway ask a node")
	}

	node, err := rpc.NewNode(network.Client.Nodes[0], rpc.NewHTTPClient())
	check(t, err)
	signed, err := node.Commit(t.Context(), linked.result.Height)
	check(t, err)
	newer := network.Client
	newer.Trust = []string{signed.ValidatorsHash.String()}
	alice.Client, err = client.New(newer)
	check(t, err)
	t.Cleanup(alice.Client.Close)
	bare := pay(t, alice, gw, "/any/a", "go")
	const tries = 20
	for range tries {
		bare.send(gw).want(t, 503, "unavailable", "cannot link")
	}
	if n := asked.Load(); n == 0 || n >= tries {
		t.Fatalf("%d tries made the gateway ask its node %d times", tries, n)
	}
	api.want(t, 1)

	up.Store(true)
	callThrough(alice, newPost(t, gw+"/any/a", "go"), client.CallOptions{Resume: bare.result.Tx}).want(t, 200, "answered", "call 2")
	up.Store(false)
	callThrough(alice, newPost(t, gw+"/any/a", "go"), client.CallOptions{}).want(t, 200, "answered", "call 3")
}

func TestAWildcardOverANarrowerActionIsWarnedOf(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	path := filepath.Join(g.home, "ops.yaml")
	text, err := os.ReadFile(path)
	check(t, err)
	if out := expect(t, 0, g.home, "policy", "publish", path, "--key", "owner"); strings.Contains(out.stderr, "warning") {
		t.Fatal(out)
	}
	check(t, os.WriteFile(path, []byte(strings.ReplaceAll(string(text), "POST /any/*", "POST /v1/*")), 0o600))
	const want = `warning: "POST /v1/*" on "plenty" covers "POST /v1/deploy" on "once"`
	if out := expect(t, 0, g.home, "policy", "publish", path, "--key", "owner"); !strings.Contains(out.stderr, want) {
		t.Fatal(out)
	}
	authority := g.serve(t, nil, "authority", path, "--key", "owner")
	eventually(t, "the authority warns", func() bool { return strings.Contains(authority.printed(), want) })
}
