package tabs

import (
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A Kind says why a request has no answer, and so what its sender should do.
type Kind string

// Only after Unknown may the request have reached the upstream.
const (
	// Spent is final until the budget resets.
	Spent Kind = "spent"
	// TiedUp means that the budget's room is in holds and uncharged uses, and may come back.
	TiedUp Kind = "tied_up"
	// Denied means that the policy does not allow the request.
	Denied Kind = "denied"
	// Refused means that the gateway will never take the request as it is.
	Refused Kind = "refused"
	// NotReady means that the gateway, the authority or the chain cannot serve now.
	NotReady Kind = "not_ready"
	// Unknown means that only Again is safe.
	Unknown Kind = "unknown"
)

// An Error is any that a Spender's call returns, also from reading the answer's body.
type Error struct {
	Kind Kind
	// Full names the budget of Spent and TiedUp, and its reset. It is nil for a one-shot resource.
	Full *client.Full
	Err  error
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

func notReady(err error) *Error {
	return &Error{Kind: NotReady, Err: fmt.Errorf("%w; nothing was spent", err)}
}

func fromAuthority(err error) *Error {
	switch {
	case errors.Is(err, client.ErrSpent):
		return &Error{Kind: Spent, Err: err}
	case errors.Is(err, client.ErrDenied) || errors.Is(err, client.ErrAmbiguous):
		return &Error{Kind: Denied, Err: err}
	}
	return notReady(err)
}

func noRoom(full *client.Full) *Error {
	if full.Pending {
		return &Error{TiedUp, full, errors.New(full.String())}
	}
	return &Error{Spent, full, errors.New(full.String())}
}

// fromTransport sorts any error of a single call but an exhausted budget.
func fromTransport(e *client.CallError) *Error {
	switch outcome := e.Result.Outcome; {
	case e.Outcome == "denied":
		return fromAuthority(e.Err)
	case e.Outcome == gatewayapi.Refused || outcome == authz.Unauthorized:
		return &Error{Kind: Refused, Err: e}
	case e.Outcome == gatewayapi.Unknown && e.Result.Tx != client.ID{}:
		return &Error{Kind: Unknown, Err: e}
	case outcome == authz.Conflict || outcome == authz.AlreadyUsed:
		return &Error{Kind: Spent, Err: e}
	}
	return &Error{Kind: NotReady, Err: e}
}
