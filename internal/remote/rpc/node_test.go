package rpc

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func nodeAt(t *testing.T, handler http.HandlerFunc) (*Node, *httptest.Server) {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	n, err := NewNode(strings.Replace(server.URL, "//", "//hunter1:hunter2@", 1)+"/rpc/?key=hunter3", server.Client())
	if err != nil {
		t.Fatal(err)
	}
	return n, server
}

func TestAProxysAnswerIsNamedWithoutTheURLsSecrets(t *testing.T) {
	for _, body := range []string{"<html>hunter2</html>", "", `{"error":{"message":"no upstream"}}`} {
		n, server := nodeAt(t, func(w http.ResponseWriter, r *http.Request) {
			if _, password, _ := r.BasicAuth(); password != "hunter2" || r.RequestURI != "/rpc/?key=hunter3" {
				t.Errorf("the proxy gets %s with the password %q", r.RequestURI, password)
			}
			http.Error(w, body, http.StatusBadGateway)
		})
		_, err := n.Status(t.Context())
		if err == nil || !strings.Contains(err.Error(), "status 502 (Bad Gateway)") || strings.Contains(n.URL+err.Error(), "hunter") {
			t.Errorf("%s gives %v", n.URL, err)
		}
		server.Close()
		if _, err = n.Status(t.Context()); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("a node that is down gives %v", err)
		}
	}
	if _, err := NewNode("https://me:hunter/2@node.test", nil); err == nil || strings.Contains(err.Error(), "hunter") {
		t.Errorf("a bad URL gives %v", err)
	}
}

func TestAQueryWaitsForTheFirstBlock(t *testing.T) {
	var asked atomic.Int32
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	n, _ := nodeAt(t, func(w http.ResponseWriter, _ *http.Request) {
		response := `{"code":17,"log":"this node has no block yet"}`
		switch asked.Add(1) {
		case 3:
			response = `{"height":"1"}`
		case 5:
			cancel()
		}
		_, _ = io.WriteString(w, `{"jsonrpc":"2.0","result":{"response":`+response+`}}`) // the client reports a loss
	})
	if answer, err := n.Query(ctx, Query{Path: PathHead}); err != nil || answer.Height != 1 {
		t.Errorf("got %+v, %v", answer, err)
	}
	if _, err := n.Query(ctx, Query{Path: PathHead}); !Says(err, "no block yet") {
		t.Errorf("giving up gives %v", err)
	}
}
