package gateway

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	dialTimeout = 10 * time.Second
	// maxHeadBytes bounds the status line and headers of an upstream's answer.
	maxHeadBytes = 64 << 10
)

// usualHeaders go upstream. Any other might change what the request means, as
// X-HTTP-Method-Override does, and so get around the action.
var usualHeaders = []string{
	"Accept", "Accept-Language", "Content-Encoding", "Content-Type", "User-Agent",
	"If-Match", "If-Modified-Since", "If-None-Match", "If-Range", "If-Unmodified-Since", "Range",
}

// unboundHeaders are ones that HTTP libraries add by themselves, after a use is
// bound, and that do not say what a request asks for.
var unboundHeaders = []string{"accept-encoding", "user-agent"}

// forwarded returns the names of the headers that go upstream, as Terms list them.
func forwarded(opts Options) (all, bound []string) {
	for _, name := range slices.Concat(usualHeaders, opts.PassHeaders) {
		all = append(all, strings.ToLower(name))
	}
	slices.Sort(all)
	all = slices.Compact(all)
	return all, slices.DeleteFunc(slices.Clone(all), func(name string) bool { return slices.Contains(unboundHeaders, name) })
}

type upstream struct {
	base       *url.URL
	transport  *http.Transport
	headers    []string
	credential *credential
	idle       pool
	dials      atomic.Uint64
	probe      probe
}

func newUpstream(opts Options) (*upstream, error) {
	base, err := url.Parse(opts.Upstream)
	if err != nil {
		return nil, err
	}
	credential, err := followCredential(opts)
	if err != nil {
		return nil, err
	}
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	return &upstream{
		base: base, headers: slices.Concat(usualHeaders, opts.PassHeaders), credential: credential,
		transport: &http.Transport{
			Protocols: protocols, DisableCompression: true, MaxResponseHeaderBytes: maxHeadBytes, DialContext: dialListening,
			// A new connection resumes a session. Go sends no early data, which could be replayed.
			TLSClientConfig: &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(1)},
		},
	}, nil
}

// A listeningConn never fails to write. An upstream may answer before it has read
// a long body, and hang up; net/http would then report the failed write, and drop
// the answer. If there is none, reading fails.
type listeningConn struct{ net.Conn }

func (c listeningConn) Write(p []byte) (int, error) {
	_, _ = c.Conn.Write(p)
	return len(p), nil
}

func dialListening(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return listeningConn{conn}, nil
}

// dial returns a new connection. Transport.RoundTrip must never be
// used in its place: when a reused connection breaks, that silently sends any
// request with an Idempotency-Key again.
func (u *upstream) dial(ctx context.Context) (*http.ClientConn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	port := "80"
	if u.base.Scheme == "https" {
		port = "443"
	}
	return u.transport.NewClientConn(ctx, u.base.Scheme, net.JoinHostPort(u.base.Hostname(), cmp.Or(u.base.Port(), port)))
}

// send puts a request on the wire at most once, and reports whether any of it may have
// left. With share, it takes a kept connection if there is one, and keeps its own.
func (u *upstream) send(out *http.Request, share bool) (res *http.Response, sent bool, err error) {
	var conn *http.ClientConn
	if out.Close = !share; share {
		conn = u.idle.take()
	}
	if conn != nil {
		var begun atomic.Bool
		trace := &httptrace.ClientTrace{WroteHeaderField: func(string, []string) { begun.Store(true) }}
		res, err = u.exchange(conn, out.WithContext(httptrace.WithClientTrace(out.Context(), trace)))
		// If the connection was closed before the first header, no request can have left on it.
		return res, err == nil || begun.Load(), err
	}
	if conn, err = u.dial(out.Context()); err != nil {
		return nil, false, err
	}
	u.dials.Add(1)
	res, err = u.exchange(conn, out)
	return res, true, err
}

// exchange has closed the connection if it fails.
func (u *upstream) exchange(conn *http.ClientConn, out *http.Request) (*http.Response, error) {
	res, err := conn.RoundTrip(out)
	if err != nil {
		_ = conn.Close() // the upstream may have been first
		return nil, err
	}
	done := sync.OnceFunc(func() {
		// An error may have come before the whole request, and the hanging up be on its way.
		if !out.Close && res.StatusCode < http.StatusBadRequest && conn.Available() > 0 {
			u.idle.put(conn)
		} else {
			_ = conn.Close() // likewise
		}
	})
	if res.Body == http.NoBody {
		done()
	} else {
		res.Body = &answerBody{res.Body, done}
	}
	return res, nil
}

// An answerBody gives its connection up at its end, however slow the agent is.
type answerBody struct {
	io.ReadCloser
	done func()
}

func (b *answerBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.done()
	}
	return n, err
}

func (b *answerBody) Close() error {
	b.done()
	return b.ReadCloser.Close()
}

// run closes kept connections as they grow old, and all of them when the context ends.
func (u *upstream) run(ctx context.Context) {
	defer u.idle.drop(0)
	tick := time.NewTicker(keptFor)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			u.idle.drop(keptFor)
		}
	}
}

func (u *upstream) request(ctx context.Context, in *http.Request, idempotencyKey, credential string, body []byte) (*http.Request, error) {
	out, err := http.NewRequestWithContext(ctx, in.Method, u.base.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	out.URL.Path = strings.TrimSuffix(u.base.Path, "/") + cmp.Or(in.URL.Path, "/")
	out.URL.RawPath = strings.TrimSuffix(u.base.EscapedPath(), "/") + cmp.Or(in.URL.EscapedPath(), "/")
	out.URL.RawQuery, out.URL.ForceQuery = in.URL.RawQuery, in.URL.ForceQuery
	out.GetBody = nil
	for _, name := range u.headers {
		if value := gatewayapi.HeaderValue(in.Header, name); value != "" {
			out.Header.Set(name, value)
		}
	}
	out.Header.Set(gatewayapi.IdempotencyKey, idempotencyKey)
	if credential != "" {
		out.Header.Set(u.credential.header, credential)
	}
	return out, nil
}

// answerHeader is what the agent may see. A cookie could let it past the gateway.
func answerHeader(res *http.Response, credential string) http.Header {
	// An echo may leave out "Bearer". A short word would match by chance.
	secret := credential[strings.LastIndex(credential, " ")+1:]
	echoes := func(value string) bool {
		return secret != "" && (value == credential || (len(secret) >= 8 && strings.Contains(value, secret)))
	}
	h := http.Header{}
	for name, values := range res.Header {
		if !gatewayapi.OwnHeader(name) && name != "Set-Cookie" && name != "Alt-Svc" && !slices.ContainsFunc(values, echoes) &&
			!httpguts.HeaderValuesContainsToken(res.Header["Connection"], name) {
			h[name] = values
		}
	}
	if length, ok := res.Header["Content-Length"]; ok && res.Request.Method == http.MethodHead {
		h["Content-Length"] = length
	}
	return h
}
