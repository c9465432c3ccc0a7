package tabs

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// lookAgain is about how often a call that waits for room asks the authority.
const lookAgain = 200 * time.Millisecond

// single pays for the call by itself. Only the authority knows a capacity, so it
// has the last word on whether a budget is spent.
func (c *call) single(ctx context.Context) (*http.Response, *Error) {
	l := c.quoted.lane
	grant, tight := l.standing()
	for deadline := time.Now().Add(c.opts.Patience); ; tight = true {
		if err := ctx.Err(); err != nil {
			return nil, notReady(err)
		}
		if tight {
			var failure *Error
			if grant, failure = c.awaitRoom(ctx, deadline); failure != nil {
				return nil, failure
			}
		}
		res, result, e := c.transport(ctx, grant, client.CallOptions{})
		if result.Grant != nil {
			grant = result.Grant
			l.renewed(grant)
		}
		if c.ticket = (Ticket{Use: result.Tx, grant: grant}); e == nil {
			return res, nil
		}
		switch {
		case result.Outcome == authz.Exhausted:
			// The price may have risen since the quote.
			c.quotes.Remove(c.key)
			if _, failure := c.price(ctx); failure != nil {
				return nil, failure
			}
			l.tighten()
			if time.Now().After(deadline) {
				return nil, &Error{TiedUp, result.Full, e}
			}
		case result.Outcome != authz.StaleWitness || tight:
			c.quotes.Remove(c.key)
			return nil, fromTransport(e)
		}
	}
}

// awaitRoom returns a grant whose ceilings have room for the call.
func (c *call) awaitRoom(ctx context.Context, deadline time.Time) (*client.Grant, *Error) {
	wanted := client.GrantRequest{Authority: c.opts.Authority, Policy: c.opts.Policy, Resource: c.opts.Resource, Action: c.key.request, Amount: c.maximum}
	for {
		grant, full, err := c.opts.Client.Room(ctx, c.opts.Key, wanted)
		switch {
		case err != nil:
			c.quotes.Remove(c.key)
			return nil, fromAuthority(err)
		case full == nil || grant.OneShot():
			c.quoted.lane.renewed(grant)
			return grant, nil
		case !full.Pending || time.Now().After(deadline):
			return nil, noRoom(full)
		}
		c.giveBack()
		select {
		case <-time.After(lookAgain/2 + rand.N(lookAgain)):
		case <-ctx.Done():
			return nil, noRoom(full)
		}
	}
}

// giveBack ends the agent's own tabs, which may be what ties the room up.
func (s *Spender) giveBack() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.lanes {
		l.retireAll()
	}
}

func (c *call) resume(ctx context.Context) (*http.Response, *Error) {
	res, _, e := c.transport(ctx, c.ticket.grant, client.CallOptions{Resume: c.ticket.Use})
	if e != nil {
		return nil, &Error{Kind: Unknown, Err: e}
	}
	return res, nil
}

func (c *call) transport(ctx context.Context, grant *client.Grant, opts client.CallOptions) (*http.Response, client.Result, *client.CallError) {
	t := &client.Transport{Client: c.opts.Client, Key: c.opts.Key, Grant: grant, Gateway: c.opts.Gateway, Base: c.opts.Base}
	req := &http.Request{Method: c.Method, URL: c.url, Header: c.Header, Body: io.NopCloser(bytes.NewReader(c.Body))}
	res, result, err := t.Call(req.WithContext(ctx), opts)
	if e, failed := errors.AsType[*client.CallError](err); failed {
		return nil, result, e
	}
	res.Body = singleBody{res.Body}
	return res, result, nil
}

// A singleBody gives its errors their kind.
type singleBody struct{ io.ReadCloser }

func (b singleBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && err != io.EOF {
		err = &Error{Kind: Unknown, Err: err}
	}
	return n, err
}
