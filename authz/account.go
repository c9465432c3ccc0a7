package authz

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An account has the totals of a resource, or of one of its periods. Each has holds
// and lapses of its own. This file keeps them up to date with the facts.

// periodMark follows a resource's id in the name of a period's account. No time
// starts with it, so the keys of a resource's own holds sort before all of those.
const periodMark = "\xff"

// accountName is unique across policies, whose names hold no slash.
func accountName(policy string, resource []byte, period *pb.Period) string {
	if period == nil {
		return policy + "/" + string(resource)
	}
	return policy + "/" + string(resource) + periodMark + ordered(period.EndMs) + ordered(period.StartMs)
}

func parseAccountName(name string) (policy string, resource []byte, period *pb.Period) {
	const idSize = 32
	policy, id, _ := strings.Cut(name, "/")
	if len(id) > idSize {
		times := []byte(id[idSize+len(periodMark):])
		id, period = id[:idSize], &pb.Period{EndMs: int64(binary.BigEndian.Uint64(times)), StartMs: int64(binary.BigEndian.Uint64(times[8:]))}
	}
	return policy, []byte(id), period
}

func resourceOf(h *pb.Holder) string { return accountName(h.Policy, h.Resource, nil) }

// accountsOf names the accounts that a reservation is in, its own first.
func accountsOf(h *pb.Holder, levels *pb.Levels) (names []string) {
	if levels == nil {
		return []string{resourceOf(h)}
	}
	for _, l := range levels.Levels {
		names = append(names, accountName(h.Policy, l.Resource, l.Period))
	}
	return names
}

type tally interface {
	*pb.Account | *pb.AgentTally
	wire.Message
}

func decodeTally[T tally](key string, value []byte, into T) T {
	if err := into.Unmarshal(value); err != nil {
		panic(fmt.Errorf("the index entry %q is damaged: %w", key, err))
	}
	return into
}

func accountOf(r Reader, name string) *pb.Account {
	return decodeTally(name, r.Index(accountIndex(name)), new(pb.Account))
}

func amend(s State, name string, change func(*pb.Account)) {
	account := accountOf(s, name)
	change(account)
	s.SetIndex(accountIndex(name), wire.Encode(account))
}

// amendAgent changes one agent's part of an account, which only queries read.
func amendAgent(s State, name string, agent []byte, change func(*pb.AgentTally)) {
	key := agentsIndex(name) + string(agent)
	part := decodeTally(key, s.Index(key), new(pb.AgentTally))
	change(part)
	s.SetIndex(key, wire.Encode(part))
}

// enterPeriods notes that levels have reached their periods.
func enterPeriods(s State, policy string, levels *pb.Levels) {
	for _, l := range levels.GetLevels() {
		if name := accountName(policy, l.Resource, nil); l.Period != nil && accountOf(s, name).PeriodStartMs < l.Period.StartMs {
			amend(s, name, func(a *pb.Account) { a.PeriodStartMs = l.Period.StartMs })
		}
	}
}

func indexReservation(s State, key string, id []byte, r *pb.Reservation) {
	resource, names := resourceOf(r.Holder), accountsOf(r.Holder, r.Levels)
	if names[0] != resource {
		amend(s, resource, func(a *pb.Account) { a.Reservations = r.Sequence })
	}
	for _, name := range names {
		amend(s, name, func(a *pb.Account) {
			if a.Held, a.Latest = a.Held+r.Amount, id; name == resource {
				a.Reservations = r.Sequence
			}
			if name == resource && r.Firm > a.Firm {
				a.Firm, a.FirmFact = r.Firm, key
			}
		})
		if r.DeadlineMs != 0 {
			setHolds(s, name, r.DeadlineMs, number(s, holdIndex(name, r.DeadlineMs))+r.Amount)
		}
	}
	enterPeriods(s, r.Holder.Policy, r.Levels)
	s.SetIndex(latestIndex(r.Holder), id)
	s.SetIndex(openIndex(r.Holder, r.DeadlineMs, r.Sequence), id)
}

func indexSettlement(s State, key string, settled *pb.Settlement) {
	r := s.Fact(ReservationKey(settled.Reservation)).GetReservation()
	used := Outcome(settled.Outcome) == Used
	for _, name := range accountsOf(settled.Holder, r.GetLevels()) {
		amend(s, name, func(a *pb.Account) {
			if a.Held -= settled.Amount; used {
				a.Used += settled.Amount
			}
			if used && firm(r.GetLevels(), settled.Metering) {
				a.Firm, a.FirmFact = settled.Firm, key
			}
			if chargeable(settled) {
				a.Uncharged += settled.Amount
			}
		})
		if used {
			amendAgent(s, name, settled.Holder.Agent, func(t *pb.AgentTally) { t.Used, t.Uses = t.Used+settled.Amount, t.Uses+1 })
		}
		if deadline := r.GetDeadlineMs(); deadline != 0 {
			setHolds(s, name, deadline, number(s, holdIndex(name, deadline))-settled.Amount)
		}
	}
	if chargeable(settled) {
		s.SetIndex(unchargedIndex(settled.Metering.Meter, settled.Metering.SinceMs, settled.Reservation), settled.Reservation)
	}
	s.SetIndex(openIndex(settled.Holder, r.GetDeadlineMs(), r.GetSequence()), nil)
}

func indexBill(s State, bill *pb.Bill) {
	use, agent := s.Fact(SettlementKey(bill.Reservation)).GetSettlement(), bill.Holder.Agent
	returned := bill.Amount - min(bill.Cost, bill.Amount)
	for _, name := range accountsOf(bill.Holder, use.GetLevels()) {
		amend(s, name, func(a *pb.Account) { a.Used, a.Uncharged = a.Used-returned, a.Uncharged-bill.Amount })
		amendAgent(s, name, agent, func(t *pb.AgentTally) { t.Used -= returned })
	}
	s.SetIndex(unchargedIndex(use.GetMetering().GetMeter(), use.GetMetering().GetSinceMs(), bill.Reservation), nil)
	if bill.Cost <= bill.Amount {
		return
	}
	for _, name := range accountsOf(bill.Holder, bill.Levels) {
		// Overage saturates where no ceiling can be above it, and no total overflows.
		over := min(bill.Cost-bill.Amount, MaxAmount-accountOf(s, name).Overage)
		amend(s, name, func(a *pb.Account) { a.Used, a.Overage = a.Used+over, a.Overage+over })
		amendAgent(s, name, agent, func(t *pb.AgentTally) { t.Used, t.Overage = t.Used+over, t.Overage+over })
	}
	enterPeriods(s, bill.Holder.Policy, bill.Levels)
}

func indexLapse(s State, l *pb.Lapse) {
	name := accountName(l.Policy, l.Resource, l.Period)
	amend(s, name, func(a *pb.Account) { a.Held, a.LapsedThroughMs = a.Held-l.Amount, l.ThroughMs })
	setHolds(s, name, l.ThroughMs, 0)
}

func setHolds(s State, name string, deadline int64, amount uint64) {
	var value []byte
	if amount > 0 {
		value = wire.Uint64(amount)
		// An earlier block's horizon may have been later than this deadline.
		if due := dueIndex(deadline, name); due < unswept(s) {
			s.SetIndex(sweptIndex, []byte(due))
		}
	}
	s.SetIndex(holdIndex(name, deadline), value)
	s.SetIndex(dueIndex(deadline, name), value)
}
