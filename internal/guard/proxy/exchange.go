package proxy

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	// retriesHeader counts attempts from 0, in the SDKs of OpenAI and Anthropic.
	retriesHeader = "X-Stainless-Retry-Count"
	// shouldRetryHeader overrides their choice of whether to retry.
	shouldRetryHeader = "X-Should-Retry"
	maxKeyBytes       = 255
)

// An exchange is one request to the proxy.
type exchange struct {
	*Proxy
	w      http.ResponseWriter
	r      *http.Request
	agent  *agent
	apiKey string
	// ticket is zero unless the request may have reached the upstream.
	ticket tabs.Ticket
}

// run answers the request, or returns why it has no answer.
func (x *exchange) run() *refusal {
	target, err := x.target(x.r, x.apiKey)
	if err != nil {
		return invalid.because(err.Error())
	}
	request := tabs.Request{Method: x.r.Method, Target: target, Header: outgoing(x.r.Header, x.apiKey)}
	var refusal *refusal
	if request.Body, refusal = x.agent.holdBody(x.r); refusal != nil {
		return refusal
	}
	defer x.agent.heldBytes.Add(-int64(len(request.Body)))
	a, refusal := x.recognise(request)
	if refusal != nil {
		return refusal
	}
	// This comes after recognise, so that the retry which it asks for is known as such.
	defer x.agent.inFlight.Add(-1)
	if x.agent.inFlight.Add(1) > maxInFlight {
		a.settle(awaited, time.Now())
		return busy.because(fmt.Sprintf("this agent has %d calls under way, which is the limit; try again shortly", maxInFlight))
	}
	res, refusal := x.ask(a, request)
	if refusal != nil {
		a.settle(x.ending(refusal.retry), time.Now())
		return refusal
	}
	defer res.Body.Close()
	a.settle(x.ending(retried(res)), time.Now())
	if refusal = x.relay(res); refusal == nil && x.r.Context().Err() == nil {
		a.answered()
	}
	return refusal
}

func (x *exchange) ending(retry bool) state {
	if retry || x.r.Context().Err() != nil {
		return awaited
	}
	return delivered
}

// retried reports whether an SDK that receives an answer would try again.
func retried(res *http.Response) bool {
	status := res.StatusCode
	if said := res.Header.Get(shouldRetryHeader); status >= http.StatusMultipleChoices && (said == "true" || said == "false") {
		return said == "true"
	}
	return status == http.StatusRequestTimeout || status == http.StatusConflict || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError
}

// sum is keyed, so that a file of marks tells nothing, and sums cannot be made to collide.
// If two did, the gateway would refuse the wrong ticket.
func (a *agent) sum(parts ...[]byte) uint64 {
	return binary.BigEndian.Uint64(wire.Hash("fairbind/recall/v1", append([][]byte{a.key.Seed()}, parts...)...))
}

// recognise finds the call that a request is an attempt of.
func (x *exchange) recognise(request tabs.Request) (*attempt, *refusal) {
	key := x.r.Header.Get(gatewayapi.IdempotencyKey)
	if len(key) > maxKeyBytes {
		return nil, invalid.because(fmt.Sprintf("the %s is over the limit of %d bytes", gatewayapi.IdempotencyKey, maxKeyBytes))
	}
	retries, err := strconv.ParseUint(x.r.Header.Get(retriesHeader), 10, 16)
	if key == "" && err != nil {
		return &attempt{call: &call{turn: make(chan struct{}, 1)}}, nil
	}
	terms, err := x.agent.spender.Terms(x.r.Context())
	if err != nil {
		return nil, explain(err)
	}
	// Two requests are equal if one ticket is good for both.
	body := sha256.Sum256(request.Body)
	parts := [][]byte{[]byte(request.Method), []byte(request.Target), body[:]}
	for _, name := range terms.BoundHeaders {
		parts = append(parts, []byte(gatewayapi.HeaderValue(request.Header, name)))
	}
	if key == "" {
		return x.agent.counted.counted(x.agent.sum(parts...), int(retries), time.Now()), nil
	}
	if a := x.agent.keyed.keyed(x.agent.sum([]byte(key)), x.agent.sum(parts...), time.Now()); a != nil {
		return a, nil
	}
	return nil, keyReused.because("this " + gatewayapi.IdempotencyKey + " has come with another request: give each call a key of its own")
}

// ask gets the stored answer of a call that has been paid for, and otherwise pays.
func (x *exchange) ask(a *attempt, request tabs.Request) (*http.Response, *refusal) {
	if a.inherited {
		return nil, unknown.because("an earlier attempt of this call came before the proxy restarted, and may have reached the API. It is not sent again: check its effect before you make a new call.")
	}
	ctx, spender := x.r.Context(), x.agent.spender
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return nil, notReady.because("an earlier attempt of this call is still under way")
	}
	a.mark(true, time.Now())
	defer func() { a.mark(a.ticket != tabs.Ticket{}, time.Now()) }()
	var res *http.Response
	var err error
	paid := a.ticket != tabs.Ticket{}
	if paid {
		res, err = spender.Again(ctx, request, a.ticket)
	}
	// After NotReady the first attempt can never arrive. With the sender gone, the ticket
	// is kept in any case.
	if e, ok := errors.AsType[*tabs.Error](err); !paid || (ok && e.Kind == tabs.NotReady && ctx.Err() == nil) {
		res, a.ticket, err = spender.Do(ctx, request)
	}
	if x.ticket = a.ticket; err != nil {
		if e, ok := errors.AsType[*tabs.Error](err); ok && x.opts.Refused != nil {
			x.opts.Refused(ed25519.PublicKey(x.agent.key[ed25519.SeedSize:]), request.Method+" "+request.Target, e)
		}
		return nil, explain(err)
	}
	if retried(res) {
		a.ticket = tabs.Ticket{} // the same error again would help nobody
	}
	return res, nil
}
