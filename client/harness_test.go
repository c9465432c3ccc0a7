package client_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// honest reaches the four validators that all tests share.
var honest client.Config

func TestMain(m *testing.M) {
	if err := runAll(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runAll(m *testing.M) error {
	return testnet.During(4, func(network *testnet.Network) error {
		honest = network.Client
		honest.Timeout = time.Minute
		m.Run()
		return nil
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, config client.Config) *client.Client {
	t.Helper()
	c, err := client.New(config)
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

func through(nodes ...string) client.Config {
	config := honest
	config.Nodes = nodes
	return config
}

// A world is a policy of a test's own, with one unit and one budget.
type world struct {
	*client.Client
	name   string
	keys   map[string]ed25519.PrivateKey
	owner  issuer.Owner
	policy *issuer.Policy
}

func newWorld(t *testing.T) *world {
	t.Helper()
	w := &world{Client: open(t, honest), name: "p" + strings.ToLower(rand.Text()), keys: map[string]ed25519.PrivateKey{}}
	for _, name := range []string{"owner", "alice", "bob"} {
		_, key, err := ed25519.GenerateKey(nil)
		check(t, err)
		w.keys[name] = key
	}
	w.owner = issuer.Owner{Home: t.TempDir(), Client: w.Client}
	w.publish(t, 100)
	return w
}

func (w *world) publish(t *testing.T, capacity int) {
	t.Helper()
	file, err := policyfile.Parse("ops.yaml", fmt.Appendf(nil, `policy: %s
agents: {alice: "%x", bob: "%x"}
resources:
  unit: {allow: [{agents: [alice, bob], action: deploy}]}
  budget: {capacity: %d, allow: [{agents: [alice, bob], action: chat}]}
`, w.name, w.keys["alice"].Public(), w.keys["bob"].Public(), capacity))
	check(t, err)
	var result client.Result
	w.policy, result, err = w.owner.Publish(t.Context(), file, w.keys["owner"])
	check(t, err)
	wantOutcome(t, result, authz.Published)
}

func (w *world) request(t *testing.T, agent, resource string) client.Request {
	t.Helper()
	grant, err := w.policy.Grant(w.policy.File.Agents[agent], resource, "")
	check(t, err)
	return client.Request{Key: w.keys[agent], Grant: grant}
}

func (w *world) signReserve(t *testing.T, agent, resource string) *authz.Command {
	t.Helper()
	command, err := w.Sign(t.Context(), client.Reserve, w.request(t, agent, resource))
	check(t, err)
	return command
}

func submit(t *testing.T, c *client.Client, command *authz.Command) client.Result {
	t.Helper()
	result, err := c.Submit(t.Context(), command.Tx)
	check(t, err)
	return result
}

func wantOutcome(t *testing.T, r client.Result, want authz.Outcome) {
	t.Helper()
	if proven := want != authz.Unknown && want != authz.Busy; r.Outcome != want || r.Proven != proven {
		t.Fatalf("got %s (proven %t, %s), want %s", r.Outcome, r.Proven, r.Reason, want)
	}
}

// A call is a JSON-RPC request that a proxy has received.
type call struct {
	ctx    context.Context
	Method string `json:"method"`
	Params struct {
		Tx      []byte `json:"tx,omitzero"`
		Path    string `json:"path,omitzero"`
		Data    string `json:"data,omitzero"`
		Height  string `json:"height,omitzero"`
		Prove   bool   `json:"prove,omitzero"`
		Page    string `json:"page,omitzero"`
		PerPage string `json:"per_page,omitzero"`
	} `json:"params"`
	ID int `json:"id"`
}

func (c call) offers() bool { return c.Params.Tx != nil }

// A behaviour gives the body of a node's answer.
type behaviour func(call) string

var upstream = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// relay answers as validator i does.
func relay(i int) behaviour {
	return func(c call) string {
		body, _ := json.Marshal(c) // no field can fail
		req, err := http.NewRequestWithContext(c.ctx, http.MethodPost, honest.Nodes[i], bytes.NewReader(body))
		if err != nil {
			return err.Error()
		}
		res, err := upstream.Do(req)
		if err != nil {
			return err.Error()
		}
		defer res.Body.Close()
		answer, _ := io.ReadAll(res.Body) // half an answer is one more fault
		return string(answer)
	}
}

func hang(c call) string {
	<-c.ctx.Done()
	return ""
}

func slow(b behaviour) behaviour {
	return func(c call) string {
		select {
		case <-time.After(400 * time.Millisecond):
		case <-c.ctx.Done():
		}
		return b(c)
	}
}

func says(body string) behaviour { return func(call) string { return body } }

// admission is CheckTx's answer, with the key of the fact behind a refusal.
func admission(outcome authz.Outcome, fact string) string {
	return fmt.Sprintf(`{"result":{"code":%d,"data":"%X","log":"%s"}}`, outcome.Code(), fact, outcome)
}

// serve returns the URL of a node with the given behaviour.
func serve(t *testing.T, b behaviour) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := call{ctx: r.Context()}
		if body, err := io.ReadAll(r.Body); err == nil && json.Unmarshal(body, &c) == nil {
			_, _ = io.WriteString(w, b(c)) // the client may have gone
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// dead returns the URL of a node that has stopped. Its port stays bound, or another
// test's server could take it.
func dead(t testing.TB) string {
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	check(t, err)
	t.Cleanup(func() { check(t, syscall.Close(socket)) })
	check(t, syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(socket)
	address, ok := bound.(*syscall.SockaddrInet4)
	if !ok {
		t.Fatal(bound, err)
	}
	return fmt.Sprint("http://127.0.0.1:", address.Port)
}
