package authz

import (
	"bytes"
	"fmt"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A metered use spends the most that a call should cost, and names a gateway. That
// gateway then charges it, once, with the real cost. With no charge the whole amount
// stays spent.

// Limits on metering.
const (
	// MaxGateways bounds the keys that one epoch lets charge.
	MaxGateways = 32
	// FolderSize is the length of a Meter's folder.
	FolderSize = 16
)

// unlisted refuses a reserve that names a gateway which its epoch does not.
func unlisted(s Reader, r *pb.Reserve) *Verdict {
	p := r.Permit
	if r.Meter == nil || containsKey(s.Fact(GatewaysKey(p.Policy, p.Epoch)).GetGateways().GetKeys(), r.Meter.Gateway) {
		return nil
	}
	return &Verdict{Unauthorized, "", fmt.Sprintf("epoch %d of policy %q does not list the key %x under gateways", p.Epoch, p.Policy, r.Meter.Gateway)}
}

func (b *Block) metering(meter *pb.Meter, oneShot bool) *pb.Metering {
	if meter == nil {
		return nil
	}
	return &pb.Metering{Meter: meter, SinceMs: max(b.timeMs, b.at.ArrivedMs), OneShot: oneShot}
}

// meter says in a use which gateway is to serve it, if any.
func (b *Block) meter(use *pb.Settlement, c *Command, r *pb.Reservation) {
	switch named := c.Body.GetReserve().GetMeter(); {
	case named != nil && !bytes.Equal(use.Reservation, c.ID):
		// Only the reserve of a one-shot resource can use an earlier reservation.
		use.Metering = b.metering(named, true)
	case r.DeadlineMs != 0:
		use.Metering = b.metering(r.Metering.GetMeter(), r.Metering.GetOneShot())
		// Its amount counts in the reserve's periods, so it ages once one of those is over.
		for _, l := range r.Levels.GetLevels() {
			if use.Metering != nil && l.Period != nil {
				use.Metering.SinceMs = min(use.Metering.SinceMs, l.Period.EndMs)
			}
		}
	default:
		// It ages from its reserve, or an agent could bank each period's budget.
		use.Metering = r.Metering
	}
	if use.Metering != nil {
		use.Levels = r.Levels
	}
}

func chargeable(use *pb.Settlement) bool { return use.Metering != nil && !use.Metering.OneShot }

func publishableCharge(r Reader, c *Command, charge *pb.Charge) *Verdict {
	key := SettlementKey(charge.Reservation)
	use := r.Fact(key).GetSettlement()
	if use == nil {
		return &Verdict{NoReservation, "", "no such use is on record"}
	}
	return foreignUse(c, key, use)
}

func foreignUse(c *Command, key string, use *pb.Settlement) *Verdict {
	switch {
	case !sameResource(use.Holder, c.Holder()) || !bytes.Equal(Root(use.Levels), c.Body.GetCharge().Root):
		return &Verdict{NoReservation, key, "the use is of another resource, or within another budget"}
	case !bytes.Equal(use.Metering.GetMeter().GetGateway(), c.Signer()):
		return &Verdict{Unauthorized, key, "the use does not name this gateway"}
	case !chargeable(use):
		return &Verdict{Irrevocable, key, "a one-shot resource is never charged"}
	}
	return nil
}

// charge settles what a use cost, whatever became of the policy since.
func (b *Block) charge(c *Command, charge *pb.Charge) Verdict {
	if refusal := publishableCharge(b.state, c, charge); refusal != nil {
		return *refusal
	}
	if key := BillKey(charge.Reservation); b.state.Fact(key) != nil {
		return *alreadyCharged(key)
	}
	use := b.state.Fact(SettlementKey(charge.Reservation)).GetSettlement()
	bill := &pb.Bill{Holder: use.Holder, Reservation: charge.Reservation, Gateway: c.Signer(), Amount: use.Amount, Cost: charge.Cost, Levels: use.Levels}
	if bill.Cost > bill.Amount {
		// The use's own period may have closed, where overage would hold nobody back.
		bill.Levels = b.inPeriods(charge.Policy, use.Levels)
	}
	return Verdict{Outcome: Charged, Fact: b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Bill{Bill: bill}})}
}

func alreadyCharged(key string) *Verdict { return &Verdict{Duplicate, key, "the use has been charged"} }

func refuteCharge(c *Command, key string, f *pb.Fact) *Verdict {
	switch id := c.Body.GetCharge().Reservation; key {
	case SettlementKey(id):
		return foreignUse(c, key, f.GetSettlement())
	case BillKey(id):
		if bytes.Equal(f.GetBill().Gateway, c.Signer()) {
			return alreadyCharged(key)
		}
	}
	return nil
}
