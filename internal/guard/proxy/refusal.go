package proxy

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const (
	errorHeader  = gatewayapi.Prefix + "Error"
	resetsHeader = gatewayapi.Prefix + "Resets"
)

// A cause is a kind of refusal. Many clients retry every 429 and 5xx, whatever a header
// says, so only a cause that is worth a retry has such a status.
type cause struct {
	status int
	code   string
}

var (
	invalid   = cause{http.StatusBadRequest, "refused"}
	keyReused = cause{http.StatusBadRequest, "idempotency_key_reused"}
	badKey    = cause{http.StatusUnauthorized, "invalid_api_key"}
	spent     = cause{http.StatusPaymentRequired, "budget_spent"}
	denied    = cause{http.StatusForbidden, "denied"}
	notLocal  = cause{http.StatusForbidden, "not_local"}
	tooLarge  = cause{http.StatusRequestEntityTooLarge, "request_too_large"}
	unknown   = cause{http.StatusFailedDependency, "outcome_unknown"}
	tiedUp    = cause{http.StatusTooManyRequests, "budget_tied_up"}
	busy      = cause{http.StatusTooManyRequests, "too_many_calls"}
	notReady  = cause{http.StatusServiceUnavailable, "not_ready"}

	causes = []cause{invalid, keyReused, badKey, spent, denied, notLocal, tooLarge, unknown, tiedUp, busy, notReady}
)

// A refusal is the proxy's own answer.
type refusal struct {
	llmapi.Problem
	retry bool
	// resets is when a full budget's next period starts, in RFC 3339.
	resets string
}

func (c cause) because(why string) *refusal {
	return &refusal{
		Problem: llmapi.Problem{Status: c.status, Code: c.code, Message: "Fairbind: " + address.Scrub(why)},
		retry:   c.status == http.StatusTooManyRequests || c.status == http.StatusServiceUnavailable,
	}
}

// explain adds to a spender's error what the agent can do about it.
func explain(err error) *refusal {
	e, ok := errors.AsType[*tabs.Error](err)
	if !ok {
		e = &tabs.Error{Kind: tabs.Unknown}
	}
	why, resets := err.Error(), ""
	if e.Full != nil {
		if resets = e.Full.Resets; !strings.Contains(why, resets) {
			why += "; it resets at " + resets
		}
	}
	var r *refusal
	switch {
	case e.Kind == tabs.Spent && e.Full == nil:
		r = spent.because(why + ". Only the policy's owner can allow more.")
	case e.Kind == tabs.Spent && resets == "":
		r = spent.because(why + ". Waiting will not help: lower the request's bound on output, or ask the policy's owner for more.")
	case e.Kind == tabs.Spent:
		r = spent.because(why + ". Wait until then, lower the request's bound on output, or ask the policy's owner for more.")
	case e.Kind == tabs.TiedUp:
		r = tiedUp.because(why + ". Try again shortly, or lower the request's bound on output.")
	case e.Kind == tabs.Denied:
		r = denied.because(why + ". Check the base URL, or ask the policy's owner to allow this request.")
	case e.Kind == tabs.Refused:
		r = invalid.because(why)
	case e.Kind == tabs.NotReady:
		r = notReady.because(why + ". The request has not reached the API, so it is safe to try again.")
	default:
		r = unknown.because(why + ". The request may have reached the API, and sending it anew may pay for it twice.")
	}
	r.resets = resets
	return r
}

func (x *exchange) refuse(r *refusal) {
	if x.r.Context().Err() != nil {
		x.counts.outcomes[hungUp].Add(1)
		// It may only have closed its own half, and must not take silence for a success.
		panic(http.ErrAbortHandler)
	}
	if x.counts.outcomes[r.Code].Add(1); r.Code == unknown.code {
		x.opts.Log.Warn("a call's outcome is unknown", "tx", x.ticket.Use.String(), "call", x.ticket.Call)
	}
	h := x.w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set(errorHeader, r.Code)
	if h.Set(shouldRetryHeader, strconv.FormatBool(r.retry)); r.retry {
		h.Set("Retry-After", "1")
	}
	if r.resets != "" {
		h.Set(resetsHeader, r.resets)
	}
	x.nameTicket()
	x.w.WriteHeader(r.Status)
	_, _ = x.w.Write(append(dialect(x.r).ErrorBody(r.Problem), '\n')) // the peer may be gone
}
