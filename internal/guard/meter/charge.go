package meter

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// A Basis says how a cost was reached. There are few, so it can label a metric.
type Basis string

// The last four cost the maximum.
const (
	Reported Basis = "reported" // the API's own count
	Flat     Basis = "fixed"
	Free     Basis = "free"  // a route that costs nothing
	Failed   Basis = "error" // an error without usage, which costs nothing

	Missing    Basis = "usage_missing"
	Broken     Basis = "usage_broken"
	CutShort   Basis = "cut_short"  // the answer ended before its final usage
	Unreadable Basis = "unreadable" // its compression is unknown or damaged
)

// A Charge is what a call cost.
type Charge struct {
	// Cost is in units. It may be over the call's maximum.
	Cost  uint64
	Basis Basis
	// Reason is set if the maximum stood in for the usage. It is for the log,
	// and holds nothing that a model wrote.
	Reason string
	// Usage is as much as the API reported.
	Usage llmapi.Usage
}

// Assumed reports whether the maximum stood in for the usage. A gateway logs and counts these.
func (c Charge) Assumed() bool { return c.Reason != "" }

// An Answer is the upstream's, on its way to the agent. It is not safe for concurrent use.
type Answer struct {
	call   *Call
	status int
	tally  tally
	// body is nil if the meter does not read it.
	body *watched
	// unreadable is why it cannot.
	unreadable error
}

// Watch meters an answer as the caller reads res.Body, which it replaces. The
// new body is never compressed, unless the meter cannot undo that, and lacks
// the usage that only the meter asked for. Watch corrects res.Header and
// res.ContentLength to match, so copy them afterwards. It does not block.
func (c *Call) Watch(res *http.Response) *Answer {
	a := &Answer{call: c, status: res.StatusCode, tally: tally{call: c}}
	if r := c.meter.reported; r != nil && r.header != "" {
		a.tally.takeHeader(res.Header.Values(r.header))
	}
	if !c.readsBody() {
		return a
	}
	plain, err := decompress(res.Body, codings(res.Header))
	if a.unreadable = err; err != nil {
		return a
	}
	if c.hide || len(codings(res.Header)) > 0 {
		res.Header.Del("Content-Encoding")
		res.Header.Del("Content-Length")
		res.ContentLength = -1
	}
	a.body = newWatched(plain, &a.tally, c.hide)
	res.Body = a.body
	return a
}

// Charge returns the cost, by as much of the body as has been read.
func (a *Answer) Charge() Charge {
	c, t := a.call, &a.tally
	refunded := c.meter.refund.has(a.status)
	switch {
	case c.Demand.Route == llmapi.Free:
		return Charge{Basis: Free}
	case c.fixed && refunded:
		return Charge{Basis: Failed}
	case c.fixed:
		return Charge{Cost: c.Maximum, Basis: Flat}
	}
	var end error
	if a.body != nil {
		end = a.body.err
	}
	charge := Charge{Basis: Reported}
	if t.counted {
		charge.Cost, charge.Usage = t.cost()
	}
	// After an error with no output, nothing has gone uncounted.
	barren := refunded || t.failed && !t.output
	switch {
	case t.counted && t.broken == nil && (barren || t.final(errors.Is(end, io.EOF))):
		return charge
	case barren:
		return Charge{Basis: Failed}
	case a.unreadable != nil:
		charge.Basis, charge.Reason = Unreadable, a.unreadable.Error()
	case errors.Is(end, errCompression):
		charge.Basis, charge.Reason = Unreadable, end.Error()
	case t.broken != nil:
		charge.Basis, charge.Reason = Broken, fmt.Sprintf("the answer's usage is broken: %.200v", t.broken)
	// Zeros are true only of an answer with no output.
	case t.zeros && !t.counted && !t.output && !t.event.output && errors.Is(end, io.EOF):
		return charge
	case t.failed:
		charge.Basis, charge.Reason = CutShort, "the API reported an error after some output, and no final usage"
	case t.counted || a.body != nil && !errors.Is(end, io.EOF):
		charge.Basis, charge.Reason = CutShort, "the answer ended before its final usage"
	default:
		charge.Basis, charge.Reason = Missing, "the answer reports no usage"
	}
	// What was reported or seen on the way may already be more.
	charge.Cost = max(charge.Cost, t.least(), c.Maximum)
	return charge
}
