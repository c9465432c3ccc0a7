package fairmempool

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
)

const (
	// tableSlots is the size of the binary search in scorePlace.
	tableSlots = 64
	// One slot is always padding, for the stamps that come after every target.
	maxTableTargets = tableSlots - 1
	// A stamp falls either just before a slot or on it.
	tablePlaces = 2 * tableSlots
	// lineWords is the number of sums that stay in registers.
	lineWords = 8
)

// A scoreTable holds many elections at once: one command against each of a few
// dozen targets. It bounds the cost of stamps so scrambled that every pair of
// rivals has to be compared.
//
// What a report adds to a command's score against each target (see
// tally.favours) depends only on the place of the command's stamp among the
// targets' stamps. So the table keeps those amounts for every report and place,
// packed side by side in lanes of a word, and adds whole words.
//
// A lane is one bit wider than the total power, and starts at its top bit less
// the total. A score is at most twice the total, so it never carries into the
// next lane, and it sets the top bit exactly when it reaches the total.
type scoreTable struct {
	tally *tally

	laneBits, lanesPerWord int
	start, topBits         uint64 // in every lane of a word
	linesPerRow            int

	sorted [][tableSlots]int64 // the targets' stamps, by report
	lines  []scoreLine         // a row for each report and place
	rows   []int               // scratch: the row that each report adds
}

type scoreLine [lineWords]uint64

func newScoreTable(t *tally) *scoreTable {
	n := len(t.power)
	s := &scoreTable{tally: t, laneBits: bits.Len64(t.total) + 1}
	s.lanesPerWord = 64 / s.laneBits
	top := uint64(1) << (s.laneBits - 1)
	for lane := range s.lanesPerWord {
		s.topBits |= top << (lane * s.laneBits)
		s.start |= (top - t.total) << (lane * s.laneBits)
	}
	s.linesPerRow = (maxTableTargets-1)/(s.lanesPerWord*lineWords) + 1
	s.sorted = make([][tableSlots]int64, n)
	s.lines = make([]scoreLine, n*tablePlaces*s.linesPerRow)
	s.rows = make([]int, n)
	return s
}

// rowStart is the index in lines of the row for report r and a place.
func (s *scoreTable) rowStart(r, place int) int { return (r*tablePlaces + place) * s.linesPerRow }

// load fills the table for at most maxTableTargets targets. The lanes left over
// score nothing, so they are never chosen.
func (s *scoreTable) load(targets []int) {
	type laneStamp struct {
		lane  int
		stamp int64
	}
	byStamp := make([]laneStamp, len(targets))
	row := make([]scoreLine, s.linesPerRow)
	for r, power := range s.tally.power {
		for lane, c := range targets {
			byStamp[lane] = laneStamp{lane, s.tally.stamps.row(c)[r]}
		}
		slices.SortFunc(byStamp, func(a, b laneStamp) int { return cmp.Compare(a.stamp, b.stamp) })
		credit := func(tied []laneStamp) {
			for _, x := range tied {
				word := x.lane / s.lanesPerWord
				row[word/lineWords][word%lineWords] += power << (x.lane % s.lanesPerWord * s.laneBits)
			}
		}

		// A stamp after every target's scores nothing.
		end := len(targets)
		for slot := end; slot < tableSlots; slot++ {
			s.sorted[r][slot] = math.MaxInt64
		}
		clear(row)
		copy(s.lines[s.rowStart(r, 2*end):], row)
		copy(s.lines[s.rowStart(r, 2*end+1):], row)
		// Moving earlier, it first ties with each run of equal stamps and then
		// beats it. Only the first slot of a run is ever looked up.
		for slot := end - 1; slot >= 0; slot-- {
			s.sorted[r][slot] = byStamp[slot].stamp
			if slot > 0 && byStamp[slot-1].stamp == byStamp[slot].stamp {
				continue
			}
			credit(byStamp[slot:end])
			copy(s.lines[s.rowStart(r, 2*slot+1):], row)
			credit(byStamp[slot:end])
			copy(s.lines[s.rowStart(r, 2*slot):], row)
			end = slot
		}
	}
}

// first returns the index of the first target that c precedes.
func (s *scoreTable) first(c int) (int, bool) {
	for r, stamp := range s.tally.stamps.row(c) {
		s.rows[r] = s.rowStart(r, scorePlace(&s.sorted[r], stamp))
	}
	for line := range s.linesPerRow {
		var sums scoreLine
		sums.setSum(s.start, s.lines[line:], s.rows)
		for w := range sums {
			if won := sums[w] & s.topBits; won != 0 {
				return (line*lineWords+w)*s.lanesPerWord + bits.TrailingZeros64(won)/s.laneBits, true
			}
		}
	}
	return 0, false
}

// scorePlace returns twice the first slot that is not below stamp, plus one if
// it equals stamp. The search is unrolled and takes no branch.
func scorePlace(sorted *[tableSlots]int64, stamp int64) int {
	i := 32 * oneIf(sorted[31] < stamp)
	i += 16 * oneIf(sorted[i+15] < stamp)
	i += 8 * oneIf(sorted[i+7] < stamp)
	i += 4 * oneIf(sorted[i+3] < stamp)
	i += 2 * oneIf(sorted[i+1] < stamp)
	i += oneIf(sorted[i] < stamp)
	return 2*i + oneIf(sorted[i] == stamp)
}

// setSum sets each word to start plus that word of the chosen lines. The sums
// are separate variables because the compiler keeps no array in registers.
func (sums *scoreLine) setSum(start uint64, lines []scoreLine, chosen []int) {
	a, b, c, d, e, f, g, h := start, start, start, start, start, start, start, start
	for _, i := range chosen {
		l := &lines[i]
		a, b, c, d = a+l[0], b+l[1], c+l[2], d+l[3]
		e, f, g, h = e+l[4], f+l[5], g+l[6], h+l[7]
	}
	*sums = scoreLine{a, b, c, d, e, f, g, h}
}
