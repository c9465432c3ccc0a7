package engine_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// startStock runs CometBFT with its own RPC server, and an application that does nothing.
func startStock(t *testing.T, s *config.Settings) (url string) {
	s.ProxyApp, s.TxIndex.Indexer = "noop", "null"
	stock, err := cmtnode.DefaultNewNode(&s.Config, log.NewNopLogger())
	must(t, err)
	must(t, stock.Start())
	t.Cleanup(func() { must(t, stock.Stop()) })
	return strings.Replace(s.RPC.ListenAddress, "tcp://", "http://", 1)
}

// exchange returns all of an answer that does not depend on the time or the port.
func exchange(t *testing.T, url, method, path, body string, header http.Header) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url+path, strings.NewReader(body))
	must(t, err)
	client := &http.Client{Transport: new(http.Transport)}
	defer client.CloseIdleConnections()
	maps.Copy(req.Header, header)
	res, err := client.Do(req)
	// A reset may overtake this answer.
	if errors.Is(err, syscall.ECONNRESET) || err == nil && res.StatusCode == http.StatusRequestHeaderFieldsTooLarge {
		return "cut off"
	}
	must(t, err)
	defer res.Body.Close()
	data, err := io.ReadAll(res.Body)
	must(t, err)
	// Vary differs on purpose: a node applies CORS to its refusals of large requests too.
	for _, name := range []string{"Date", "X-Server-Time", "Content-Length", "Vary"} {
		res.Header.Del(name)
	}
	// The list of routes is in no order.
	parts := strings.Split(strings.ReplaceAll(string(data), req.Host, "HOST"), "</br>")
	slices.Sort(parts)
	return fmt.Sprint(res.Status, res.Header, parts)
}

func TestRPCIsServedAsCometBFTServesIt(t *testing.T) {
	t.Parallel()
	for name, edit := range map[string]func(*cmtconfig.RPCConfig){
		"defaults": func(*cmtconfig.RPCConfig) {},
		"edited": func(c *cmtconfig.RPCConfig) {
			c.Unsafe, c.CORSAllowedOrigins, c.CORSAllowedMethods, c.CORSAllowedHeaders = true, []string{"https://a.example"}, []string{"POST"}, []string{"x-a"}
			c.MaxBodyBytes, c.MaxHeaderBytes, c.MaxRequestBatchSize, c.MaxSubscriptionsPerClient = 70_000, 20_000, 12, 1
		},
	} {
		t.Run(name, func(t *testing.T) {
			ours, theirs := prepare(t, 1, nil).Settings[0], prepare(t, 1, nil).Settings[0]
			edit(ours.RPC)
			edit(theirs.RPC)
			sameAnswers(t, start(t, node.Options{Settings: ours}).url, startStock(t, theirs))
		})
	}
}

func sameAnswers(t *testing.T, ours, theirs string) {
	const call = `{"jsonrpc":"2.0","id":1,"method":"health"}`
	batch := func(n int) string { return "[" + strings.Repeat(call+",", n-1) + call + "]" }
	preflight := func(origin, method, header string) http.Header {
		return http.Header{"Origin": {origin}, "Access-Control-Request-Method": {method}, "Access-Control-Request-Headers": {header}}
	}
	for _, c := range []struct {
		method, path, body string
		header             http.Header
	}{
		{"GET", "/", "", nil},
		{"GET", "/health", "", nil},
		{"GET", "/no_such_route", "", nil},
		{"GET", "/unsafe_flush_mempool", "", nil},
		{"GET", "/subscribe?query=x", "", nil},
		{"GET", "/health", "", http.Header{"X-Long": {strings.Repeat("x", 30_000)}}},
		{"POST", "/", call, http.Header{"Origin": {"https://a.example"}}},
		{"POST", "/", call + strings.Repeat(" ", 70_000), nil},
		{"POST", "/", batch(11), nil},
		{"POST", "/", batch(13), nil},
		{"POST", "/", "{", nil},
		{"OPTIONS", "/health", "", preflight("https://a.example", "POST", "x-a")},
		{"OPTIONS", "/health", "", preflight("https://b.example", "POST", "x-a")},
		{"OPTIONS", "/health", "", preflight("https://a.example", "GET", "x-a")},
		{"OPTIONS", "/health", "", preflight("https://a.example", "POST", "origin")},
	} {
		if got, want := exchange(t, ours, c.method, c.path, c.body, c.header), exchange(t, theirs, c.method, c.path, c.body, c.header); got != want {
			t.Errorf("%s %s %.80s\ngives %.2000s\nnot   %.2000s", c.method, c.path, c.body, got, want)
		}
	}

	talk := func(url string) (heard []string) {
		s := dial(t, url)
		for _, query := range []string{"no query", "a='" + strings.Repeat("x", 508) + "x'", "a='" + strings.Repeat("x", 508) + "'", "b=1", "b=1"} {
			heard = append(heard, fmt.Sprint(s.subscribe(query).Error))
		}
		// A message over the limit ends the connection.
		err := s.WriteMessage(websocket.TextMessage, []byte(strings.Repeat(" ", 70_000)+call))
		if err == nil {
			_, _, err = s.ReadMessage()
		}
		return append(heard, fmt.Sprint(err == nil))
	}
	if got, want := talk(ours), talk(theirs); !slices.Equal(got, want) {
		t.Errorf("a WebSocket hears %q, not %q", got, want)
	}
}

// buggy panics at any command.
type buggy struct{ node.App }

func (buggy) CheckTx(context.Context, *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	panic("a bug in CheckTx")
}

func (buggy) Arrive([]byte, time.Time, abci.Source) abci.Arrival { panic("a bug in Arrive") }

func TestAPanicInABroadcastIsLoggedAndAnswered(t *testing.T) {
	t.Parallel()
	n := start(t, node.Options{Settings: prepare(t, 1, nil).Settings[0], Build: wrapped(func(a node.App) node.App { return buggy{a} })})
	n.reach(1)
	answer := exchange(t, n.url, "POST", "/", `{"jsonrpc":"2.0","id":1,"method":"broadcast_tx_sync","params":{"tx":"Ag=="}}`, nil)
	if log := n.logged(); !strings.HasPrefix(answer, "500") || !strings.Contains(log, "a bug in Arrive") || !strings.Contains(log, "buggy.Arrive") {
		t.Errorf("the answer is %s", answer)
	}
}
