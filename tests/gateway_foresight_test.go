package tests

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/fairbind/fairbind/client"
)

// routed adds a budget with parameters and an encoded slash in its actions, and serves its grants.
func (g *guarded) routed(t *testing.T) (authority string) {
	t.Helper()
	g.rewrite(t, "resources:\n", `resources:
  jobs:
    capacity: 1e+06
    hold: 1d
    allow:
      - {agents: alice, action: "POST /jobs/{id}/run"}
      - {agents: alice, action: GET /models/meta%2Fllama}
`)
	return g.serve(t, nil, "authority", "ops.yaml", "--key", "owner").url
}

// ingress serves a target at /guard/ to those with its password, and 404 elsewhere.
func ingress(t *testing.T, target string, strips bool) string {
	t.Helper()
	u, err := url.Parse(target)
	check(t, err)
	handler, mux := http.Handler(httputil.NewSingleHostReverseProxy(u)), http.NewServeMux()
	if strips {
		handler = http.StripPrefix("/guard", handler)
	}
	mux.HandleFunc("/guard/", func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "hunter2" && r.Header.Get("X-Door") != "hunter2" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		handler.ServeHTTP(w, r)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "//", "//me:hunter2@", 1) + "/guard"
}

func wantText(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) || strings.Contains(got, "hunter") {
			t.Fatalf("got %q, want %q and no secret", got, part)
		}
	}
}

func TestRoutesAndHeadersBehindAnIngress(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	authority := ingress(t, g.routed(t), true)
	plain := g.gateway(t, "plain", api, "--cost", "POST /jobs/:id/run=60", "--cost", "GET /models/*=7", "--cost", "ANY /a=2", "--pass-header", "X-A,X-B")
	wantText(t, plain.printed(), "a cost will match no request", "ANY /a")
	stripped, kept := ingress(t, plain.url, true), ingress(t, g.gateway(t, "based", api, "--base-path", "/guard/").url, false)
	call := func(code int, args ...string) called {
		t.Helper()
		return g.call(t, code, append([]string{"--key", "alice", "--authority", authority, "--policy", g.policy}, args...)...)
	}
	bare := strings.Replace(stripped, "me:hunter2@", "", 1)

	for want, args := range map[string][]string{
		"--pass-header Api-Version": {"-H", "Api-Version: 3", stripped + "/jobs/7/run"},
		"tx of the use":             {"-H", "Idempotency-Key: 1", stripped + "/jobs/7/run"},
		"parameter {id}":            {stripped + "/jobs/{id}/run"},
		"denies":                    {stripped + "/jobs/7%2F8/run"},
	} {
		if got := call(3, append(args, "-X", "post")...); got.Spent || !strings.Contains(got.Error, want) {
			t.Errorf("%q gives %+v", args, got)
		}
	}
	wantText(t, call(1, "-d", "x", bare+"/jobs/7/run").Error, "status 401", "nothing was spent")
	wantText(t, call(1, "-d", "x", ingress(t, plain.url, false)+"/jobs/7/run").Error, `"/guard"`, "--base-path")
	api.want(t, 0)

	for i, tc := range []struct {
		args   []string
		amount uint64
		target string
	}{
		{[]string{"-d", "x", "-H", "X-B: 1", stripped + "/jobs/7/run?a=b"}, 60, "/jobs/7/run?a=b"},
		{[]string{"--gateway", bare, "--proxy-header", "X-Door: hunter2", bare + "/models/meta%2Fllama"}, 7, "/models/meta%2Fllama"},
		{[]string{"-d", "x", kept + "/jobs/8/run"}, 1, "/jobs/8/run"},
	} {
		got := call(0, tc.args...)
		api.want(t, i+1)
		if seen := api.seen()[i]; got.Amount != tc.amount || seen.RequestURI != tc.target || seen.Header.Get("Authorization")+seen.Header.Get("X-Door") != "" {
			t.Errorf("%q costs %d, and arrives as %s %v", tc.args, got.Amount, seen.RequestURI, seen.Header)
		}
	}

	// A Go program's libraries may add headers, but not a version.
	alice := &client.Transport{Client: g.chain, Key: g.keys["alice"], Authority: authority, Policy: g.policy}
	req := newPost(t, stripped+"/jobs/9/run", "")
	req.Header.Set("Anthropic-Version", "1")
	callThrough(alice, req, client.CallOptions{}).wantError(t, "refused", false, "--pass-header Anthropic-Version")

	// The released gateway states no revision, and would refuse the use.
	old := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		say(w, fmt.Sprintf(`{"format":1,"instance":"i","cost":1,"chain_id":%q,"policy":%q}`, g.config.ChainID, g.policy))
	}))
	defer old.Close()
	callThrough(alice, newPost(t, old.URL+"/jobs/9/run", ""), client.CallOptions{}).wantError(t, "refused", false, "too old")
}

func TestARotatedCredentialAndAHangUp(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice", "bob")
	var hangUp atomic.Pointer[service]
	api := newCountingAPI(t, func(w http.ResponseWriter, r *http.Request) {
		if gw := hangUp.Load(); gw != nil {
			if err := gw.cmd.Process.Signal(syscall.SIGHUP); err != nil {
				t.Error(err)
			}
		}
		if r.Header.Get("Authorization") != "Bearer hunter-new" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	file := filepath.Join(g.home, "credential")
	check(t, os.WriteFile(file, []byte("Bearer hunter-old\n"), 0o600))
	gw := g.gateway(t, "gw1", api, "--credential-file", file)
	call := func(agent string) served {
		return callThrough(g.transport(t, agent, "POST /any/a"), newPost(t, gw.url+"/any/a", ""), client.CallOptions{})
	}
	for range 3 {
		call("alice").want(t, 401, "answered", "")
	}
	call("alice").wantError(t, "unknown", false, "must check its credential")
	call("bob").want(t, 401, "answered", "")

	check(t, os.WriteFile(file, []byte("Bearer hunter-new\n"), 0o600))
	hangUp.Store(gw)
	call("alice").want(t, 200, "answered", "")
	check(t, os.WriteFile(file, nil, 0o600))
	call("alice").want(t, 200, "answered", "")
	eventually(t, "the empty file is logged", func() bool { return strings.Contains(gw.printed(), "keeping the old credential") })
	wantText(t, gw.printed(), "the credential has changed")
}

// renew writes a certificate and its key to one file, and returns the certificate.
func renew(t *testing.T, path string, serial int64) []byte {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
	cert, err := x509.CreateCertificate(nil, template, template, public, private)
	check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	check(t, os.WriteFile(path, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))
	return cert
}

func servedCertificate(t *testing.T, address string) []byte {
	t.Helper()
	// The caller compares the certificate itself.
	conn, err := (&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(t.Context(), "tcp", address)
	check(t, err)
	cert := conn.(*tls.Conn).ConnectionState().PeerCertificates[0].Raw
	check(t, conn.Close())
	return cert
}

func TestEveryServerOutlivesAHangUpAndServesARenewedCertificate(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	pair := filepath.Join(g.home, "pair.pem")
	first := renew(t, pair, 1)
	secure := []string{"--tls-cert", pair, "--tls-key", pair}
	servers := map[string]*process{}
	for _, s := range []*service{
		g.gateway(t, "gw1", newCountingAPI(t, nil), secure...),
		g.serve(t, nil, append([]string{"authority", "ops.yaml", "--key", "owner"}, secure...)...),
	} {
		servers[strings.TrimPrefix(s.url, "https://")] = s.process
	}

	// The node's own settings are lost, so it runs on flags alone.
	home := t.TempDir()
	n := startNetwork(t, home, "--validators", "1")
	check(t, n.stop())
	nodeHome, rpc := filepath.Join(home, "node0"), strings.TrimPrefix(n.config.Nodes[0], "http://")
	check(t, os.WriteFile(filepath.Join(nodeHome, "config", "config.toml"), nil, 0o600))
	node, err := launch(command(t.Context(), nodeHome, "start", "--rpc-laddr", rpc, "--p2p-laddr", "127.0.0.1:0", "--set", "app.status_laddr=",
		"--set", "rpc.tls_cert_file="+pair, "--set", "rpc.tls_key_file="+pair))
	check(t, err)
	defer func() { check(t, node.stop()) }()
	check(t, node.awaitReady())
	wantText(t, node.printed(), "config.toml sets nothing")
	servers[rpc] = node

	for address, p := range servers {
		if string(servedCertificate(t, address)) != string(first) {
			t.Errorf("%s serves another certificate", p.cmd)
		}
		check(t, p.cmd.Process.Signal(syscall.SIGHUP))
	}
	second := renew(t, pair, 2)
	for address, p := range servers {
		if string(servedCertificate(t, address)) != string(second) {
			t.Errorf("%s serves the old certificate", p.cmd)
		}
	}
}
