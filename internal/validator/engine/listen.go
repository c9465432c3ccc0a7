// CometBFT's listener tells a route nothing of when a request came, and on a busy
// machine the goroutines of two connections run in either order. This file does
// what its Listen does, and has the kernel note when the bytes of each came in.

package engine

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/netutil"
)

func listen(address string, maxConnections int) (net.Listener, error) {
	network, at, ok := strings.Cut(address, "://")
	if !ok {
		return nil, fmt.Errorf("%q does not start with tcp:// or unix://", address)
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), network, at)
	if err != nil {
		return nil, err
	}
	if tcp, ok := listener.(*net.TCPListener); ok {
		listener = noteReceipts(tcp)
	}
	if maxConnections > 0 {
		listener = netutil.LimitListener(listener, maxConnections)
	}
	return listener, nil
}

// A receiver is the local address of a connection that notes receipts. Unlike the
// connection, an address gets through TLS and net/http to the handler.
type receiver struct {
	net.Addr
	receivedAt func() time.Time
}

// receivedAt returns when the machine received the last byte that has been read
// for a request, or zero if that is not known.
func receivedAt(request context.Context) time.Time {
	if r, ok := request.Value(http.LocalAddrContextKey).(receiver); ok {
		return r.receivedAt()
	}
	return time.Time{}
}
