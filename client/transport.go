package client

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// Transport is an http.RoundTripper that calls an API through a gateway. For
// each request it gets a grant, reserves, uses, and sends the receipt along. It
// is safe for concurrent use.
//
// Set either Grant, or Authority and Policy. Resource is needed only if several
// of the agent's permissions allow a request.
type Transport struct {
	Client *Client
	Key    ed25519.PrivateKey
	Grant  *Grant
	// Authority is the base URL of a "fairbind authority". Beside a Grant, it
	// is where that is renewed.
	Authority, Policy, Resource string
	// Gateway is the gateway's base URL, such as https://example.com/guard. Without
	// it, the gateway is sought at the root of a request's host, and then down its path.
	Gateway string
	// ProxyHeader is for a proxy in front of the gateway, and goes with every request.
	// So do the user and password in a request's URL.
	ProxyHeader http.Header
	// StrictHeaders refuses a request with any header that the gateway would drop.
	// Without it, only one that names an API's version or beta is refused, since
	// libraries add many that an API can do without.
	StrictHeaders bool
	// Base reaches the gateway. Nil is http.DefaultTransport.
	Base http.RoundTripper
}

// CallOptions say what a call spends.
type CallOptions struct {
	// Amount is how much to reserve. Zero is the cost that the gateway states or,
	// if it has a meter, the most that the request should cost.
	Amount uint64
	// MaxCost refuses a call that would spend more. Zero is no limit.
	MaxCost uint64
	// Reservation is an earlier one to use, in place of a new one.
	Reservation ID
	// Resume is the tx of an earlier use for the very same request. The request
	// is sent again, and nothing is spent.
	Resume ID
}

// A CallError says why a call has no answer from the upstream.
type CallError struct {
	// Result is the ledger's. Its Tx is zero if no command was sent or found.
	Result Result
	// Spent says that the use is on chain. Pass Result.Tx as Resume to try again.
	Spent bool
	// Outcome is the name of a ledger outcome, "denied" by the authority,
	// "refused" by the gateway or its terms, or "unknown". An unknown call with
	// no Result.Tx failed before it could spend anything.
	Outcome string
	Err     error
}

func (e *CallError) Error() string { return e.Err.Error() }
func (e *CallError) Unwrap() error { return e.Err }

func refusal(err error) *CallError { return &CallError{Outcome: gatewayapi.Refused, Err: err} }

// unspent is for a failure before any command was sent.
func unspent(err error) *CallError {
	e := &CallError{Outcome: gatewayapi.Unknown, Err: fmt.Errorf("%w; nothing was spent", err)}
	if errors.Is(err, ErrDenied) || errors.Is(err, ErrSpent) || errors.Is(err, ErrAmbiguous) {
		e.Outcome = "denied"
	}
	return e
}

// RoundTrip is Call with no options. It refuses the request that follows a
// redirect, which would spend again wherever the upstream points.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	res, _, err := t.Call(req, CallOptions{})
	return res, err
}

// Call spends one use on a request, and returns the upstream's answer, whatever
// its status. Every error is a *CallError, also one from reading the body.
//
// It first checks all that the gateway would refuse, and that it is ready. If the
// connection then fails, even within the body, it sends the same receipt again for
// as long as the client's timeout. A one-shot resource that the agent has already
// used for this very request gives the stored answer, with Result.Repeat set.
//
// A gateway with a meter later charges the use what the call really cost: see
// CallCost. If a budget's room is only tied up in holds and such uses, Call waits a
// few seconds for it.
func (t *Transport) Call(req *http.Request, opts CallOptions) (*http.Response, Result, error) {
	if req.Body != nil {
		defer req.Body.Close()
	}
	c := &call{Transport: t, opts: opts, req: req}
	res, failure := c.run(req.Context())
	c.result.Grant = c.renewed
	if failure != nil {
		return nil, c.result, c.complete(failure)
	}
	return res, c.result, nil
}

// A call is one request on its way. Its fields are filled in order.
type call struct {
	*Transport
	opts CallOptions
	req  *http.Request

	// forProxy is the part of header that the request for the terms has too.
	header, forProxy http.Header
	bases            []string
	request          string
	terms            gatewayapi.Terms
	body             []byte
	// unpriced is why a gateway with a meter would refuse the request.
	unpriced       error
	grant, renewed *Grant
	binding        ID
	result         Result
}

func (c *call) complete(e *CallError) *CallError {
	e.Result, e.Spent = c.result, c.result.Outcome == authz.Used
	return e
}

func (c *call) run(ctx context.Context) (*http.Response, *CallError) {
	if err := c.describe(); err != nil {
		return nil, refusal(err)
	}
	if err := c.askTerms(ctx); err != nil {
		return nil, unspent(fmt.Errorf("asking the gateway for its terms: %w", err))
	}
	if err := c.checkTerms(); err != nil {
		return nil, refusal(err)
	}
	for _, step := range []func(context.Context) *CallError{c.readBody, c.price, c.bind, c.spend} {
		if failure := step(ctx); failure != nil {
			return nil, failure
		}
	}
	return c.send(ctx)
}

func (c *call) method() string { return cmp.Or(c.req.Method, http.MethodGet) }

func (c *call) base() http.RoundTripper {
	if c.Base == nil {
		return http.DefaultTransport
	}
	return c.Base
}

// describe also checks what net/http would refuse only once the use is spent.
func (c *call) describe() error {
	switch u := c.req.URL; {
	case c.Client == nil || len(c.Key) != ed25519.PrivateKeySize:
		return errors.New("the transport needs a client and an Ed25519 key")
	case c.Grant == nil && (c.Authority == "" || c.Policy == ""):
		return errors.New("the transport needs a grant, or an authority and a policy")
	case u == nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https"):
		return fmt.Errorf("the gateway's address is %w", ErrBadURL)
	case c.req.Response != nil:
		return errors.New("the upstream answered with a redirect, and following it would spend again: set CheckRedirect to see it")
	case c.opts.Reservation != ID{} && c.opts.Amount != 0:
		return errors.New("a reservation is used whole, so a call cannot also name an amount")
	}
	c.header, c.forProxy = http.Header{}, http.Header{}
	if user := c.req.URL.User; user != nil {
		password, _ := user.Password()
		(&http.Request{Header: c.forProxy}).SetBasicAuth(user.Username(), password)
	}
	for name, values := range c.ProxyHeader {
		c.forProxy[http.CanonicalHeaderKey(name)] = values
	}
	all := maps.Clone(c.forProxy)
	maps.Copy(all, c.req.Header)
	size := 0
	for name, values := range all {
		for _, value := range values {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
				// What follows a space in a name may be a value that lacks its colon.
				name, _, _ = strings.Cut(name, " ")
				return fmt.Errorf("the header %.60q has a character that HTTP does not allow", name)
			}
			size += len(name) + len(value) + len(": \r\n")
			c.header.Add(name, value)
		}
	}
	if size > gatewayapi.MaxOwnHeaderBytes {
		return fmt.Errorf("the headers are over the limit of %d bytes", gatewayapi.MaxOwnHeaderBytes)
	}
	c.header.Del("Expect")
	if _, err := gatewayapi.Describe(c.method(), c.req.URL, c.header); err != nil {
		return err
	}
	return c.findBases()
}

func (c *call) amount() uint64 { return cmp.Or(c.opts.Amount, c.terms.Cost, 1) }

// readBody holds the body in memory, since it is hashed before it is sent.
func (c *call) readBody(context.Context) *CallError {
	if c.req.Body == nil {
		return nil
	}
	limit := min(c.terms.MaxBodyBytes, 1<<30)
	body, err := io.ReadAll(io.LimitReader(c.req.Body, limit+1))
	if err != nil {
		return unspent(fmt.Errorf("reading the request's body: %w", err))
	}
	if c.body = body; int64(len(body)) > limit {
		return refusal(fmt.Errorf("the body is over the gateway's limit of %d bytes", limit))
	}
	return nil
}

// bind finds the grant, and with its salt the binding.
func (c *call) bind(ctx context.Context) *CallError {
	if c.Grant != nil {
		c.grant = new(*c.Grant)
		c.grant.Authority = cmp.Or(c.Authority, c.grant.Authority)
	} else {
		var err error
		wanted := GrantRequest{Authority: c.Authority, Policy: c.Policy, Resource: c.Resource, Action: c.request, Amount: c.amount()}
		if c.grant, err = c.Client.FetchGrant(ctx, c.Key, wanted); err != nil {
			return unspent(err)
		}
	}
	if err := cmp.Or(c.Client.check(c.grant), gatewayapi.CheckAction(c.grant.Action, c.request)); err != nil {
		return refusal(err)
	}
	if c.terms.Meter != nil && c.grant.OneShot() {
		c.terms.Cost = 1 // it pays for one call, whatever that costs
	}
	c.binding = ID(c.terms.Binding(c.grant.ActionSalt[:], c.request, c.header, sha256.Sum256(c.body)))
	return nil
}
