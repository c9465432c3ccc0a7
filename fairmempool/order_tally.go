package fairmempool

import (
	"cmp"
	"math"
	"slices"

	"github.com/fairbind/fairbind/internal/attest/quorum"
)

// votingReports returns the reports that do not abstain from a list of m
// commands, or none if the reports as a whole are no quorum.
func votingReports(totalPower int64, m int, reports []Report) []Report {
	var signed int64
	var voters []Report
	for _, r := range reports {
		if r.Power <= 0 {
			continue
		}
		if r.Power > math.MaxInt64-signed {
			return nil
		}
		signed += r.Power
		if len(r.Arrivals) == m && len(r.Held) == m {
			voters = append(voters, r)
		}
	}
	if !quorum.Of(signed, totalPower) {
		return nil
	}
	return voters
}

// A tally answers the questions that the rule puts to a vote. Its total fits an
// int64, so twice any sum of its powers fits a uint64.
type tally struct {
	reports []Report
	// power is divided by the greatest common divisor. That changes no
	// majority, and lets a scoreTable pack more scores into a word.
	power  []uint64
	total  uint64
	stamps stampRows
}

// stampRows holds a row for each command, with a stamp from each report.
type stampRows struct {
	width int
	cells []int64
}

func (s stampRows) row(c int) []int64 { return s.cells[c*s.width:][:s.width] }

func newTally(voters []Report) *tally {
	n, m := len(voters), len(voters[0].Arrivals)
	t := &tally{reports: voters, power: make([]uint64, n), stamps: stampRows{n, make([]int64, m*n)}}
	var gcd int64
	for _, report := range voters {
		for p := report.Power; p != 0; {
			gcd, p = p, gcd%p
		}
	}
	for r, report := range voters {
		t.power[r] = uint64(report.Power / gcd)
		t.total += t.power[r]
		for c, stamp := range report.Arrivals {
			t.stamps.cells[c*n+r] = stamp
		}
	}
	return t
}

// mirror returns a tally in which time runs backwards, so that every edge
// points the other way.
func (t *tally) mirror() *tally {
	m := *t
	m.stamps.cells = make([]int64, len(t.stamps.cells))
	for i, stamp := range t.stamps.cells {
		m.stamps.cells[i] = ^stamp // unlike negation, this cannot overflow
	}
	return &m
}

// medians returns each command's time: the lower weighted median of its stamps.
func (t *tally) medians() []int64 {
	type weighted struct {
		stamp int64
		power uint64
	}
	times := make([]int64, len(t.reports[0].Arrivals))
	sorted := make([]weighted, len(t.power))
	for c := range times {
		for r, stamp := range t.stamps.row(c) {
			sorted[r] = weighted{stamp, t.power[r]}
		}
		slices.SortFunc(sorted, func(a, b weighted) int { return cmp.Compare(a.stamp, b.stamp) })
		var sum uint64
		for _, w := range sorted {
			if sum += w.power; 2*sum >= t.total {
				times[c] = w.stamp
				break
			}
		}
	}
	return times
}

// held reports whether at least half the power set c's held bit.
func (t *tally) held(c int) bool {
	var sum uint64
	for r := range t.reports {
		if t.reports[r].Held[c] {
			sum += t.power[r]
		}
	}
	return 2*sum >= t.total
}

// precedes reports whether there is an edge a→b, given that the two conflict.
// It holds in at least one direction, and from a command to itself, but it is
// not transitive.
func (t *tally) precedes(a, b int) bool { return t.favours(t.stamps.row(a), t.stamps.row(b)) }

// favours is precedes for two rows of stamps. A report scores twice its power
// for a win and once for a tie, so wins match losses when the score is total.
func (t *tally) favours(a, b []int64) bool {
	a, b = a[:len(t.power)], b[:len(t.power)]
	var score uint64
	for r, p := range t.power {
		score += p * uint64(oneIf(a[r] < b[r])+oneIf(a[r] <= b[r]))
	}
	return score >= t.total
}

// oneIf compiles to no branch, which hostile stamps would make unpredictable.
func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}
