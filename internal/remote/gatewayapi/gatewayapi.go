// Package gatewayapi is the protocol between an agent and a gateway. Both sides
// judge a request with the same code, so that an agent spends nothing on one
// that the gateway would refuse.
package gatewayapi

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/route"
)

const (
	// TermsPath answers a GET with Terms, for its query's "request", "agent" and "model".
	TermsPath = "/.well-known/fairbind"
	// Format is the version of Terms, and of the protocol.
	Format = 1
	// MeteredFormat is that of a gateway with a meter. A client that knows only Format
	// turns it down, and so makes no use that names no gateway.
	MeteredFormat = 2
	// Revision counts additions within the format. 1 has parameters and encoded
	// slashes in routes, and CredentialHeader.
	Revision = 1
	// MaxRequestBytes bounds a request's method, path and query.
	MaxRequestBytes = 8 << 10
	// MaxOwnHeaderBytes bounds the headers that an agent adds to a Pass.
	MaxOwnHeaderBytes = 32 << 10
	// MaxProofBytes bounds a proof, in base64.
	MaxProofBytes = 448 << 10
	// MaxHeaderBytes has room for all of the above.
	MaxHeaderBytes = 512 << 10
)

const (
	// Prefix starts the name of each header of this protocol.
	Prefix = "Fairbind-"
	// OutcomeHeader says whose answer it is: the upstream's or the gateway's.
	OutcomeHeader = Prefix + "Outcome"
	// CostHeader is what a call is to be charged. After a stream it is a trailer.
	CostHeader = Prefix + "Cost"
)

// The values of OutcomeHeader. Only the first two carry an upstream's answer.
const (
	Answered = "answered"
	Replayed = "replayed"
	// Refused means that this request was not forwarded, and will not be.
	Refused = "refused"
	// Unavailable means that this attempt was not forwarded, and the next may be.
	Unavailable = "unavailable"
	// Unknown means that the request may have reached the upstream.
	Unknown = "unknown"
	// Gone means that the upstream answered, and the answer is not kept.
	Gone = "gone"
)

// Terms are what a gateway asks of a request.
type Terms struct {
	Format   int    `json:"format"`
	Revision int    `json:"revision"`
	ID       string `json:"id"`
	// Instance is random, and is made together with the gateway's record of uses.
	Instance string `json:"instance"`
	ChainID  string `json:"chain_id"`
	Policy   string `json:"policy"`
	// Owners are the keys, in hex, whose epochs the gateway honours.
	Owners       []string `json:"owners"`
	Cost         uint64   `json:"cost"`
	MaxBodyBytes int64    `json:"max_body_bytes"`
	// TimeoutMs is how long the upstream has for its whole answer.
	TimeoutMs int64 `json:"timeout_ms"`
	// Headers are the agent's that go upstream, and BoundHeaders those of them
	// that a binding covers. Both are in lower case, and sorted.
	Headers      []string `json:"headers"`
	BoundHeaders []string `json:"bound_headers"`
	// CredentialHeader, in lower case, is the one that the gateway sets, if any.
	CredentialHeader string `json:"credential_header,omitzero"`
	// Early says that it takes confirmations in place of a header.
	Early bool `json:"early,omitzero"`
	// Unavailable says why a dispatch would fail now. It is empty if the gateway is ready.
	Unavailable string `json:"unavailable,omitzero"`
	// Busy says, under a meter, that it only lacks a slot. Opening a tab takes none.
	Busy bool `json:"busy,omitzero"`
	// Meter is set in MeteredFormat. Cost is then 0, unless the route has a fixed maximum.
	Meter *Meter `json:"meter,omitzero"`
}

// A Problem is the body of an answer that is the gateway's own.
type Problem struct {
	Outcome string `json:"outcome"`
	Error   string `json:"error"`
}

// CheckOwner refuses a reservation under an epoch that another key published.
func (t Terms) CheckOwner(owner string) error {
	if slices.Contains(t.Owners, owner) {
		return nil
	}
	return fmt.Errorf("gateway %q does not trust the key that published this epoch of policy %q: if the owner has changed keys, "+
		"the gateway's operator must restart it with --owner %s", t.ID, t.Policy, owner)
}

// CheckAmount refuses an amount that does not cover the cost.
func (t Terms) CheckAmount(amount uint64) error {
	if amount < t.Cost {
		return fmt.Errorf("the request costs %d, and the amount is %d", t.Cost, amount)
	}
	return nil
}

// CheckAction refuses a request that an action does not allow.
func CheckAction(action, request string) error {
	if !route.Match(action, request) {
		return fmt.Errorf("the action %.200q does not allow the request %.200q", action, request)
	}
	return nil
}

// Describe returns a request as route.Of does, or why no gateway forwards it.
func Describe(method string, u *url.URL, h http.Header) (string, error) {
	switch {
	case method == "" || strings.Trim(method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "":
		return "", fmt.Errorf("the method %.40q is not in capital letters", method)
	case method == http.MethodTrace || method == "TRACK" || method == http.MethodConnect:
		// An echo would show the agent the upstream's credential.
		return "", fmt.Errorf("a gateway does not forward %s", method)
	case len(h.Values("Upgrade")) > 0:
		return "", errors.New("a gateway does not upgrade connections")
	case len(h.Values("Content-Type")) > 1:
		return "", errors.New("the request has more than one Content-Type")
	case u.Path == TermsPath:
		return "", fmt.Errorf("the path %s is the gateway's own", TermsPath)
	case strings.ContainsFunc(u.RawQuery, func(r rune) bool { return r <= ' ' || r == 0x7f || r == '#' }):
		return "", errors.New("the query has a space, a control character or a #: percent-encode it")
	}
	request, err := route.Of(method, u)
	if len(request) > MaxRequestBytes {
		return "", fmt.Errorf("the method, path and query are over the limit of %d bytes", MaxRequestBytes)
	}
	return request, err
}

// Below returns what follows a base path in a URL, if the URL starts with it. The
// base is percent-encoded, and has no last slash.
func Below(u *url.URL, base string) (*url.URL, bool) {
	if base == "" {
		return u, true
	}
	rest, ok := strings.CutPrefix(u.EscapedPath(), base)
	path, err := url.PathUnescape(rest)
	below := *u
	below.Path, below.RawPath = path, rest
	return &below, ok && err == nil && strings.HasPrefix(rest, "/")
}

// Binding ties a use to one request at one gateway. It is public, so the secret
// salt keeps others from testing guesses at the request.
func (t Terms) Binding(actionSalt []byte, request string, h http.Header, bodySum [sha256.Size]byte) []byte {
	parts := [][]byte{actionSalt, []byte(t.ID), []byte(t.Instance), []byte(request), []byte(HeaderValue(h, "content-type")), bodySum[:]}
	// A stranger's terms may repeat a name, to make a long header fill the memory.
	for _, name := range slices.Compact(slices.Sorted(slices.Values(t.BoundHeaders))) {
		if name != strings.ToLower(name) || name == "content-type" {
			continue
		}
		if value := HeaderValue(h, name); value != "" {
			parts = append(parts, []byte(name), []byte(value))
		}
	}
	return wire.Hash("fairbind/binding/v1", parts...)
}

// HeaderValue is a header as it is bound and forwarded: on one line, in a form
// that survives the ways in which HTTP may trim, split and join it.
func HeaderValue(h http.Header, name string) string {
	lines, separator := h.Values(name), ", "
	if strings.EqualFold(name, "cookie") {
		lines, separator = strings.Split(strings.Join(lines, ";"), ";"), "; "
	}
	var values []string
	for _, line := range lines {
		if line = textproto.TrimString(line); line != "" {
			values = append(values, line)
		}
	}
	return strings.Join(values, separator)
}

// Signed is what an agent signs, to show that a public receipt is its own.
func Signed(chainID string, use, binding []byte) []byte {
	return wire.Frame("fairbind/call/v1", []byte(chainID), use, binding)
}

// A Pass is what a request carries to get through a gateway.
type Pass struct {
	// Fact and Proof are from the receipt of the use.
	Fact, Proof        []byte
	Action, ActionSalt []byte
	Signature          []byte
}

type passField struct {
	header string
	value  *[]byte
	// size is 0 if it varies.
	size int
}

func (p *Pass) fields() []passField {
	return []passField{
		{Prefix + "Fact", &p.Fact, 0}, {Prefix + "Proof", &p.Proof, 0}, {Prefix + "Action", &p.Action, 0},
		{Prefix + "Action-Salt", &p.ActionSalt, sha256.Size}, {Prefix + "Signature", &p.Signature, ed25519.SignatureSize},
	}
}

// SetReceipt takes Fact and Proof in base64, as a receipt has them.
func (p *Pass) SetReceipt(fact, proof string) (err error) {
	if p.Fact, err = base64.StdEncoding.DecodeString(fact); err == nil {
		p.Proof, err = base64.StdEncoding.DecodeString(proof)
	}
	return err
}

// Write puts the pass in a request's headers.
func (p *Pass) Write(h http.Header) {
	for _, f := range p.fields() {
		h.Set(f.header, base64.StdEncoding.EncodeToString(*f.value))
	}
}

// ReadPass reads what Write wrote, without verifying it.
func ReadPass(h http.Header) (*Pass, error) {
	p := new(Pass)
	for _, f := range p.fields() {
		values := h.Values(f.header)
		if len(values) != 1 {
			return nil, fmt.Errorf(`the request needs one %s header: send it with "fairbind call"`, f.header)
		}
		value, err := base64.StdEncoding.Strict().DecodeString(values[0])
		if err != nil || len(value) == 0 || (f.size > 0 && len(value) != f.size) {
			return nil, fmt.Errorf("the header %s is not base64 of the right length", f.header)
		}
		*f.value = value
	}
	return p, nil
}
