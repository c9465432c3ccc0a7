package gateway

import (
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

func TestKeptConnectionsAndResumedSessionsSendNothingTwice(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	api := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1); r.URL.Path == "/break" {
			panic(http.ErrAbortHandler)
		}
		_, _ = fmt.Fprint(w, r.TLS.DidResume) // the gateway reports a loss
	}))
	defer api.Close()
	opts := validOptions()
	opts.Upstream, opts.Log = api.URL, slog.New(slog.DiscardHandler)
	u, err := newUpstream(opts)
	must(t, err)
	defer u.idle.drop(0)
	u.transport.TLSClientConfig.RootCAs = x509.NewCertPool()
	u.transport.TLSClientConfig.RootCAs.AddCert(api.Certificate())
	// A GET with an Idempotency-Key is what net/http is keenest to send again.
	want := func(path string, share bool, answer string, dials uint64) {
		t.Helper()
		out, err := u.request(t.Context(), httptest.NewRequest(http.MethodGet, path, nil), "key", "", nil)
		must(t, err)
		for i := range u.idle.oldestFirst {
			u.idle.oldestFirst[i].since = time.Now().Add(time.Hour) // however slow this machine is
		}
		before, got := requests.Load(), []byte("lost")
		res, sent, err := u.send(out, share)
		if err == nil {
			got, err = io.ReadAll(res.Body)
			must(t, err)
			must(t, res.Body.Close())
		}
		if n := requests.Load() - before; string(got) != answer || !sent || n != 1 || u.dials.Load() != dials {
			t.Fatalf("got %q, sent %t, with %d requests and %d connections; want %q, and %d connections", got, sent, n, u.dials.Load(), answer, dials)
		}
	}
	want("/", true, "false", 1)
	want("/", true, "false", 1)
	want("/break", true, "lost", 1)
	want("/", false, "true", 2)
	want("/", true, "true", 3)

	conn := u.idle.oldestFirst[0].conn
	closed := make(chan struct{}, 1)
	conn.SetStateHook(func(c *http.ClientConn) {
		if c.Err() != nil && len(closed) == 0 {
			closed <- struct{}{}
		}
	})
	api.CloseClientConnections()
	<-closed
	want("/", true, "true", 4)

	if u.idle.oldestFirst[0].since = time.Now().Add(-keptFor); u.idle.take() != nil {
		t.Fatal("an old connection is used again")
	}
}
