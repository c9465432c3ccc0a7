package fairmempool

import (
	"cmp"
	"slices"

	"github.com/fairbind/fairbind/internal/attest/quorum"
)

const (
	// A proposer that has not found a direct set after so many passes, over the
	// held bits alone and then through the whole rule, does without.
	maxSifts, maxOrderings = 256, 8
	// maxLeaveOneOut is the most reports of which each is tried for leaving out.
	maxLeaveOneOut = 7
)

// chooseDirect returns the reports that let most of a pool execute at once, and
// their step. If nothing can, it returns all the reports and no step.
func (r Rules) chooseDirect(all *poll, height int64, pool []*Command) (*poll, *Step) {
	voters := all.voters()
	if !quorum.Of(powerOf(voters), all.total) || !slices.ContainsFunc(voters, func(b *ballot) bool { return len(b.Named) > 0 }) {
		return all, nil
	}
	s := r.newSieve(voters, pool)
	best, direct := all, s.sift(voters)
	for _, fewer := range s.fewer(voters, all.total) {
		// More reports leave a liar less say, so a small gain is not worth one.
		enough := len(direct) + len(direct)/16
		if slices.ContainsFunc(fewer, func(b *ballot) bool { return s.known[b] <= enough }) {
			continue
		}
		if more := s.sift(fewer); len(more) > enough {
			best, direct = all.with(fewer), more
		}
	}
	// Dropping a command can hold others, so the set only shrinks.
	for range maxOrderings {
		if len(direct) == 0 {
			break
		}
		step := r.execute(best, height, direct)
		executes := idsOf(Line(step.Execute).Commands())
		before := len(direct)
		if direct = slices.DeleteFunc(direct, func(c *Command) bool { return !executes[c.ID] }); len(direct) == before {
			return best, step
		}
	}
	return all, nil
}

// A sieve finds the commands of a pool that reports name and do not hold. That is
// most of the ordering rule's verdict, at a small part of its cost.
type sieve struct {
	pool []*Command
	// indexes has, for each command that a ballot names, its index in pool or -1.
	// known counts those that are in it.
	indexes map[*ballot][]int
	known   map[*ballot]int
}

func (r Rules) newSieve(voters []*ballot, pool []*Command) *sieve {
	s := &sieve{indexes: map[*ballot][]int{}, known: map[*ballot]int{}}
	at, share := make(map[string]int, len(pool)), Line{}.shareOf("", r.Limits)
	for _, c := range pool {
		if share.take(c) == nil {
			s.pool = append(s.pool, c)
			at[c.ID] = len(s.pool)
		}
	}
	for _, b := range voters {
		indexes := make([]int, len(b.Named))
		for i, n := range b.Named {
			indexes[i] = at[n.ID] - 1
			s.known[b] += min(at[n.ID], 1)
		}
		s.indexes[b] = indexes
	}
	return s
}

// fewer returns smaller quorums to try: those that name most, and in a small set
// each that leaves one out.
func (s *sieve) fewer(voters []*ballot, total int64) (quorums [][]*ballot) {
	ranked := slices.SortedStableFunc(slices.Values(voters), func(a, b *ballot) int { return cmp.Compare(s.known[b], s.known[a]) })
	for n := len(ranked) - 1; n > 0 && quorum.Of(powerOf(ranked[:n]), total); n-- {
		if n == len(ranked)-1 || s.known[ranked[n]] < s.known[ranked[n-1]] {
			quorums = append(quorums, ranked[:n])
		}
	}
	for i := 0; i < len(ranked)-1 && len(ranked) <= maxLeaveOneOut; i++ {
		if rest := slices.Delete(slices.Clone(ranked), i, i+1); quorum.Of(powerOf(rest), total) {
			quorums = append(quorums, rest)
		}
	}
	return quorums
}

// sift starts from all that the voters name, and drops what they hold until they
// hold nothing that is left.
func (s *sieve) sift(voters []*ballot) (direct []*Command) {
	naming, holding := make([]int, len(s.pool)), make([]int64, len(s.pool))
	for _, b := range voters {
		for _, c := range s.indexes[b] {
			if c >= 0 {
				naming[c]++
			}
		}
	}
	in := func(c int) bool { return c >= 0 && naming[c] == len(voters) }
	for range maxSifts {
		clear(holding)
		for _, b := range voters {
			indexes := s.indexes[b]
			cleared := slices.IndexFunc(indexes, func(c int) bool { return !in(c) })
			if cleared < 0 {
				cleared = len(indexes)
			}
			for i, c := range indexes {
				if in(c) && b.Named[i].Behind > cleared {
					holding[c] += b.Power
				}
			}
		}
		dropped, power := false, powerOf(voters)
		for c, held := range holding {
			if 2*held >= power {
				naming[c], dropped = 0, true
			}
		}
		if dropped {
			continue
		}
		for c, command := range s.pool {
			if in(c) {
				direct = append(direct, command)
			}
		}
		break
	}
	return direct
}
