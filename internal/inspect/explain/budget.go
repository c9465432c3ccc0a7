package explain

import (
	"context"
	"fmt"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Full is a level of a budget that had no room. The chain knows no names.
type Full struct {
	// Level is 0 for the command's own resource, and counts up to the root.
	Level    uint32    `json:"level"`
	Resource client.ID `json:"resource"`
	Ceiling  uint64    `json:"ceiling"`
	Taken    uint64    `json:"taken"`
	// Pending is the part of Taken that is held, or awaits a charge.
	Pending uint64 `json:"pending"`
	// Resets is zero for a budget without periods.
	Resets time.Time `json:"resets,omitzero"`
}

func oneShot(p *pb.Permit) bool {
	return p.Ceiling == 1 && p.Per == pb.Per_PER_EVER && len(p.Within) == 0
}

// addBudget says which level was full, or what a charge did.
func (r *Race) addBudget(ctx context.Context, facts Facts, c *authz.Command, v *pb.Verdict) error {
	if p, s := c.Body.GetReserve().GetPermit(), v.Shortfall; s != nil && p != nil && int(s.Level) <= len(p.Within) {
		level, which := &pb.Parent{Resource: p.Resource, Ceiling: p.Ceiling}, "Its own budget"
		if s.Level > 0 {
			level = p.Within[s.Level-1]
			which = fmt.Sprintf("The budget %.6X, which it lies within,", level.Resource)
		}
		r.Full = &Full{Level: s.Level, Resource: client.ID(level.Resource), Ceiling: level.Ceiling, Taken: s.Taken, Pending: s.Pending}
		r.Reason += fmt.Sprintf(" %s had %d taken under a ceiling of %d, of which %d could yet return.", which, s.Taken, level.Ceiling, s.Pending)
		if s.Period != nil {
			r.Full.Resets = time.UnixMilli(s.Period.EndMs).UTC()
			r.Reason += " Its period ran until " + r.Full.Resets.Format(time.RFC3339) + "."
		}
	}
	if r.Outcome != authz.Charged {
		return nil
	}
	f, err := facts(ctx, v.Fact)
	if err != nil {
		return err
	}
	bill := f.GetBill()
	effect := fmt.Sprintf("%d returned to the period that it came from", bill.GetAmount()-min(bill.GetCost(), bill.GetAmount()))
	if bill.GetCost() > bill.GetAmount() {
		effect = fmt.Sprintf("%d are overage, in the period of the charge", bill.Cost-bill.Amount)
	}
	r.Reason = fmt.Sprintf("The use of %.6X spent %d and cost %d, so %s. %s", bill.GetReservation(), bill.GetAmount(), bill.GetCost(), effect, r.Reason)
	return nil
}
