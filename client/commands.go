package client

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/authz"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Request is what an agent asks of a grant.
type Request struct {
	Key   ed25519.PrivateKey
	Grant *Grant
	// Amount is how much to reserve. Zero is 1.
	Amount uint64
	// Use makes a reserve use its reservation in the same step.
	Use bool
	// Reservation is the one to use or release. Zero picks the agent's open
	// reservation that is first to lapse, and then the oldest.
	Reservation ID
	// Binding ties a use to one request. It is recorded with the use.
	Binding ID
	// Meter, in a reserve, names the gateway that may charge the use with its real
	// cost. A later use of the reservation inherits it.
	Meter Meter
}

// A Kind is one of an agent's four commands.
type Kind int

// The kinds of command.
const (
	Reserve Kind = iota + 1
	Use
	Release
	Claim
)

// ErrNoReservation is from Sign, when it finds nothing to use or release.
var ErrNoReservation = errors.New("the nodes know no reservation of this agent for this action, so nothing was sent")

// Reserve binds the resource to the agent, if it is first.
func (c *Client) Reserve(ctx context.Context, r Request) (Result, error) {
	return c.Do(ctx, Reserve, r)
}

// Use spends a reservation. It succeeds once.
func (c *Client) Use(ctx context.Context, r Request) (Result, error) { return c.Do(ctx, Use, r) }

// Release gives a hold back before it lapses.
func (c *Client) Release(ctx context.Context, r Request) (Result, error) {
	return c.Do(ctx, Release, r)
}

// Claim records that the grant's epoch allowed the action. It reserves nothing.
func (c *Client) Claim(ctx context.Context, r Request) (Result, error) { return c.Do(ctx, Claim, r) }

// Do signs a command, sends it, and waits for its verdict. If a reserve is
// refused because its grant is out of date, and the grant names an authority,
// Do renews it and tries again, from the back of the line.
func (c *Client) Do(ctx context.Context, kind Kind, r Request) (Result, error) {
	result, err := c.once(ctx, kind, r)
	for i := 0; err == nil && kind == Reserve && i < maxRefreshes; i++ {
		renewed, failure := c.refresh(ctx, r, result)
		if failure != nil {
			result.notRenewed(failure)
		}
		if renewed == nil {
			break
		}
		r.Grant = renewed
		result, err = c.once(ctx, kind, r)
		result.Grant = renewed
	}
	return result, err
}

func (c *Client) once(ctx context.Context, kind Kind, r Request) (Result, error) {
	command, err := c.Sign(ctx, kind, r)
	if errors.Is(err, ErrNoReservation) {
		return Result{Outcome: authz.NoReservation, Reason: err.Error()}, nil
	}
	if err != nil {
		return Result{}, err
	}
	result := c.submit(ctx, command)
	if kind == Reserve {
		result.explain(command, r.Grant)
	} else if result.Outcome == authz.NoReservation && result.Proven {
		return c.underOwnRoot(ctx, command, r.Key, result)
	}
	return result, nil
}

// underOwnRoot sends a refused use or release again, if the owner has moved the
// resource into another budget, or out of one, since the reservation was made.
func (c *Client) underOwnRoot(ctx context.Context, refused *authz.Command, key ed25519.PrivateKey, refusal Result) (Result, error) {
	settle := cmp.Or(refused.Body.GetUse(), refused.Body.GetRelease())
	if settle == nil {
		return refusal, nil
	}
	made, _ := c.anyFact(ctx, authz.ReservationKey(settle.Reservation)) // without it the refusal stands
	if made == nil || !made.receipt.of(refused.Holder()) || made.receipt.Root == idOf(settle.Root) {
		return refusal, nil
	}
	settle.Root = made.receipt.Root.bytes()
	command, err := authz.Sign(c.trust.ChainID, refused.Body, key)
	if err != nil {
		return Result{}, err
	}
	return c.submit(ctx, command), nil
}

// Sign makes a command without sending it. An agent that stores the command's
// Tx before it calls Submit can resume after a crash. Only a use or release
// that names no reservation needs the network.
func (c *Client) Sign(ctx context.Context, kind Kind, r Request) (*authz.Command, error) {
	if err := c.check(r.Grant); err != nil {
		return nil, err
	}
	if len(r.Key) != ed25519.PrivateKeySize {
		return nil, errors.New("the request has no Ed25519 key")
	}
	body := &pb.Command{Nonce: make([]byte, authz.NonceSize)}
	rand.Read(body.Nonce)
	switch kind {
	case Reserve:
		body.Kind = &pb.Command_Reserve{Reserve: &pb.Reserve{
			Permit: r.Grant.Permit(), Amount: cmp.Or(r.Amount, 1), Use: r.Use, Binding: r.Binding.bytes(), Meter: r.Meter.message(),
		}}
	case Claim:
		body.Kind = &pb.Command_Claim{Claim: r.Grant.Permit()}
	case Use, Release:
		holder := r.Grant.holder(r.Key[ed25519.SeedSize:])
		if r.Reservation == (ID{}) {
			var err error
			if r.Reservation, err = c.findReservation(ctx, holder); err != nil {
				return nil, err
			}
		}
		settle := &pb.Settle{
			Policy: holder.Policy, Resource: holder.Resource, Action: holder.Action,
			Reservation: r.Reservation[:], Binding: r.Binding.bytes(), Root: r.Grant.root().bytes(),
		}
		if body.Kind = (&pb.Command_Use{Use: settle}); kind == Release {
			body.Kind = &pb.Command_Release{Release: settle}
		}
	default:
		return nil, fmt.Errorf("unknown kind of command %d", kind)
	}
	return authz.Sign(c.trust.ChainID, body, r.Key)
}

func (c *Client) check(g *Grant) error {
	if g == nil {
		return errors.New("the request has no grant")
	}
	if g.ChainID != c.trust.ChainID {
		return fmt.Errorf("the grant is for chain %.60q, not %q", g.ChainID, c.trust.ChainID)
	}
	return g.validate()
}
