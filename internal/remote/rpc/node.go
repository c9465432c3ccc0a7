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

	"github.com/fairbind/fairbind/internal/base/address"
)

// The application's query paths.
const (
	PathFact      = "/store/facts/key"
	PathLatest    = "/latest"
	PathStanding  = "/standing"
	PathUsage     = "/usage"
	PathUncharged = "/uncharged"
	PathHead      = "/head"
	PathPending   = "/pending"
	PathLinks     = "/links"
)

const (
	maxAnswer      = 4 << 20
	maxBlockAnswer = 160 << 20 // CometBFT's largest block, in base64
)

// A Node is one RPC endpoint.
type Node struct {
	// URL is for messages, and so leaves out any password or key.
	URL string
	// target is the URL as it was given: a proxy may insist on its last slash.
	target *url.URL
	http   *http.Client
}

// Address is the whole URL, secrets included. It tells nodes apart.
func (n *Node) Address() string { return strings.TrimSuffix(n.target.String(), "/") }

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
func NewNode(text string, client *http.Client) (*Node, error) {
	full := strings.TrimSpace(text)
	if !strings.Contains(full, "://") {
		full = "http://" + full
	}
	u, err := url.Parse(full)
	if err == nil && u.Scheme == "tcp" {
		u.Scheme = "http"
	}
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("node %.200q is not an http or https URL", address.Shown(text))
	}
	return &Node{URL: address.Shown(strings.TrimSuffix(u.String(), "/")), target: u, http: client}, nil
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
	Version string          `json:"jsonrpc"`
	Result  json.RawMessage `json:"result"`
	Error   *Error          `json:"error"`
}

// request takes params as the inside of a JSON object.
func request(method, params string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":{` + params + `}}`
}

func (n *Node) call(ctx context.Context, method, params string, limit int64) (json.RawMessage, error) {
	status, data, err := n.post(ctx, request(method, params), limit)
	if err != nil {
		return nil, err
	}
	var r reply
	if json.Unmarshal(data, &r) != nil {
		r = reply{}
	}
	if status != http.StatusOK && r.Version == "" {
		return nil, fmt.Errorf("the answer to %s has status %d (%s), and is not from CometBFT: check the URL, and any proxy before the node",
			method, status, http.StatusText(status))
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

func (n *Node) post(ctx context.Context, body string, limit int64) (status int, answer []byte, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, n.target.String(), strings.NewReader(body))
	if err != nil {
		return 0, nil, address.Cause(err)
	}
	req.Header.Set("Content-Type", "application/json")
	res, err := n.http.Do(req)
	if err != nil {
		return 0, nil, address.Cause(err)
	}
	defer res.Body.Close()
	var data bytes.Buffer
	if _, err := data.ReadFrom(io.LimitReader(res.Body, limit+1)); err != nil {
		return 0, nil, err
	}
	if int64(data.Len()) > limit {
		return 0, nil, fmt.Errorf("the answer is over the limit of %d bytes", limit)
	}
	return res.StatusCode, data.Bytes(), nil
}
