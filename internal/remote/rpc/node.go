// Package rpc calls one node's CometBFT RPC. It trusts nothing that it reads,
// and verifies nothing either.
package rpc

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// The application's query paths.
const (
	PathFact     = "/store/facts/key"
	PathLatest   = "/latest"
	PathStanding = "/standing"
	PathHead     = "/head"
	PathPending  = "/pending"
	PathLinks    = "/links"
)

const (
	maxAnswer      = 4 << 20
	maxBlockAnswer = 160 << 20 // CometBFT's largest block, in base64
)

// A Node is one RPC endpoint.
type Node struct {
	URL  string
	http *http.Client
}

// NewHTTPClient returns a client that keeps enough connections for many
// commands at once, and follows no redirect.
func NewHTTPClient() *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
			MaxIdleConnsPerHost: 64, MaxConnsPerHost: 64,
			// Shorter than the server's, which would close a connection under a request.
			IdleConnTimeout:    5 * time.Second,
			DisableCompression: true,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// NewNode takes an http, https or tcp URL, or a bare host:port.
func NewNode(address string, client *http.Client) (*Node, error) {
	full := strings.TrimSpace(address)
	if !strings.Contains(full, "://") {
		full = "http://" + full
	}
	u, err := url.Parse(full)
	if err == nil && u.Scheme == "tcp" {
		u.Scheme = "http"
	}
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("node %.200q is not an http or https URL", address)
	}
	return &Node{URL: strings.TrimSuffix(u.String(), "/"), http: client}, nil
}

// An Error is a node's own refusal of a call.
type Error struct {
	Message string `json:"message"`
	Data    string `json:"data"`
}

func (e *Error) Error() string { return fmt.Sprintf("the node says %.300q", e.Message+": "+e.Data) }

// Says reports whether err is a node's error that holds the text.
func Says(err error, text string) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && strings.Contains(e.Data, text)
}

// Unreached reports whether a call failed before any of it was sent.
func Unreached(err error) bool {
	e, ok := errors.AsType[*net.OpError](err)
	return ok && e.Op == "dial"
}

type reply struct {
	Result json.RawMessage `json:"result"`
	Error  *Error          `json:"error"`
}

// request takes params as the inside of a JSON object.
func request(method, params string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":{` + params + `}}`
}

func (n *Node) call(ctx context.Context, method, params string, limit int64) (json.RawMessage, error) {
	data, err := n.post(ctx, request(method, params), limit)
	if err != nil {
		return nil, err
	}
	var r reply
	if json.Unmarshal(data, &r) != nil {
		r = reply{}
	}
	return r.open(method)
}

func (r reply) open(method string) (json.RawMessage, error) {
	switch {
	case r.Error != nil:
		return nil, r.Error
	case r.Result == nil:
		return nil, fmt.Errorf("the answer to %s is not CometBFT's JSON-RPC", method)
	}
	return r.Result, nil
}

func (n *Node) post(ctx context.Context, body string, limit int64) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, n.URL, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	res, err := n.http.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	var data bytes.Buffer
	if _, err := data.ReadFrom(io.LimitReader(res.Body, limit+1)); err != nil {
		return nil, err
	}
	if int64(data.Len()) > limit {
		return nil, fmt.Errorf("the answer is over the limit of %d bytes", limit)
	}
	return data.Bytes(), nil
}
