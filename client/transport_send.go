package client

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"

	"github.com/fairbind/fairbind/internal/remote/delivery"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// present puts the use in the request's headers. With underHeader it first
// replaces an early receipt, which every gateway can then verify on its own.
func (c *call) present(ctx context.Context, underHeader bool) error {
	r := c.result.Receipt
	if underHeader && r.Early() {
		var err error
		if r, err = c.Client.underHeader(ctx, r); err != nil {
			return fmt.Errorf("use %s is spent, and has no receipt yet: %w", c.result.Tx, err)
		}
		c.result.Receipt = r
	}
	pass := gatewayapi.Pass{
		Action: []byte(c.grant.Action), ActionSalt: c.grant.ActionSalt[:],
		Signature: ed25519.Sign(c.Key, gatewayapi.Signed(r.ChainID, r.Tx[:], c.binding[:])),
	}
	if err := pass.SetReceipt(r.Fact, r.Proof); err != nil {
		return err
	}
	pass.Write(c.header)
	return nil
}

func (c *call) send(ctx context.Context) (*http.Response, *CallError) {
	if err := c.present(ctx, !c.terms.Early); err != nil {
		return nil, &CallError{Outcome: gatewayapi.Unknown, Err: err}
	}
	res, failure := delivery.Send(ctx, delivery.Options{
		Base: c.base(), Request: &http.Request{Method: c.method(), URL: c.req.URL, Host: c.req.Host, Header: c.header}, Body: c.body,
		Use: c.result.Tx.String(), TimeoutMs: c.terms.TimeoutMs, Patience: c.Client.timeout,
		// The gateway may not know the present validators, or have been replaced.
		Mend: func(ctx context.Context) (bool, error) {
			if !c.result.Receipt.Early() {
				return false, nil
			}
			return true, c.present(ctx, true)
		},
		Broke: func(err error) error { return c.complete(&CallError{Outcome: gatewayapi.Unknown, Err: err}) },
	})
	switch {
	case failure == nil:
		res.Request = c.req
		return res, nil
	case failure.Outcome == gatewayapi.Refused:
		return nil, refusal(failure.Err)
	}
	return nil, &CallError{Outcome: gatewayapi.Unknown, Err: failure.Err}
}
