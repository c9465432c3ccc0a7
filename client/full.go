package client

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/witness"
)

// Full is the budget that had no room for a reserve. Of several levels it is the
// one that lacks room longest.
type Full struct {
	// Resource is its name. Submit and Lookup have no grant, and leave it empty.
	Resource string `json:"resource,omitzero"`
	// Level is 0 for the grant's own resource, 1 for its parent, and 2 for the next.
	Level int `json:"level"`
	// Resets is when its next period starts, in RFC 3339. It is empty if there is
	// none, or if the amount would not fit even then.
	Resets string `json:"resets,omitzero"`
	// Pending says that the amount would fit if all that is reserved or uncharged came back.
	// The chain does not tell that of a budget without periods, levels or a meter.
	Pending bool `json:"pending"`
	// AtCapacity says that the budget itself lacks room, as an opening shows or the
	// authority has said. Otherwise a grant with a higher ceiling may have some.
	AtCapacity bool `json:"at_capacity"`

	// kept is what a verdict says can no longer come back.
	kept uint64
}

var unnamed = [authz.MaxLevels]string{"the budget", "the budget that this one lies within", "the outermost budget"}

// String says the same in words.
func (f Full) String() string {
	text := fmt.Sprintf("budget %q", f.Resource)
	if f.Resource == "" {
		text = unnamed[min(max(f.Level, 0), len(unnamed)-1)]
	}
	if text += " has too little room"; !f.AtCapacity {
		text += " under the grant's ceiling"
	}
	if f.Pending {
		text += ", until holds end or calls in flight are charged"
	}
	if f.Resets != "" {
		text += "; it resets at " + f.Resets
	}
	return text
}

// explain completes an exhausted reserve's Full. The grant may be nil.
func (r *Result) explain(command *authz.Command, g *Grant) {
	reserve := command.Body.GetReserve()
	if r.Outcome != authz.Exhausted || reserve == nil {
		return
	}
	ceilings := []uint64{reserve.Permit.Ceiling}
	for _, parent := range reserve.Permit.Within {
		ceilings = append(ceilings, parent.Ceiling)
	}
	shortfall := r.Full != nil && r.Full.Level < len(ceilings)
	if shortfall {
		r.Full.Pending = r.Full.kept+reserve.Amount <= ceilings[r.Full.Level]
	} else {
		r.Full = &Full{Level: max(slices.IndexFunc(ceilings, func(ceiling uint64) bool { return reserve.Amount > ceiling }), 0)}
	}
	if r.Full.AtCapacity = witness.IsOpening(reserve.Permit.Witness); g != nil {
		r.Full.Resource = g.Levels()[r.Full.Level].Resource
	}
	switch {
	case shortfall:
		r.Reason = r.Full.String()
	case g != nil && len(g.Within) > 0 && reserve.Amount > ceilings[r.Full.Level]:
		r.Reason = fmt.Sprintf("the amount %d is over the grant's ceiling of %d for budget %q", reserve.Amount, ceilings[r.Full.Level], r.Full.Resource)
	}
}

// A noRoomError is an authority's answer that renewing would not help.
type noRoomError struct{ full *Full }

func (noRoomError) Error() string {
	return "the authority has no higher ceiling with room for the amount"
}

// notRenewed adds to a refusal why its grant stays as it is.
func (r *Result) notRenewed(err error) {
	if e, ok := errors.AsType[noRoomError](err); ok && e.full.AtCapacity {
		r.Full, r.Reason = e.full, e.full.String()
		return
	}
	r.Reason += "; the grant was not renewed: " + err.Error()
}

// fullest returns the level that has no room for one more unit, or nil.
func fullest(levels []Level) (full *Full) {
	for i, l := range levels {
		if l.Held+l.Used < l.Ceiling {
			continue
		}
		f := &Full{Resource: l.Resource, Level: i, Resets: l.Resets, Pending: l.Used-l.Uncharged < l.Ceiling}
		if full == nil || full.Pending || !f.Pending && (f.Resets == "" || full.Resets != "" && f.Resets >= full.Resets) {
			full = f
		}
	}
	return full
}
