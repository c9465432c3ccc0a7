package authz

import (
	"fmt"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// claim records a historical attestation, at any known commitment. It binds
// nothing.
func (b *Block) claim(c *Command, p *pb.Permit) Verdict {
	if refusal := Suspended(b.state, c); refusal != nil {
		return *refusal
	}
	if key := claimKey(c.Holder(), p.Epoch); b.state.Fact(key) != nil {
		return *repeatedClaim(key)
	}
	claim := &pb.Claim{Holder: c.Holder(), Epoch: p.Epoch}
	return Verdict{Outcome: Claimed, Fact: b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Claim{Claim: claim}})}
}

// reserve needs a witness for the current commitment, and room under its
// ceiling. The paper's one-shot resource is the case amount = ceiling = 1.
func (b *Block) reserve(c *Command, r *pb.Reserve) Verdict {
	holder, p := c.Holder(), r.Permit
	resource := resourceOf(holder)
	account := accountOf(b.state, resource)
	own := oneShot(r) && account.Held+account.Used == 1 && b.stillHolds(holder, account.Latest)
	if own && !r.Use {
		return *ownReservation(ReservationKey(account.Latest))
	}
	if current := CurrentEpoch(b.state, p.Policy); p.Epoch != current {
		return *stale(p, current)
	}
	if own {
		return b.settle(c, account.Latest, Used, r.Binding)
	}
	if refusal := Suspended(b.state, c); refusal != nil {
		return *refusal
	}
	if r.Amount > p.Ceiling {
		return *overCeiling(r)
	}
	if total := account.Held + account.Used + r.Amount; total > p.Ceiling {
		b.reclaim(resource, account, total-p.Ceiling)
		if account = accountOf(b.state, resource); account.Held+account.Used+r.Amount > p.Ceiling {
			return *noRoom(r, ReservationKey(account.Latest), account.Held+account.Used)
		}
	}
	reservation := &pb.Reservation{Holder: holder, Epoch: p.Epoch, Amount: r.Amount, Sequence: account.Reservations + 1, Firm: account.Firm}
	if p.HoldMs == 0 {
		reservation.Firm += r.Amount
	} else {
		reservation.DeadlineMs = b.deadline(account, p.HoldMs)
	}
	key := b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Reservation{Reservation: reservation}})
	if r.Use {
		return b.settle(c, c.ID, Used, r.Binding)
	}
	return Verdict{Outcome: Reserved, Fact: key}
}

func oneShot(r *pb.Reserve) bool { return r.Permit.Ceiling == 1 && r.Amount == 1 }

// stillHolds reports whether a reservation is the holder's, and open or used.
func (b *Block) stillHolds(holder *pb.Holder, id []byte) bool {
	r := b.state.Fact(ReservationKey(id)).GetReservation()
	if !sameHolder(r.GetHolder(), holder) {
		return false
	}
	if settled := b.state.Fact(SettlementKey(id)).GetSettlement(); settled != nil {
		return Outcome(settled.Outcome) == Used
	}
	return !b.lapsed(r)
}

// settle uses or releases the signer's own reservation, once, whatever became
// of the policy since.
func (b *Block) settle(c *Command, id []byte, outcome Outcome, binding []byte) Verdict {
	key := ReservationKey(id)
	r := b.state.Fact(key).GetReservation()
	if r == nil || !sameHolder(r.Holder, c.Holder()) {
		return Verdict{NoReservation, "", "no matching reservation is on record"}
	}
	if earlier := b.state.Fact(SettlementKey(id)).GetSettlement(); earlier != nil {
		return *alreadySettled(earlier, outcome)
	}
	if b.lapsed(r) {
		return *expired(key)
	}
	if outcome == Released && r.DeadlineMs == 0 {
		return *irrevocable(key)
	}
	settlement := &pb.Settlement{
		Holder: r.Holder, Reservation: id, Outcome: pb.Outcome(outcome), Amount: r.Amount, Binding: binding,
		Firm:  accountOf(b.state, resourceOf(r.Holder)).Firm,
		Owner: b.state.Fact(EpochKey(r.Holder.Policy, max(r.Epoch-1, 1))).GetEpoch().GetOwner(),
	}
	if outcome == Used && r.DeadlineMs != 0 {
		settlement.Firm += r.Amount
	}
	return Verdict{Outcome: outcome, Fact: b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Settlement{Settlement: settlement}})}
}

// The refusals that execution and Refute share.

func repeatedClaim(key string) *Verdict {
	return &Verdict{Duplicate, key, "this agent has already made this claim"}
}

func ownReservation(key string) *Verdict {
	return &Verdict{Duplicate, key, "this agent has already reserved the resource"}
}

func stale(p *pb.Permit, current uint64) *Verdict {
	return &Verdict{StaleWitness, EpochKey(p.Policy, current), fmt.Sprintf("the grant is for epoch %d, the policy is at %d", p.Epoch, current)}
}

func overCeiling(r *pb.Reserve) *Verdict {
	return &Verdict{Exhausted, EpochKey(r.Permit.Policy, r.Permit.Epoch), fmt.Sprintf("the amount %d is over the grant's ceiling of %d", r.Amount, r.Permit.Ceiling)}
}

func noRoom(r *pb.Reserve, key string, taken uint64) *Verdict {
	if oneShot(r) {
		return &Verdict{Conflict, key, "another reservation holds the resource"}
	}
	return &Verdict{Exhausted, key, fmt.Sprintf("%d are taken, and %d more would pass the grant's ceiling of %d", taken, r.Amount, r.Permit.Ceiling)}
}

func alreadySettled(earlier *pb.Settlement, wanted Outcome) *Verdict {
	key := SettlementKey(earlier.Reservation)
	switch {
	case Outcome(earlier.Outcome) == Used:
		return &Verdict{AlreadyUsed, key, "the reservation has been used"}
	case wanted == Released:
		return &Verdict{Duplicate, key, "the reservation has already been released"}
	default:
		return &Verdict{NoReservation, key, "the reservation has been released"}
	}
}

func expired(key string) *Verdict { return &Verdict{Expired, key, "the hold has lapsed"} }

func irrevocable(key string) *Verdict {
	return &Verdict{Irrevocable, key, "the resource sets no hold, so its reservations cannot be released"}
}
