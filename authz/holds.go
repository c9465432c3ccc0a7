package authz

import (
	"encoding/binary"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Holds in one account with one deadline lapse in a single step, however
// many they are. These bound the steps in a block.
const (
	// maxSweeps is for the sweep at the end of a block.
	maxSweeps = 64
	// maxReclaims is shared by the reserves that need room, beyond the one
	// step that each may always take.
	maxReclaims = 512
)

// lapsed reports whether the command in progress is too late for a reservation:
// it arrived after the deadline, or the hold has been freed.
func (b *Block) lapsed(r *pb.Reservation) bool {
	return r.DeadlineMs != 0 && max(b.at.ArrivedMs, b.lapsedThrough(r)) >= r.DeadlineMs
}

// lapsedThrough is the latest lapse at any level of a reservation. Each frees its
// part of a hold in its own time, and the first to do so ends it.
func (b *Block) lapsedThrough(r *pb.Reservation) (ms int64) {
	for _, name := range accountsOf(r.Holder, r.Levels) {
		ms = max(ms, accountOf(b.state, name).LapsedThroughMs)
	}
	return ms
}

// deadline is that of a new hold. It lies beyond every lapse of the resource so
// far, and beyond every horizon of this block, whose scans would not see it.
func (b *Block) deadline(r *pb.Reservation, holdMs uint64) int64 {
	return max(b.timeMs, b.at.NowMs, b.at.ArrivedMs, b.lapsedThrough(r)) + int64(holdMs)
}

// scanLapsed visits an account's sums of holds that are past their deadline.
func scanLapsed(r Reader, name string, account *pb.Account, nowMs int64, visit func(deadline int64, amount uint64) bool) {
	if account.Held == 0 || account.Held+account.Used == account.Firm || nowMs <= account.LapsedThroughMs {
		return
	}
	r.Scan(holdIndex(name, account.LapsedThroughMs+1), holdIndex(name, nowMs+1), func(key string, value []byte) bool {
		return visit(int64(binary.BigEndian.Uint64([]byte(key[len(key)-8:]))), binary.BigEndian.Uint64(value))
	})
}

// makeRoom reports whether an amount fits an account, once lapsed holds are freed.
func (b *Block) makeRoom(name string, amount, ceiling uint64) (account *pb.Account, fits bool) {
	account = accountOf(b.state, name)
	total := account.Held + account.Used + amount
	if total <= ceiling {
		return account, true
	}
	b.reclaim(name, account, total-ceiling)
	account = accountOf(b.state, name)
	return account, account.Held+account.Used+amount <= ceiling
}

// reclaim frees lapsed holds in an account until they add up to need.
func (b *Block) reclaim(name string, account *pb.Account, need uint64) {
	var freed uint64
	scanLapsed(b.state, name, account, b.at.HorizonMs, func(deadline int64, amount uint64) bool {
		if freed > 0 {
			b.reclaims--
		}
		b.lapse(name, deadline, amount)
		freed += amount
		return freed < need && b.reclaims > 0
	})
}

// Sweep is SweepThrough the block's time, as under protocol 1.
func (b *Block) Sweep() { b.SweepThrough(b.timeMs) }

// SweepThrough ends a block. It frees some holds with deadlines up to a horizon,
// oldest first, and brings a scheduled protocol into force for the next.
func (b *Block) SweepThrough(horizonMs int64) {
	defer b.switchProtocol()
	from, next := unswept(b.state), dueIndex(horizonMs+1, "")
	if next <= from {
		return
	}
	swept := 0
	b.state.Scan(from, next, func(key string, value []byte) bool {
		if swept++; swept > maxSweeps {
			next = key
			return false
		}
		key = key[len(duePrefix):]
		b.lapse(key[8:], int64(binary.BigEndian.Uint64([]byte(key))), binary.BigEndian.Uint64(value))
		return true
	})
	b.state.SetIndex(sweptIndex, []byte(next))
}

func unswept(r Reader) string { return max(duePrefix, string(r.Index(sweptIndex))) }

// Due reports whether a sweep through a time would free a hold.
func Due(r Reader, horizonMs int64) (due bool) {
	if from, to := unswept(r), dueIndex(horizonMs+1, ""); from < to {
		r.Scan(from, to, func(string, []byte) bool { due = true; return false })
	}
	return due
}

func (b *Block) lapse(name string, deadline int64, amount uint64) {
	lapse := &pb.Lapse{ThroughMs: deadline, Amount: amount}
	lapse.Policy, lapse.Resource, lapse.Period = parseAccountName(name)
	b.record(nil, &pb.Fact{Kind: &pb.Fact_Lapse{Lapse: lapse}})
}
