package authority

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/issuer"
)

var chain *client.Client

func TestMain(m *testing.M) {
	if err := runAll(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runAll(m *testing.M) error {
	return testnet.During(1, func(network *testnet.Network) (err error) {
		network.Client.Timeout = time.Minute
		if chain, err = client.New(network.Client); err == nil {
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

func save(t testing.TB, path, text string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(text), 0o600))
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

func keyOf(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%32s", name))
}

// A world is a policy of a test's own.
type world struct{ name, home, path, text string }

func newWorld(t testing.TB) *world {
	w := &world{name: "p" + strings.ToLower(rand.Text()), home: t.TempDir()}
	w.path, w.text = filepath.Join(w.home, "ops.yaml"), fmt.Sprintf(`policy: %s
witness: certificate
agents:
  alice: {key: "%x", attributes: {level: 3}}
  bob: "%x"
resources:
  unit: {allow: [{agents: [alice, bob], action: POST /deploy}]}
  held: {hold: 1h, allow: [{agents: [alice, bob], action: POST /hold}]}
  tokens: {capacity: 100, allow: [{agents: [alice, bob], action: POST /chat}]}
  vault: {allow: [{agents: [alice, bob], action: POST /open}]}
  senior: {allow: [{agents: [alice, bob], action: POST /sign}]}
  private: {allow: [{agents: [alice], action: GET /a}, {agents: [alice], action: GET /b}]}
rules: |
  forbid(principal, action, resource == Resource::"senior") when { principal.level < 2 };
  forbid(principal == Agent::"bob", action, resource == Resource::"vault");
`, w.name, keyOf("alice").Public(), keyOf("bob").Public())
	save(t, w.path, w.text)
	return w
}

func (w *world) withoutBob() string { return strings.ReplaceAll(w.text, "[alice, bob]", "[alice]") }

func (w *world) epoch(t testing.TB) uint64 {
	t.Helper()
	e, _, err := chain.Epoch(t.Context(), w.name)
	check(t, err)
	return e.Number
}

// A server is one copy of a world's authority. It follows only when a test
// calls look or follow.
type server struct {
	*Authority
	url string
	mu  sync.Mutex
	log bytes.Buffer
}

func (s *server) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

func (s *server) logged(text string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Contains(s.log.String(), text)
}

func (w *world) tryStart(t testing.TB, path string) (s *server, err error) {
	s = new(server)
	s.Authority, err = Start(t.Context(), Options{
		Path: path, Owner: issuer.Owner{Home: w.home, Client: chain}, Key: keyOf("owner"), Log: slog.New(slog.NewTextHandler(s, nil)),
	})
	if err != nil {
		return nil, err
	}
	web := httptest.NewServer(s)
	t.Cleanup(web.Close)
	s.url = web.URL
	return s, nil
}

func (w *world) start(t testing.TB, path string) *server {
	t.Helper()
	s, err := w.tryStart(t, path)
	check(t, err)
	return s
}

// look takes as many steps as an edit needs, and one more.
func (s *server) look(t testing.TB) {
	for range 3 {
		s.step(t.Context())
	}
}

func (s *server) follow(t testing.TB) {
	var following sync.WaitGroup
	following.Go(func() { s.Follow(t.Context()) })
	t.Cleanup(following.Wait)
}

func (s *server) fetch(t testing.TB, agent, resource string) (*client.Grant, error) {
	return chain.FetchGrant(t.Context(), keyOf(agent), client.GrantRequest{Authority: s.url, Policy: s.name, Resource: resource})
}

func (s *server) request(t testing.TB, agent, resource string) client.Request {
	t.Helper()
	g, err := s.fetch(t, agent, resource)
	check(t, err)
	return client.Request{Key: keyOf(agent), Grant: g}
}

func do(t testing.TB, kind client.Kind, r client.Request, want authz.Outcome) client.Result {
	t.Helper()
	result, err := chain.Do(t.Context(), kind, r)
	if check(t, err); result.Outcome != want {
		t.Fatalf("got %s (%s), want %s", result.Outcome, result.Reason, want)
	}
	return result
}
