package client

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// spend leaves in c.result a use that is bound to the request.
func (c *call) spend(ctx context.Context) *CallError {
	if c.opts.Resume != (ID{}) {
		return c.resume(ctx)
	}
	earlier, err := c.earlier(ctx)
	var failure *CallError
	switch {
	case errors.Is(err, ErrNotFound):
		c.result = Result{Outcome: authz.NoReservation, Reason: reasons[authz.NoReservation]}
	case err != nil:
		return unspent(err)
	case c.adopt(earlier):
	case earlier != nil && (earlier.Outcome != authz.Released || c.opts.Reservation != ID{}):
		failure = c.use(ctx, earlier)
		if c.opts.Reservation == (ID{}) && (c.result.Outcome == authz.Expired || (failure != nil && c.lapsed(ctx))) {
			c.result = Result{}
			failure = c.reserve(ctx)
		}
	default:
		failure = c.reserve(ctx)
	}
	if failure != nil {
		return failure
	}
	if c.result.Outcome == authz.AlreadyUsed {
		// A twin of this call may have been first. If that cannot be found out,
		// the refusal stands.
		if earlier, err := c.earlier(ctx); err == nil {
			c.adopt(earlier)
		}
	}
	return c.ledgerError()
}

func (c *call) ledgerError() *CallError {
	r := c.result
	switch r.Outcome {
	case authz.Used:
		return nil
	case authz.AlreadyUsed:
		r.Reason += ", and not for this very request at this gateway"
	case authz.Unauthorized:
		if m := c.terms.Meter; m != nil {
			r.Reason = fmt.Sprintf("policy %q does not let this gateway charge: its owner must list the key %s under gateways, unless the admins have suspended it", c.grant.Policy, m.Gateway)
		}
	}
	return &CallError{Outcome: r.Outcome.String(), Err: fmt.Errorf("%s: %s", r.Outcome, r.Reason)}
}

func (c *call) holder() *pb.Holder { return c.grant.holder(c.Key[ed25519.SeedSize:]) }

// earlier returns the last word on the reservation that the call names, or on
// the agent's own of a one-shot resource. It is nil if a new one is needed.
func (c *call) earlier(ctx context.Context) (*Receipt, error) {
	id := c.opts.Reservation
	if id == (ID{}) {
		if !c.grant.OneShot() {
			return nil, nil
		}
		var err error
		if id, err = c.Client.findReservation(ctx, c.holder()); errors.Is(err, ErrNoReservation) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
	}
	return c.Client.lastWord(ctx, c.holder(), id)
}

// lapsed reports whether the agent's latest hold is over, so that it no longer
// matters whether the gateway would take it.
func (c *call) lapsed(ctx context.Context) bool {
	status, err := c.Client.Status(ctx, c.grant)
	return err == nil && status.Outcome == authz.Expired
}

// adopt takes an earlier use for the call's own, if it is bound to the request.
func (c *call) adopt(r *Receipt) bool {
	if r == nil || r.Outcome != authz.Used || r.Binding != c.binding || r.Agent != hex.EncodeToString(c.holder().Agent) {
		return false
	}
	c.result = done(&proven{receipt: r}, true)
	return true
}

func (c *call) resume(ctx context.Context) *CallError {
	found := c.Client.Lookup(ctx, c.opts.Resume)
	switch {
	case !found.Outcome.OK():
		c.result = found
		return c.ledgerError()
	case !c.adopt(found.Receipt):
		return refusal(fmt.Errorf("%s is not this agent's use for this very request at this gateway", c.opts.Resume))
	}
	return nil
}

// use spends an earlier reservation, whatever became of the policy since. If it
// is settled already, the chain says so.
func (c *call) use(ctx context.Context, r *Receipt) *CallError {
	if r.Outcome == authz.Reserved {
		switch err := c.checkMeter(r); {
		case err != nil && c.terms.Meter != nil && c.grant.OneShot():
			// A reserve finds the agent's reservation, and can name a gateway for its use.
			return c.reserve(ctx)
		case err != nil:
			return refusal(err)
		}
		if failure := c.acceptable(ctx, r.Epoch, r.Amount); failure != nil {
			return failure
		}
	}
	return c.submit(ctx, Use, Request{Key: c.Key, Grant: c.grant, Reservation: r.Reservation, Binding: c.binding})
}

// roomPatience is how long a call waits for room that is only tied up.
const roomPatience = 5 * time.Second

// reserve tries again while a budget lacks only what may yet come back. Each refusal
// is final, so that cannot spend twice.
func (c *call) reserve(ctx context.Context) *CallError {
	deadline := time.Now().Add(min(roomPatience, c.Client.timeout))
	for wait := 200 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		failure := c.reserveOnce(ctx)
		if failure != nil || c.result.Full == nil || !c.result.Full.Pending || time.Now().After(deadline) || !pause(ctx, wait/2+rand.N(wait/2)) {
			return failure
		}
		c.result = Result{}
	}
}

// reserveOnce is Client.Do, except that each renewed grant must suit the gateway too.
func (c *call) reserveOnce(ctx context.Context) *CallError {
	for renewals := 0; ; renewals++ {
		r := Request{Key: c.Key, Grant: c.grant, Amount: c.amount(), Use: true, Binding: c.binding, Meter: c.meter()}
		var renewed *Grant
		if failure := c.acceptable(ctx, r.Grant.Epoch, r.Amount); failure != nil {
			if renewed = c.newer(ctx); renewed == nil || renewals == maxRefreshes {
				return failure
			}
		} else {
			if failure := c.submit(ctx, Reserve, r); failure != nil || renewals == maxRefreshes {
				return failure
			}
			var err error
			if renewed, err = c.Client.refresh(ctx, r, c.result); err != nil {
				c.result.notRenewed(err)
			}
			if renewed == nil {
				return nil
			}
		}
		c.grant, c.renewed, c.result = renewed, renewed, Result{}
	}
}

// newer returns the grant at a later epoch, if its authority has one. A gateway
// may trust only the key that the owner has moved to.
func (c *call) newer(ctx context.Context) *Grant {
	old := c.grant
	g, err := c.Client.FetchGrant(ctx, c.Key, GrantRequest{old.Authority, old.Policy, old.Resource, old.Action, c.amount()})
	if err != nil || g.Epoch <= old.Epoch || g.ResourceID() != old.ResourceID() || g.ActionID() != old.ActionID() {
		return nil
	}
	return g
}

func (c *call) submit(ctx context.Context, kind Kind, r Request) *CallError {
	var err error
	if c.result, err = c.Client.once(ctx, kind, r); err != nil {
		return unspent(err)
	}
	return nil
}

// acceptable says why an amount reserved at an epoch must not be spent here.
func (c *call) acceptable(ctx context.Context, epoch, amount uint64) *CallError {
	if err := cmp.Or(c.futile(), c.unpriced, c.terms.CheckAmount(amount)); err != nil {
		return refusal(err)
	}
	if limit := c.opts.MaxCost; limit != 0 && amount > limit {
		return refusal(fmt.Errorf("the call would spend %d, over its limit of %d", amount, limit))
	}
	// An epoch is signed by the owner that the one before it names.
	before, err := c.Client.anyFact(ctx, authz.EpochKey(c.grant.Policy, max(epoch-1, 1)))
	switch {
	case errors.Is(err, ErrNotFound):
		c.result = Result{Outcome: authz.BadWitness, Reason: fmt.Sprintf("the nodes know no epoch %d of policy %q", epoch, c.grant.Policy)}
		return c.ledgerError()
	case err != nil:
		return unspent(err)
	case len(before.receipt.Proof) > gatewayapi.MaxProofBytes:
		// The use's proof will have the same headers.
		return refusal(errors.New("this chain's proofs are too long for a gateway: trust a more recent validator set"))
	}
	if err := c.terms.CheckOwner(hex.EncodeToString(before.GetEpoch().GetOwner())); err != nil {
		return refusal(err)
	}
	// This is not in checkTerms, as a stored answer needs no slot and no upstream.
	if c.terms.Unavailable != "" {
		return unspent(errors.New(gatewayapi.PlainText(c.terms.Unavailable)))
	}
	return nil
}
