// Package delivery gets a request that is paid for to a gateway, and its whole answer
// back. A gateway dispatches a request at most once, so it can be sent any number of times.
package delivery

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// Options describe one request.
type Options struct {
	Base http.RoundTripper
	// Request gives each attempt its method, URL, host and headers.
	Request *http.Request
	Body    []byte
	// Use names what has paid, in errors.
	Use string
	// TimeoutMs is that of the gateway's terms.
	TimeoutMs int64
	// Patience is how long attempts may fail without progress. Brief, if set, takes
	// its place for as long as none of them can have been dispatched.
	Patience, Brief time.Duration
	// Mend, if set, hears that the gateway refuses or is unavailable. It reports
	// whether it has changed the headers, so that another attempt is worth making at once.
	Mend func(context.Context) (bool, error)
	// Broke makes the error that reading the answer's body returns.
	Broke func(error) error
}

// A Failure says why there is no answer from the upstream.
type Failure struct {
	// Outcome and Status are those of the gateway's last word, if that was final.
	Outcome string
	Status  int
	// Doubt says that some attempt may have been dispatched, unless the outcome is Declined.
	Doubt bool
	Err   error
}

// A delivery is the body of an upstream's answer. When the connection breaks it
// asks for the stored copy, and skips what has been read.
type delivery struct {
	Options
	// ctx ends with the request's context, or with Close.
	ctx  context.Context
	stop context.CancelFunc

	// first is the answer that the caller has, and latest the one that current is from.
	first, latest *http.Response
	current       io.Reader
	// hangUp ends the attempt that current is from.
	hangUp context.CancelFunc
	read   int64
	doubt  bool
	// failingSince is zero while the answer makes progress.
	failingSince time.Time
	wait         time.Duration
	err          error
}

// Send returns the upstream's answer, whatever its status.
func Send(ctx context.Context, opts Options) (*http.Response, *Failure) {
	d := &delivery{Options: opts}
	d.ctx, d.stop = context.WithCancel(ctx)
	res, failure := d.connect()
	if failure != nil {
		d.stop()
		return nil, failure
	}
	res.Body, d.first = d, res
	return res, nil
}

// tooLong are the statuses of a proxy that will never take a request.
var tooLong = []int{http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong, http.StatusRequestHeaderFieldsTooLarge}

// connect sends the request until the gateway's answer is final.
func (d *delivery) connect() (*http.Response, *Failure) {
	for {
		res, err := d.attempt()
		if err != nil {
			// net/http may have sent a GET before, on a kept connection.
			d.doubt = d.doubt || !rpc.Unreached(err) || d.Request.Method != http.MethodPost
		} else {
			outcome := res.Header.Get(gatewayapi.OutcomeHeader)
			if outcome == gatewayapi.Answered || outcome == gatewayapi.Replayed {
				d.latest, d.current, d.doubt = res, res.Body, true
				return res, nil
			}
			watch := d.watch()
			err = errors.New(gatewayapi.Notice(res))
			watch.Stop()
			res.Body.Close()
			if (outcome == gatewayapi.Refused || outcome == gatewayapi.Unavailable) && d.Mend != nil {
				d.hangUp()
				if mended, err := d.Mend(d.ctx); err != nil {
					return nil, &Failure{Doubt: d.doubt, Err: err}
				} else if mended {
					continue
				}
			}
			switch outcome {
			case gatewayapi.Refused, gatewayapi.Declined:
				return nil, &Failure{outcome, res.StatusCode, d.doubt, fmt.Errorf("the gateway refuses use %s: %w", d.Use, err)}
			case gatewayapi.Unknown, gatewayapi.Gone:
				return nil, &Failure{outcome, res.StatusCode, true, err}
			case "":
				err = fmt.Errorf("something other than the gateway answers: %w", err)
				if slices.Contains(tooLong, res.StatusCode) {
					return nil, &Failure{Doubt: d.doubt, Err: fmt.Errorf("use %s is spent, and can be resumed once a proxy's limit is raised: %w", d.Use, err)}
				}
			}
			d.doubt = d.doubt || outcome != gatewayapi.Unavailable
		}
		if failure := d.backOff(err); failure != nil {
			return nil, failure
		}
	}
}

func (d *delivery) attempt() (*http.Response, error) {
	var ctx context.Context
	ctx, d.hangUp = context.WithCancel(d.ctx)
	req, err := http.NewRequestWithContext(ctx, d.Request.Method, "", bytes.NewReader(d.Body))
	if err != nil {
		return nil, err
	}
	req.URL, req.Host, req.Header = d.Request.URL, d.Request.Host, d.Request.Header.Clone()
	defer d.watch().Stop()
	return d.Base.RoundTrip(req)
}

// watch hangs up on a gateway that is silent for longer than its upstream may be.
func (d *delivery) watch() *time.Timer {
	upstream := time.Duration(min(max(d.TimeoutMs, 0), (24*time.Hour).Milliseconds())) * time.Millisecond
	return time.AfterFunc(upstream+d.Patience, d.hangUp)
}

// backOff ends a failed attempt, and waits for the next unless it is time to give up.
func (d *delivery) backOff(cause error) *Failure {
	d.hangUp()
	if d.failingSince.IsZero() {
		d.failingSince, d.wait = time.Now(), 25*time.Millisecond
	}
	d.wait = min(2*d.wait, time.Second)
	patience := d.Patience
	if !d.doubt {
		patience = cmp.Or(d.Brief, patience)
	}
	if time.Since(d.failingSince) < patience {
		select {
		case <-time.After(d.wait):
			return nil
		case <-d.ctx.Done():
		}
	}
	if err := d.ctx.Err(); err != nil && !errors.Is(cause, err) {
		cause = fmt.Errorf("%w, after: %w", err, cause)
	}
	if d.doubt || d.Brief == 0 {
		cause = fmt.Errorf("use %s is spent, and has no whole answer yet: %w", d.Use, cause)
	}
	return &Failure{Doubt: d.doubt, Err: cause}
}

func (d *delivery) Read(p []byte) (int, error) {
	for d.err == nil {
		watch := d.watch()
		n, err := d.current.Read(p)
		watch.Stop()
		if d.read += int64(n); n > 0 {
			d.failingSince = time.Time{}
		}
		switch {
		case err == nil || err == io.EOF:
			if d.err = err; err == io.EOF && d.latest != d.first {
				d.passCost()
			}
			return n, err
		case n > 0:
			return n, nil // the next read fails again
		}
		if failure := d.reconnect(err); failure != nil {
			// Whatever the gateway says now, it has forwarded the request.
			d.err = d.Broke(failure.Err)
		}
	}
	return 0, d.err
}

// passCost gives the caller's answer the cost from the one that completed it.
func (d *delivery) passCost() {
	if cost := gatewayapi.CostOf(d.latest); cost != "" {
		d.first.Trailer = http.Header{gatewayapi.CostHeader: {cost}}
	}
}

func (d *delivery) reconnect(cause error) *Failure {
	for cause != nil {
		if failure := d.backOff(cause); failure != nil {
			return failure
		}
		if _, failure := d.connect(); failure != nil { //nolint:bodyclose // hangUp and Close end it
			return failure
		}
		watch := d.watch()
		_, cause = io.CopyN(io.Discard, d.current, d.read)
		watch.Stop()
	}
	return nil
}

// Close may be called during a Read, which it ends.
func (d *delivery) Close() error {
	d.stop()
	return nil
}
