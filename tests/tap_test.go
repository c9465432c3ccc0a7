package tests

import (
	"crypto/sha256"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A passage is a step of a command's way through a stream.
type passage struct {
	command string
	// answered is false for its reaching the node's listener.
	answered bool
}

// A streamTap stands before the nodes, and knows how far each command has come.
type streamTap struct {
	streams atomic.Int32
	// early and plain count the offers that ask for early confirmation, and the rest.
	early, plain atomic.Int32
	// awaited maps a passage to a channel that gets the nodes at which it happens.
	awaited sync.Map
}

func (tap *streamTap) note(node string, p passage) {
	if nodes, ok := tap.awaited.Load(p); ok {
		select {
		case nodes.(chan string) <- node:
		default:
		}
	}
}

// through returns a client's settings with the tap before each node.
func (tap *streamTap) through(t *testing.T, config client.Config) client.Config {
	t.Helper()
	config.Nodes = slices.Clone(config.Nodes)
	for i, node := range config.Nodes {
		config.Nodes[i] = tap.before(t, node)
	}
	return config
}

func (tap *streamTap) before(t *testing.T, node string) string {
	t.Helper()
	target, err := url.Parse(node)
	check(t, err)
	plain := httputil.NewSingleHostReverseProxy(target)
	plain.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {}
	protocols := []string{rpc.StreamProtocol}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !websocket.IsWebSocketUpgrade(r) {
			plain.ServeHTTP(w, r)
			return
		}
		far, _, err := (&websocket.Dialer{Subprotocols: protocols, WriteBufferSize: rpc.MaxOffersBytes}).Dial("ws://"+target.Host, nil) //nolint:bodyclose // an upgrade has none
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		near, err := (&websocket.Upgrader{Subprotocols: protocols}).Upgrade(w, r, nil)
		if err != nil {
			_ = far.Close() // nothing was sent
			return
		}
		tap.streams.Add(1)
		go pump(far, near, func(message []byte) {
			var answers pb.Answers
			_ = answers.Unmarshal(message) // the node is honest
			for _, a := range answers.Admissions {
				tap.note(node, passage{string(a.Command), true})
			}
		})
		pump(near, far, func(message []byte) {
			offers, _ := rpc.DecodeOffers(message)
			for _, offer := range offers {
				if offer.Early {
					tap.early.Add(1)
				} else {
					tap.plain.Add(1)
				}
				id := sha256.Sum256(offer.Tx)
				tap.note(node, passage{string(id[:]), false})
			}
		})
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func pump(from, to *websocket.Conn, written func(message []byte)) {
	defer func() { _ = to.Close() }() // it ends the other direction
	for {
		kind, message, err := from.ReadMessage()
		if err != nil || to.WriteMessage(kind, message) != nil {
			return
		}
		written(message)
	}
}
