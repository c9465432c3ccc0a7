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

// reserve is the paper's Reserve. It needs a witness for the current commitment, and
// a resource that nobody holds. budget.go has the resources of more than one unit.
func (b *Block) reserve(c *Command, r *pb.Reserve) Verdict {
	if !oneShot(r) {
		return b.draw(c, r)
	}
	holder := c.Holder()
	account := accountOf(b.state, resourceOf(holder))
	own := account.Held+account.Used == 1 && b.stillHolds(holder, account.Latest)
	if own && !r.Use {
		return *ownReservation(ReservationKey(account.Latest))
	}
	if refusal := b.outdated(r); refusal != nil {
		return *refusal
	}
	if own {
		return b.settle(c, account.Latest, Used, r.Binding)
	}
	if refusal := Suspended(b.state, c); refusal != nil {
		return *refusal
	}
	if account, free := b.makeRoom(resourceOf(holder), 1, 1); !free {
		return *noRoom(r, latestOf(account), account.Held+account.Used)
	}
	return b.bind(c, r, nil)
}

func oneShot(r *pb.Reserve) bool {
	return r.Permit.Ceiling == 1 && r.Amount == 1 && r.Permit.Per == pb.Per_PER_EVER && len(r.Permit.Within) == 0
}

// outdated refuses a reserve that the current epoch does not vouch for.
func (b *Block) outdated(r *pb.Reserve) *Verdict {
	if current := CurrentEpoch(b.state, r.Permit.Policy); r.Permit.Epoch != current {
		return stale(r.Permit, current)
	}
	return unlisted(b.state, r)
}

// bind writes the binding fact of a reserve that has found room.
func (b *Block) bind(c *Command, r *pb.Reserve, levels *pb.Levels) Verdict {
	holder, p := c.Holder(), r.Permit
	account := accountOf(b.state, resourceOf(holder))
	reservation := &pb.Reservation{
		Holder: holder, Epoch: p.Epoch, Amount: r.Amount, Sequence: account.Reservations + 1, Firm: account.Firm,
		Levels: levels, Metering: b.metering(r.Meter, oneShot(r)),
	}
	if p.HoldMs > 0 {
		reservation.DeadlineMs = b.deadline(reservation, p.HoldMs)
	} else if firm(levels, reservation.Metering) {
		reservation.Firm += r.Amount
	}
	key := b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Reservation{Reservation: reservation}})
	if r.Use {
		return b.settle(c, c.ID, Used, r.Binding)
	}
	return Verdict{Outcome: Reserved, Fact: key}
}

// firm reports whether an amount, once it is irrevocable, may serve as proof that a
// later reserve must fail. A period or a charge can give it back, and clients of
// protocol 1 cannot read the facts of either.
func firm(levels *pb.Levels, metering *pb.Metering) bool { return levels == nil && metering == nil }

// latestOf is empty for a period that only overage has filled.
func latestOf(account *pb.Account) string {
	if len(account.Latest) == 0 {
		return ""
	}
	return ReservationKey(account.Latest)
}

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
	if outcome == Used {
		b.meter(settlement, c, r)
	}
	if outcome == Used && r.DeadlineMs != 0 && firm(r.Levels, settlement.Metering) {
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

func noRoom(r *pb.Reserve, key string, taken uint64) *Verdict {
	if oneShot(r) {
		return &Verdict{Conflict, key, "another reservation holds the resource"}
	}
	return &Verdict{Exhausted, key, passes(r, 0, taken)}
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
