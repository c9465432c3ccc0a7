package mcpserver

import (
	"context"
	"fmt"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/witness"
)

// A Budget has a resource's totals, and those of the budgets that it lies within.
type Budget struct {
	Level
	Within []Level `json:"within,omitempty" jsonschema:"shared budgets that each reserve also takes from; all must have room"`
	Note   string  `json:"note,omitempty"`
}

// A Level has the totals of one budget's current period.
type Level struct {
	Resource  string `json:"resource"`
	Held      uint64 `json:"held" jsonschema:"reserved by all agents, and not yet used"`
	Used      uint64 `json:"used" jsonschema:"spent by all agents"`
	Overage   uint64 `json:"overage,omitempty" jsonschema:"the part of used that calls cost above what they had reserved"`
	Uncharged uint64 `json:"uncharged,omitempty" jsonschema:"the part of used that awaits its real cost, and may come back"`
	Ceiling   uint64 `json:"ceiling" jsonschema:"what held plus used may reach with this grant; it is not the capacity, and does not tell what is left"`
	Capacity  uint64 `json:"capacity,omitempty" jsonschema:"the budget's true size; left out if the owner hides it"`
	Per       string `json:"per,omitempty" jsonschema:"how often the totals start again"`
	Resets    string `json:"resets,omitempty" jsonschema:"when they next do"`
}

// Full is client.Full, described for a model.
type Full struct {
	Resource string `json:"resource,omitempty" jsonschema:"the budget that has no room: the one asked for, or one that it lies within"`
	Resets   string `json:"resets,omitempty" jsonschema:"when it starts again"`
	Pending  bool   `json:"pending" jsonschema:"whether the room is only tied up in holds and calls in flight"`
}

func budgetOf(g *client.Grant, levels []client.Level) *Budget {
	open := witness.IsOpening(g.Witness)
	shown := make([]Level, len(levels))
	for i, l := range levels {
		shown[i] = Level{Resource: l.Resource, Held: l.Held, Used: l.Used, Overage: l.Overage, Uncharged: l.Uncharged, Ceiling: l.Ceiling, Per: l.Per, Resets: l.Resets}
		if open {
			shown[i].Capacity = l.Ceiling
		}
	}
	b := &Budget{Level: shown[0], Within: shown[1:]}
	switch {
	case open:
	case g.Authority != "":
		b.Note = "The capacity is hidden. A ceiling is not the capacity: it is raised by itself while there is room, so do not plan by it."
	default:
		b.Note = "The capacity is hidden. A ceiling is not the capacity: it is where this grant stops, and the user may get a higher one."
	}
	return b
}

func (r *Result) noRoom(f *client.Full) {
	r.Full = &Full{f.Resource, f.Resets, f.Pending}
	switch r.Next = advice["exhausted"]; {
	case f.Pending:
		r.Next = "The room is tied up in reservations and calls in flight, and may come back. Try again in a few seconds, a few times at most, or ask for less."
		if f.Resets != "" {
			r.Next += " The budget resets at " + f.Resets + "."
		}
	case f.Resets != "" && !f.AtCapacity:
		r.Next = "The grant's ceiling is reached, and the budget itself may have room. Try once more, and then ask the user for a grant with a higher ceiling."
	case f.Resets != "":
		r.Next = fmt.Sprintf("The budget has no room for this amount until it resets at %s. Ask for less, or stop and tell the user: retrying sooner will not help.", f.Resets)
	}
}

// askForRoom keeps a budget from looking spent when only the grant's ceiling is
// reached. It reports whether it is still open what a renewal would bring.
func (s *server) askForRoom(ctx context.Context, g *client.Grant, status *client.Status) (renewable bool) {
	if g.Authority == "" || status.Refusal != authz.Exhausted {
		return g.Authority != ""
	}
	_, full, err := s.Client.Room(ctx, s.Key, client.GrantRequest{Authority: g.Authority, Policy: g.Policy, Resource: g.Resource, Action: g.Action})
	switch {
	case err != nil:
		return true
	case full == nil:
		status.State, status.Refusal, status.Reason, status.Full = "available", authz.Unknown, "", nil
	default:
		status.Reason, status.Full = full.String(), full
	}
	return false
}
