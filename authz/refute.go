package authz

import (
	"bytes"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Doomed returns a refusal if a publishable command without a verdict can
// succeed neither now nor later, or else nil. It names a fact from which Refute
// reaches the same refusal, so that a client need not take a node's word. A hold
// may yet lapse, and so dooms nothing.
func (m Machine) Doomed(r Reader, c *Command) *Verdict {
	if refusal := m.Screen(r, c); refusal != nil && refusal.Fact != "" {
		return refusal
	}
	return nil
}

// Screen is the test for admission. Beyond what is Doomed, it refuses an owner's
// or admin's command that would fail now but might not later: one that is ahead
// of its turn, or from a former registrar. Such a refusal names no fact.
func (m Machine) Screen(r Reader, c *Command) *Verdict {
	var suspects []string
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Publish:
		return refuseEpoch(r, c.Signer(), k.Publish)
	case *pb.Command_Govern:
		_, _, refusal := judgeGovern(r, c, k.Govern, 0)
		return refusal
	case *pb.Command_Claim:
		suspects = []string{claimKey(c.Holder(), k.Claim.Epoch)}
	case *pb.Command_Charge:
		suspects = []string{BillKey(k.Charge.Reservation)}
	case *pb.Command_Reserve:
		suspects = reserveSuspects(r, c, k.Reserve)
	default:
		s := c.settle()
		suspects = []string{SettlementKey(s.Reservation), ReservationKey(s.Reservation)}
	}
	for _, key := range suspects {
		if f := r.Fact(key); f != nil {
			if refusal, _ := refute(c, key, f); refusal != nil {
				return refusal
			}
		}
	}
	return nil
}

// reserveSuspects lists the facts that may doom a reserve, in the order that
// execution would meet them.
func reserveSuspects(r Reader, c *Command, reserve *pb.Reserve) []string {
	holder, p := c.Holder(), reserve.Permit
	account := accountOf(r, resourceOf(holder))
	epoch := []string{EpochKey(p.Policy, CurrentEpoch(r, p.Policy))}
	if account.Firm == 0 {
		return epoch
	}
	latest := ReservationKey(account.Latest)
	taken := []string{account.FirmFact}
	if account.Reservations == 1 {
		// The only reservation makes a conclusive proof; its use would not.
		taken = []string{latest, account.FirmFact}
	}
	if oneShot(reserve) && !reserve.Use && sameHolder(r.Fact(latest).GetReservation().GetHolder(), holder) {
		return append(taken, epoch...)
	}
	return append(epoch, taken...)
}

// Refute returns the refusal that a proven fact holds for a command, or nil.
// The command cannot succeed after that fact. If conclusive is false it might
// have succeeded before, and only the lack of a verdict rules that out.
func Refute(chainID string, c *Command, f *pb.Fact) (refusal *Verdict, conclusive bool) {
	key := Key(f)
	if p := c.permit(); p != nil && key == EpochKey(p.Policy, p.Epoch) && !VAuth(chainID, f.GetEpoch(), c.Signer(), p) {
		return badWitness(key), true
	}
	return refute(c, key, f)
}

func refute(c *Command, key string, f *pb.Fact) (refusal *Verdict, conclusive bool) {
	if bytes.Equal(f.Tx, c.ID) {
		return nil, false
	}
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Reserve:
		return refuteReserve(c, k.Reserve, key, f)
	case *pb.Command_Claim:
		if key == claimKey(c.Holder(), k.Claim.Epoch) {
			refusal = repeatedClaim(key)
		}
	case *pb.Command_Charge:
		refusal = refuteCharge(c, key, f)
	case *pb.Command_Publish:
		switch e := k.Publish; key {
		case EpochKey(e.Policy, e.Number):
			refusal = epochTaken(e)
		case EpochKey(e.Policy, e.Number-1):
			refusal = refuseSuccessor(f.GetEpoch(), c.Signer(), e)
		}
	case *pb.Command_Govern:
		switch g := k.Govern; key {
		case GovernanceKey(g.Sequence):
			refusal = sequenceTaken(g)
		case GovernanceKey(g.Sequence - 1):
			_, refusal = succeed(f.GetGovernance(), c, g)
		}
	default:
		refusal = refuteSettle(c, key, f)
	}
	return refusal, refusal != nil
}

func refuteSettle(c *Command, key string, f *pb.Fact) *Verdict {
	wanted := Used
	if c.Body.GetRelease() != nil {
		wanted = Released
	}
	switch id := c.settle().Reservation; key {
	case SettlementKey(id):
		if sameHolder(f.GetSettlement().GetHolder(), c.Holder()) {
			return alreadySettled(f.GetSettlement(), wanted)
		}
	case ReservationKey(id):
		if refusal := foreignReservation(c, key, f.GetReservation()); refusal != nil {
			return refusal
		}
		if wanted == Released && f.GetReservation().DeadlineMs == 0 {
			return irrevocable(key)
		}
	}
	return nil
}

func refuteReserve(c *Command, r *pb.Reserve, key string, f *pb.Fact) (refusal *Verdict, conclusive bool) {
	p, mine := r.Permit, c.Holder()
	var holder *pb.Holder
	var taken uint64
	switch k := f.Kind.(type) {
	case *pb.Fact_Epoch:
		switch {
		case k.Epoch.Policy != p.Policy || k.Epoch.Number < p.Epoch:
			return nil, false
		case k.Epoch.Number > p.Epoch:
			return stale(p, k.Epoch.Number), false
		}
		refusal = overCeiling(r)
		return refusal, refusal != nil
	case *pb.Fact_Reservation:
		if k.Reservation.DeadlineMs != 0 || !firm(k.Reservation.Levels, k.Reservation.Metering) {
			return nil, false
		}
		// Nothing was reserved before a resource's first reservation.
		holder, taken, conclusive = k.Reservation.Holder, k.Reservation.Firm, k.Reservation.Sequence == 1
	case *pb.Fact_Settlement:
		if Outcome(k.Settlement.Outcome) != Used || k.Settlement.Metering != nil || bytes.Equal(k.Settlement.Reservation, c.ID) {
			return nil, false
		}
		holder, taken = k.Settlement.Holder, k.Settlement.Firm
	}
	switch {
	// What is firm lies in no period.
	case !sameResource(holder, mine) || p.Per != pb.Per_PER_EVER || taken+r.Amount <= p.Ceiling:
		return nil, false
	case !oneShot(r) || !sameHolder(holder, mine):
		return noRoom(r, key, taken), conclusive
	case !r.Use:
		return ownReservation(key), conclusive
	case f.GetSettlement() != nil:
		return alreadySettled(f.GetSettlement(), Used), false
	}
	return nil, false
}
