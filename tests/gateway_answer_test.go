package tests

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// losing passes each attempt's answer through the next of the faults.
func losing(faults ...func(*http.Response) error) http.RoundTripper {
	return tripFunc(func(r *http.Request) (*http.Response, error) {
		res, err := web.Transport.RoundTrip(r)
		if err != nil || r.URL.Path == gatewayapi.TermsPath || len(faults) == 0 {
			return res, err
		}
		err, faults = faults[0](res), faults[1:]
		if err != nil {
			return nil, errors.Join(err, res.Body.Close())
		}
		return res, nil
	})
}

func cutAfter(n int64) func(*http.Response) error {
	return func(res *http.Response) error {
		res.Body = io.NopCloser(io.MultiReader(io.LimitReader(res.Body, n), iotest.ErrReader(io.ErrUnexpectedEOF)))
		return nil
	}
}

func TestGatewayLostAnswerIsReturnedByTheRetry(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	url, _ := g.embed(t, t.TempDir(), g.options(api.URL), nil)
	alice := g.transport(t, "alice", "POST /v1/chat")
	var body string
	for range 4000 {
		body += rand.Text()
	}
	dropped := func(*http.Response) error { return io.ErrUnexpectedEOF }
	balancer := func(res *http.Response) error {
		res.StatusCode, res.Header = http.StatusBadGateway, http.Header{}
		return nil
	}
	alice.Base = losing(dropped, balancer, cutAfter(40_000), cutAfter(10), dropped, cutAfter(90_000)) //nolint:bodyclose // these are faults, not answers
	got := callThrough(alice, newPost(t, url+"/v1/chat", body), client.CallOptions{}).want(t, 200, "replayed", "")
	if got.body != "call 1: "+body {
		t.Fatalf("the answer has %d bytes, and is not the upstream's", len(got.body))
	}

	resume := client.CallOptions{Resume: got.result.Tx}
	callThrough(alice, newPost(t, url+"/v1/chat", body), resume).want(t, 200, "replayed", got.body)
	callThrough(alice, newPost(t, url+"/v1/chat", "another"), resume).wantError(t, "refused", false, "this very request")
	api.want(t, 1)
	g.wantUsed(t, alice.Grant, 1)
}

func TestGatewayStreamsAndOutlastsTheAgent(t *testing.T) {
	t.Parallel()
	// More than the sockets between the gateway and a stalled agent can hold.
	rest := strings.Repeat("0123456789abcdef", 12<<20/16)
	proceed := map[string]chan struct{}{"/any/hangs-up": make(chan struct{}), "/any/stalls": make(chan struct{})}
	g := newGuarded(t, "alice")
	api := newCountingAPI(t, func(w http.ResponseWriter, r *http.Request) {
		say(w, "first")
		select {
		case <-proceed[r.URL.Path]:
			say(w, rest)
		case <-t.Context().Done():
		}
	})
	url, _ := g.embed(t, t.TempDir(), g.options(api.URL), nil)
	for path, goOn := range proceed {
		p := pay(t, g.transport(t, "alice", "POST "+path), url, path, "")
		ctx, hangUp := context.WithTimeout(t.Context(), patience)
		res, err := p.open(ctx, url)
		check(t, err)
		_, err = io.ReadFull(res.Body, make([]byte, len("first")))
		if check(t, err); path == "/any/hangs-up" {
			hangUp()
		}
		close(goOn)
		p.send(url).want(t, 200, "replayed", "first"+rest)
		if path == "/any/stalls" {
			readServed(res, nil).want(t, 200, "answered", rest)
		}
		hangUp()
		res.Body.Close()
	}
	api.want(t, 2)
}

// Over a connection that has served one request and breaks on the next, Go's
// pooled transport would send that one again.
func TestGatewayNeverResendsToABrokenUpstream(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	api := newCountingAPI(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/any/fine":
			say(w, "fine")
			return
		case "/any/slow":
			<-r.Context().Done()
		case "/any/half":
			say(w, "half")
		}
		panic(http.ErrAbortHandler)
	})
	opts, dir := g.options(api.URL), t.TempDir()
	url, stop := g.embed(t, dir, opts, nil)
	alice := g.transport(t, "alice", "POST /any/a")
	slow := pay(t, alice, url, "/any/slow", "")
	post := func(path string, opts client.CallOptions) served {
		return callThrough(alice, newPost(t, url+path, ""), opts)
	}
	post("/any/fine", client.CallOptions{}).want(t, 200, "answered", "fine")
	for path, reason := range map[string]string{"/any/drop": "gave no answer", "/any/half": "did not finish"} {
		use := post(path, client.CallOptions{}).wantError(t, "unknown", true, reason)
		post(path, client.CallOptions{Resume: use.Tx}).wantError(t, "unknown", true, reason)
	}
	api.want(t, 3)
	if api.seen()[0].RemoteAddr == api.seen()[1].RemoteAddr {
		t.Fatal("two dispatches shared a connection")
	}

	stop()
	opts.Timeout = time.Second
	url, _ = g.embed(t, dir, opts, nil)
	// On a slow machine the limit may pass before the dial, and nothing is sent.
	eventually(t, "the request is sent", func() bool { return slow.send(url).outcome != gatewayapi.Unavailable })
	slow.send(url).want(t, 502, "unknown", "limit of 1s")
	api.want(t, 4)
}

func TestGatewayRetriesAnUpstreamThatItNeverReached(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	dir := t.TempDir()
	url, stop := g.embed(t, dir, g.options(api.URL), nil)
	p := pay(t, g.transport(t, "alice", "POST /v1/deploy"), url, "/v1/deploy", "go")
	stop()
	// The upstream speaks no TLS, so the dial fails, at a port that stays the test's own.
	url, stop = g.embed(t, dir, g.options(strings.Replace(api.URL, "http:", "https:", 1)), nil)
	for range 2 {
		p.send(url).want(t, 503, "unavailable", "has sent nothing")
	}
	stop()
	url, _ = g.embed(t, dir, g.options(api.URL), nil)
	p.send(url).want(t, 200, "answered", "call 1: go")
}

func TestGatewaySaysWhenAnAnswerIsGone(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	opts, dir := g.options(api.URL), t.TempDir()
	opts.MaxAnswerBytes, opts.MaxStoredBytes = 100_000, 250_000
	url, stop := g.embed(t, dir, opts, nil)
	alice := g.transport(t, "alice", "POST /any/a")
	requests := make([]paid, 4)
	for i := range requests {
		// All but the last are answered with exactly the limit.
		requests[i] = pay(t, alice, url, "/any/a", strings.Repeat("x", 100_000-len("call 1: ")+i/3))
	}
	for _, p := range requests {
		p.send(url).want(t, 200, "answered", p.body)
	}
	requests[0].send(url).want(t, 410, "gone", "made room")
	requests[1].send(url).want(t, 200, "replayed", "call 2")
	requests[3].send(url).want(t, 410, "gone", "status 200, and the answer is gone: it was over the limit of 100000 bytes")
	check(t, os.Truncate(filepath.Join(dir, "answers", requests[2].result.Tx.String()), 5000))
	requests[2].send(url).want(t, 410, "gone", "damaged")

	stop()
	opts.AnswerAge = time.Nanosecond
	url, _ = g.embed(t, dir, opts, nil)
	requests[1].send(url).want(t, 410, "gone", "kept for")
	if left := entries(t, filepath.Join(dir, "answers")); len(left) > 0 {
		t.Fatalf("old answers are left: %v", left)
	}
	api.want(t, 4)
}
