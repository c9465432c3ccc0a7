package authz

import (
	"encoding/binary"
	"math"
	"strings"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Holds on one resource with one deadline lapse in a single step, however
// many they are. These bound the steps in a block.
const (
	// maxSweeps is for the sweep at the end of a block.
	maxSweeps = 64
	// maxReclaims is shared by the reserves that need room, beyond the one
	// step that each may always take.
	maxReclaims = 512
)

// Bounds on the work and the answer of StandingOf.
const (
	maxStandingScan = 4096
	maxStandingOpen = 64
)

// lapsed reports whether the command in progress is too late for a reservation:
// it arrived after the deadline, or the hold has been freed.
func (b *Block) lapsed(r *pb.Reservation) bool {
	return r.DeadlineMs != 0 && max(b.at.ArrivedMs, accountOf(b.state, resourceOf(r.Holder)).LapsedThroughMs) >= r.DeadlineMs
}

// deadline is that of a new hold. It lies beyond every lapse of the resource so
// far, and beyond every horizon of this block, whose scans would not see it.
func (b *Block) deadline(account *pb.Account, holdMs uint64) int64 {
	return max(b.timeMs, b.at.NowMs, b.at.ArrivedMs, account.LapsedThroughMs) + int64(holdMs)
}

// scanLapsed visits a resource's sums of holds that are past their deadline.
func scanLapsed(r Reader, resource string, account *pb.Account, nowMs int64, visit func(deadline int64, amount uint64) bool) {
	if account.Held+account.Used == account.Firm || nowMs <= account.LapsedThroughMs {
		return
	}
	r.Scan(holdIndex(resource, account.LapsedThroughMs+1), holdIndex(resource, nowMs+1), func(key string, value []byte) bool {
		return visit(int64(binary.BigEndian.Uint64([]byte(key[len(key)-8:]))), binary.BigEndian.Uint64(value))
	})
}

// reclaim frees lapsed holds on a resource until they add up to need.
func (b *Block) reclaim(resource string, account *pb.Account, need uint64) {
	var freed uint64
	scanLapsed(b.state, resource, account, b.at.HorizonMs, func(deadline int64, amount uint64) bool {
		if freed > 0 {
			b.reclaims--
		}
		b.lapse(resource, deadline, amount)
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

func (b *Block) lapse(resource string, deadline int64, amount uint64) {
	policy, id, _ := strings.Cut(resource, "/")
	lapse := &pb.Lapse{Policy: policy, Resource: []byte(id), ThroughMs: deadline, Amount: amount}
	b.record(nil, &pb.Fact{Kind: &pb.Fact_Lapse{Lapse: lapse}})
}

// StandingOf sums up a resource, and one holder's part in it, at a block time.
func StandingOf(r Reader, h *pb.Holder, nowMs int64) *pb.Standing {
	resource := resourceOf(h)
	s := &pb.Standing{Account: accountOf(r, resource), Latest: r.Index(latestIndex(h)), Epoch: CurrentEpoch(r, h.Policy)}
	scanned := 0
	scanLapsed(r, resource, s.Account, nowMs, func(_ int64, amount uint64) bool {
		s.Account.Held -= amount
		scanned++
		return scanned < maxStandingScan
	})
	r.Scan(openIndex(h, nowMs+1, 0), openIndex(h, 0, math.MaxUint64), func(_ string, id []byte) bool {
		s.Open = append(s.Open, id)
		return len(s.Open) < maxStandingOpen
	})
	return s
}
