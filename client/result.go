package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// A Result is what became of a command.
type Result struct {
	// Outcome is authz.Unknown after a timeout: the command may still execute,
	// so look Tx up later. authz.Busy is not final either; the same bytes may
	// be sent again.
	Outcome authz.Outcome `json:"outcome"`
	// Tx is the command's id. It is zero if no command was sent.
	Tx ID `json:"tx,omitzero"`
	// Height is the height of the fact that the outcome rests on.
	Height int64 `json:"height"`
	// Proven says that the outcome rests on a verified fact.
	Proven bool `json:"proven"`
	// Repeat says that an earlier command of the same agent had already done
	// this. Tx and Height are then that command's.
	Repeat bool   `json:"repeat,omitzero"`
	Reason string `json:"reason,omitzero"`
	// Cause is the command whose fact refused this one before it reached a
	// block. It and Height are zero if the fault is the command's own: a bad
	// witness, or an amount over its ceiling.
	Cause ID `json:"cause,omitzero"`
	// Reservation, Amount and Deadline describe the reservation that a
	// successful reserve, use or release was about.
	Reservation ID     `json:"reservation,omitzero"`
	Amount      uint64 `json:"amount,omitzero"`
	Deadline    string `json:"deadline,omitzero"`
	// Cost is what a gateway has charged for the use of that amount.
	Cost uint64 `json:"cost,omitzero"`
	// Full says which budget had no room for an exhausted reserve.
	Full *Full `json:"full,omitzero"`
	// Signed is the command itself, in base64, if its outcome is unknown or
	// busy. Submit it again rather than sign a new one, which could spend twice.
	Signed string `json:"tx_base64,omitzero"`
	// Grant is set if the authority renewed the request's grant. Keep it.
	Grant *Grant `json:"-"`
	// Receipt proves what a successful command wrote, or what refused it.
	Receipt *Receipt `json:"-"`
}

// reasons explain a verdict, which on chain is only an outcome and a fact.
var reasons = map[authz.Outcome]string{
	authz.Conflict:      "another command was first",
	authz.StaleWitness:  "the policy has changed since the grant was made",
	authz.NoReservation: "this agent holds no such reservation",
	authz.AlreadyUsed:   "the reservation has been used",
	authz.Exhausted:     "the amount would take the resource past the grant's ceiling",
	authz.Expired:       "the hold has lapsed",
	authz.Irrevocable:   "the resource sets no hold, so its reservations cannot be released",
	authz.Unauthorized:  "the key is not entitled to this change",
	authz.InvalidChange: "the change does not follow from the state before it",
}

// resultOf completes a verdict with the fact that it names.
func resultOf(verdict *proven, fetch func(key string) (*proven, error)) (Result, error) {
	v := verdict.GetVerdict()
	outcome := authz.Outcome(v.GetOutcome())
	if !outcome.OK() && outcome != authz.Duplicate {
		r := Result{Outcome: outcome, Tx: idOf(verdict.Tx), Height: verdict.Height, Proven: true, Reason: reasons[outcome], Receipt: verdict.receipt}
		if s := v.GetShortfall(); s != nil && s.Level < authz.MaxLevels {
			r.Full = &Full{Level: int(s.Level), Resets: calendar.Resets(s.Period), kept: s.Taken - s.Pending}
			r.Reason = r.Full.String()
		}
		return r, nil
	}
	fact, err := fetch(v.Fact)
	if err != nil {
		return Result{}, err
	}
	return done(fact, outcome == authz.Duplicate), nil
}

// done reports the success that a fact records.
func done(fact *proven, repeat bool) Result {
	r := fact.receipt
	return Result{
		Outcome: r.Outcome, Tx: r.Tx, Height: r.Height, Proven: true, Repeat: repeat,
		Reservation: r.Reservation, Amount: r.Amount, Deadline: r.Deadline, Cost: r.Cost, Receipt: r,
	}
}

// Lookup returns what has become of a command, without waiting for it.
func (c *Client) Lookup(ctx context.Context, id ID) Result {
	unknown := Result{Tx: id}
	verdict, err := c.anyFact(ctx, authz.VerdictKey(id[:]))
	if err == nil {
		var result Result
		if result, err = resultOf(verdict, func(key string) (*proven, error) { return c.anyFact(ctx, key) }); err == nil {
			return result
		}
	}
	switch {
	case !errors.Is(err, ErrNotFound):
		unknown.Reason = err.Error()
	case c.pending(ctx, id):
		unknown.Reason = "the command is waiting for its verdict"
	default:
		unknown.Reason = "no node has a verdict on the command, or holds it: it was never sent, or refused before it reached the chain"
	}
	return unknown
}

func (c *Client) pending(ctx context.Context, id ID) bool {
	_, err := ask(ctx, c, true, func(ctx context.Context, n node) (standing, error) {
		answer, err := n.Query(ctx, rpc.Query{Path: rpc.PathPending, Data: id[:]})
		if err == nil && len(answer.Value) == 0 {
			err = ErrNotFound
		}
		return standing{}, err
	})
	return err == nil
}

// hearsay quotes a node's words, which may hold anything.
func hearsay(n node, log string) string {
	return fmt.Sprintf("%s says %.300q", n.URL, strings.TrimSpace(log))
}
