package httpserve

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestServesTLSAndFinishesARequestWhenStopped(t *testing.T) {
	// httptest lends its certificate, and a client that trusts it.
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	check(t, err)
	pair := filepath.Join(t.TempDir(), "pair.pem")
	opts := Options{Address: "127.0.0.1:0", CertFile: pair, KeyFile: pair, Drain: time.Minute}
	if _, err := Listen(t.Context(), opts); err == nil || !strings.Contains(err.Error(), "TLS certificate") {
		t.Errorf("a missing certificate gives %v", err)
	}
	check(t, os.WriteFile(pair, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))
	server, err := Listen(t.Context(), opts)
	check(t, err)

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	served := make(chan error)
	go func() {
		served <- server.Serve(ctx, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			stop()
			_, _ = io.WriteString(w, "whole") // the client reports a loss
		}))
	}()
	res, err := lender.Client().Get(server.URL)
	check(t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if check(t, err); string(body) != "whole" || res.TLS == nil {
		t.Errorf("got %q from %s", body, server.URL)
	}
	check(t, <-served)
}
