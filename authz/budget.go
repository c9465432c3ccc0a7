package authz

import (
	"cmp"
	"fmt"
	"math"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A budget is a resource with more than one unit. It may start again each period,
// and may lie within other budgets: those and itself are its levels.

// MaxLevels is how deep budgets may be nested.
const MaxLevels = 3

// levelsOf returns a permit's levels without their periods, or nil if it is
// neither periodic nor nested.
func levelsOf(p *pb.Permit) *pb.Levels {
	if p.Per == pb.Per_PER_EVER && len(p.Within) == 0 {
		return nil
	}
	l := &pb.Levels{UtcOffset: p.UtcOffset, Levels: []*pb.Level{{Resource: p.Resource, Per: p.Per}}}
	for _, parent := range p.Within {
		l.Levels = append(l.Levels, &pb.Level{Resource: parent.Resource, Per: parent.Per})
	}
	return l
}

func ceilingAt(p *pb.Permit, level int) uint64 {
	if level == 0 {
		return p.Ceiling
	}
	return p.Within[level-1].Ceiling
}

// Root returns the outermost budget of nested levels, which a use, release or charge
// must name. It is nil for any others.
func Root(l *pb.Levels) []byte {
	if levels := l.GetLevels(); len(levels) > 1 {
		return levels[len(levels)-1].Resource
	}
	return nil
}

// draw takes an amount from every level of a budget, or from none.
func (b *Block) draw(c *Command, r *pb.Reserve) Verdict {
	if refusal := cmp.Or(b.outdated(r), Suspended(b.state, c), overCeiling(r)); refusal != nil {
		return *refusal
	}
	levels := b.inPeriods(r.Permit.Policy, levelsOf(r.Permit))
	var refusal Verdict
	for level, name := range accountsOf(c.Holder(), levels) {
		account, fits := b.makeRoom(name, r.Amount, ceilingAt(r.Permit, level))
		if fits {
			continue
		}
		if levels == nil && r.Meter == nil {
			return *noRoom(r, latestOf(account), account.Held+account.Used)
		}
		s := &pb.Shortfall{Level: uint32(level), Taken: account.Held + account.Used, Pending: account.Held + account.Uncharged}
		if levels != nil {
			s.Period = levels.Levels[level].Period
		}
		if b.shortfall == nil || lasts(r, s) >= lasts(r, b.shortfall) {
			b.shortfall, refusal = s, exhausted(r, s, latestOf(account))
		}
	}
	if b.shortfall != nil {
		return refusal
	}
	return b.bind(c, r, levels)
}

// lasts orders shortfalls by when they may be over.
func lasts(r *pb.Reserve, s *pb.Shortfall) int64 {
	switch {
	case s.Taken-s.Pending+r.Amount <= ceilingAt(r.Permit, int(s.Level)):
		return 0
	case s.Period == nil:
		return math.MaxInt64
	}
	return s.Period.EndMs
}

var levelNames = [MaxLevels]string{"", " for the budget that it lies within", " for the outermost budget that it lies within"}

func exhausted(r *pb.Reserve, s *pb.Shortfall, key string) Verdict {
	reason := passes(r, int(s.Level), s.Taken)
	if s.Period != nil {
		reason += "; it resets at " + time.UnixMilli(s.Period.EndMs).UTC().Format(time.RFC3339)
	}
	return Verdict{Exhausted, key, reason}
}

func passes(r *pb.Reserve, level int, taken uint64) string {
	return fmt.Sprintf("%d are taken, and %d more would pass the grant's ceiling of %d%s", taken, r.Amount, ceilingAt(r.Permit, level), levelNames[level])
}

// overCeiling refuses an amount that would not fit even an empty budget.
func overCeiling(r *pb.Reserve) *Verdict {
	p := r.Permit
	for level := range 1 + len(p.Within) {
		if ceiling := ceilingAt(p, level); r.Amount > ceiling {
			return &Verdict{Exhausted, EpochKey(p.Policy, p.Epoch), fmt.Sprintf("the amount %d is over the grant's ceiling of %d%s", r.Amount, ceiling, levelNames[level])}
		}
	}
	return nil
}
