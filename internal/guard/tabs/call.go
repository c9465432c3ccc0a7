package tabs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/delivery"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
	"github.com/fairbind/fairbind/internal/remote/route"
)

const (
	// maxDeclines is how many tabs a call tries before it pays for itself.
	maxDeclines = 3
	// briefly is how long a call on a tab tries a gateway that is busy or down.
	briefly = 300 * time.Millisecond
)

// A call is one request on its way. Its fields are filled in order.
type call struct {
	*Spender
	Request
	url *url.URL

	key     quoteKey
	quoted  *quote
	maximum uint64
	ticket  Ticket
}

func (s *Spender) newCall(r Request) (*call, *Error) {
	c := &call{Spender: s, Request: r}
	c.Method = cmp.Or(c.Method, http.MethodGet)
	below, err := url.ParseRequestURI(r.Target)
	if err != nil || !strings.HasPrefix(r.Target, "/") {
		return nil, &Error{Kind: Refused, Err: fmt.Errorf("%.200q is not a path", r.Target)}
	}
	if c.key.request, err = gatewayapi.Describe(c.Method, below, r.Header); err != nil {
		return nil, &Error{Kind: Refused, Err: err}
	}
	c.url = new(*s.gateway)
	c.url.Path, c.url.RawPath = s.gateway.Path+below.Path, s.gateway.EscapedPath()+below.EscapedPath()
	c.url.RawQuery, c.url.ForceQuery = below.RawQuery, below.ForceQuery
	return c, nil
}

// run leaves whatever is amiss to a single call, which finds the cause before it spends.
func (c *call) run(ctx context.Context) (*http.Response, *Error) {
	priced, failure := c.price(ctx)
	if failure != nil {
		return nil, failure
	}
	if !priced || !c.suitsTab() {
		return c.single(ctx)
	}
	for range maxDeclines {
		t, number := c.quoted.lane.take(ctx, c.quoted.terms, c.maximum)
		if t == nil {
			break
		}
		res, failure := c.onTab(ctx, t, number)
		if res != nil || failure != nil {
			return res, failure
		}
	}
	return c.single(ctx)
}

// price finds the request's quote, and reports whether that gives its maximum.
func (c *call) price(ctx context.Context) (priced bool, failure *Error) {
	terms, failure := c.terms(ctx)
	if failure != nil {
		return false, failure
	}
	demand, err := llmapi.Demand{}, llmapi.ErrUnknownRoute
	if terms.Meter != nil && int64(len(c.Body)) <= terms.MaxBodyBytes {
		demand, err = terms.Meter.Demand(c.key.request, c.Header, c.Body)
	}
	if c.key.model = demand.Model; len(c.key.model) > gatewayapi.MaxRequestBytes {
		return false, &Error{Kind: Refused, Err: fmt.Errorf("the model's name is over the limit of %d bytes", gatewayapi.MaxRequestBytes)}
	}
	if c.quoted, failure = c.quote(ctx, c.key); failure != nil {
		return false, failure
	}
	c.maximum = c.quoted.terms.Cost
	switch m := c.quoted.terms.Meter; {
	case m == nil || m.Refusal != "" || (err != nil && !errors.Is(err, llmapi.ErrUnknownRoute)):
		return false, nil
	case err == nil && m.Rates != nil:
		c.maximum, err = m.Rates.Maximum(demand)
		return err == nil, nil
	}
	return true, nil
}

func (c *call) suitsTab() bool {
	terms := c.quoted.terms
	if c.opts.NoTabs || terms.Meter.Tabs == nil || int64(len(c.Body)) > terms.MaxBodyBytes || route.Unfilled(c.quoted.lane.action, c.key.request) != "" {
		return false
	}
	size := 0
	for name, values := range c.Header {
		if gatewayapi.SelectsAPI(name) && !slices.Contains(terms.Headers, strings.ToLower(name)) {
			return false
		}
		for _, value := range values {
			if size += len(name) + len(value); size > gatewayapi.MaxOwnHeaderBytes || !httpguts.ValidHeaderFieldValue(value) {
				return false
			}
		}
	}
	return true
}

// onTab returns neither an answer nor an error if the call is sure never to be
// dispatched on this tab.
func (c *call) onTab(ctx context.Context, t *tab, number uint64) (*http.Response, *Error) {
	binding := t.terms.Binding(t.use[:], c.key.request, c.Header, sha256.Sum256(c.Body))
	c.ticket = Ticket{Use: t.use, Call: number, slip: t.slip(number, [sha256.Size]byte(binding)), terms: t.terms}
	res, failure := c.deliver(ctx, briefly)
	switch {
	case failure == nil:
		res.Body = &tallied{ReadCloser: res.Body, res: res, tab: t, maximum: c.maximum}
		return res, nil
	case failure.Doubt && failure.Outcome != gatewayapi.Declined:
		// A gateway that has lost the tab would say the same of every later call.
		if t.settle(c.maximum, c.maximum); failure.Outcome == gatewayapi.Unknown {
			t.drop()
		}
		return nil, &Error{Kind: Unknown, Err: failure.Err}
	}
	defer t.settle(c.maximum, 0)
	if c.ticket = (Ticket{}); failure.Outcome == "" {
		return nil, notReady(failure.Err)
	}
	if failure.Outcome == gatewayapi.Refused {
		c.quotes.Remove(c.key)
	}
	if failure.Status == http.StatusBadRequest || failure.Status == http.StatusRequestEntityTooLarge {
		return nil, &Error{Kind: Refused, Err: failure.Err}
	}
	t.drop()
	return nil, nil
}

func (c *call) deliver(ctx context.Context, brief time.Duration) (*http.Response, *delivery.Failure) {
	req := &http.Request{Method: c.Method, URL: c.url, Header: http.Header{gatewayapi.TabHeader: {c.ticket.slip}}}
	for name, values := range c.Header {
		if slices.Contains(c.ticket.terms.Headers, strings.ToLower(name)) {
			req.Header[name] = values
		}
	}
	c.logIn(req)
	return delivery.Send(ctx, delivery.Options{
		Base: c.opts.Base, Request: req, Body: c.Body, Use: c.ticket.Use.String(),
		TimeoutMs: c.ticket.terms.TimeoutMs, Patience: c.opts.Patience, Brief: brief,
		Broke: func(err error) error { return &Error{Kind: Unknown, Err: err} },
	})
}

func (c *call) again(ctx context.Context) (*http.Response, *Error) {
	if c.ticket.grant != nil {
		return c.resume(ctx)
	}
	if c.ticket.slip == "" {
		return nil, &Error{Kind: Refused, Err: errors.New("the ticket names no call")}
	}
	res, failure := c.deliver(ctx, 0)
	switch {
	case failure == nil:
		return res, nil
	case failure.Outcome == gatewayapi.Declined:
		return nil, notReady(failure.Err)
	}
	return nil, &Error{Kind: Unknown, Err: failure.Err}
}

// A tallied body settles its call's cost against the tab, as the gateway does.
type tallied struct {
	io.ReadCloser
	res     *http.Response
	tab     *tab
	maximum uint64
	once    sync.Once
}

func (b *tallied) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		b.settle(b.res)
	}
	return n, err
}

// Close leaves the trailers alone, as a Read may be filling them in.
func (b *tallied) Close() error {
	b.settle(&http.Response{Header: b.res.Header})
	return b.ReadCloser.Close()
}

func (b *tallied) settle(res *http.Response) {
	b.once.Do(func() {
		cost, known := client.CallCost(res)
		if !known {
			cost = b.maximum
		}
		b.tab.settle(b.maximum, cost)
	})
}
