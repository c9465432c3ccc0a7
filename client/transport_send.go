package client

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A delivery is the body of an upstream's answer. When the connection breaks it
// asks for the stored copy, and skips what has been read.
type delivery struct {
	*call
	// ctx ends with the request's context, or with Close.
	ctx  context.Context
	stop context.CancelFunc

	// first is the answer that the caller has, and latest the one that current is from.
	first, latest *http.Response
	current       io.Reader
	// hangUp ends the attempt that current is from.
	hangUp context.CancelFunc
	read   int64
	// failingSince is zero while the answer makes progress.
	failingSince time.Time
	wait         time.Duration
	err          error
}

// present puts the use in the request's headers. With underHeader it first
// replaces an early receipt, which every gateway can then verify on its own.
func (c *call) present(ctx context.Context, underHeader bool) *CallError {
	r := c.result.Receipt
	if underHeader && r.Early() {
		var err error
		if r, err = c.Client.underHeader(ctx, r); err != nil {
			return &CallError{Outcome: gatewayapi.Unknown, Err: fmt.Errorf("use %s is spent, and has no receipt yet: %w", c.result.Tx, err)}
		}
		c.result.Receipt = r
	}
	fact, badFact := base64.StdEncoding.DecodeString(r.Fact)
	proof, badProof := base64.StdEncoding.DecodeString(r.Proof)
	if err := errors.Join(badFact, badProof); err != nil {
		return &CallError{Outcome: gatewayapi.Unknown, Err: err}
	}
	pass := gatewayapi.Pass{
		Fact: fact, Proof: proof, Action: []byte(c.grant.Action), ActionSalt: c.grant.ActionSalt[:],
		Signature: ed25519.Sign(c.Key, gatewayapi.Signed(r.ChainID, r.Tx[:], c.binding[:])),
	}
	pass.Write(c.header)
	return nil
}

func (c *call) send(ctx context.Context) (*http.Response, *CallError) {
	if failure := c.present(ctx, !c.terms.Early); failure != nil {
		return nil, failure
	}
	d := &delivery{call: c}
	d.ctx, d.stop = context.WithCancel(ctx)
	res, failure := d.connect()
	if failure != nil {
		d.stop()
		return nil, failure
	}
	res.Body, res.Request, d.first = d, c.req, res
	return res, nil
}

// tooLong are the statuses of a proxy that will never take a request.
var tooLong = []int{http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong, http.StatusRequestHeaderFieldsTooLarge}

// connect sends the request until the gateway's answer is final.
func (d *delivery) connect() (*http.Response, *CallError) {
	for {
		res, err := d.attempt()
		if err == nil {
			outcome := res.Header.Get(gatewayapi.OutcomeHeader)
			if outcome == gatewayapi.Answered || outcome == gatewayapi.Replayed {
				d.latest, d.current = res, res.Body
				return res, nil
			}
			watch := d.watch()
			err = errors.New(notice(res))
			watch.Stop()
			res.Body.Close()
			// The gateway may not know the present validators, or have been replaced.
			if (outcome == gatewayapi.Refused || outcome == gatewayapi.Unavailable) && d.result.Receipt.Early() {
				d.hangUp()
				if failure := d.present(d.ctx, true); failure != nil {
					return nil, failure
				}
				continue
			}
			switch outcome {
			case gatewayapi.Refused:
				return nil, refusal(fmt.Errorf("the gateway refuses use %s: %w", d.result.Tx, err))
			case gatewayapi.Unknown, gatewayapi.Gone:
				return nil, &CallError{Outcome: gatewayapi.Unknown, Err: err}
			case "":
				err = fmt.Errorf("something other than the gateway answers: %w", err)
				if slices.Contains(tooLong, res.StatusCode) {
					return nil, &CallError{Outcome: gatewayapi.Unknown, Err: fmt.Errorf("use %s is spent, and can be resumed once a proxy's limit is raised: %w", d.result.Tx, err)}
				}
			}
		}
		if failure := d.backOff(err); failure != nil {
			return nil, failure
		}
	}
}

func (d *delivery) attempt() (*http.Response, error) {
	var ctx context.Context
	ctx, d.hangUp = context.WithCancel(d.ctx)
	req, err := http.NewRequestWithContext(ctx, d.method(), d.req.URL.String(), bytes.NewReader(d.body))
	if err != nil {
		return nil, err
	}
	req.URL, req.Host, req.Header = d.req.URL, d.req.Host, d.header.Clone()
	defer d.watch().Stop()
	return d.base().RoundTrip(req)
}

// watch hangs up on a gateway that is silent for longer than its upstream may be.
func (d *delivery) watch() *time.Timer {
	upstream := time.Duration(min(max(d.terms.TimeoutMs, 0), (24*time.Hour).Milliseconds())) * time.Millisecond
	return time.AfterFunc(upstream+d.Client.timeout, d.hangUp)
}

// backOff ends a failed attempt, and waits for the next unless it is time to give up.
func (d *delivery) backOff(cause error) *CallError {
	d.hangUp()
	if d.failingSince.IsZero() {
		d.failingSince, d.wait = time.Now(), 25*time.Millisecond
	}
	d.wait = min(2*d.wait, time.Second)
	if time.Since(d.failingSince) < d.Client.timeout && pause(d.ctx, d.wait) {
		return nil
	}
	if err := d.ctx.Err(); err != nil && !errors.Is(cause, err) {
		cause = fmt.Errorf("%w, after: %w", err, cause)
	}
	return &CallError{Outcome: gatewayapi.Unknown, Err: fmt.Errorf("use %s is spent, and has no whole answer yet: %w", d.result.Tx, cause)}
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
			failure.Outcome = gatewayapi.Unknown
			d.err = d.complete(failure)
		}
	}
	return 0, d.err
}

func (d *delivery) reconnect(cause error) *CallError {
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
