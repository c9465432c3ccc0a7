package explain

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Span is the time from a validator's first stamp to its last.
func (v Validator) Span() time.Duration {
	if len(v.Arrivals) == 0 {
		return 0
	}
	// A liar's stamps may lie further apart than a Duration can hold.
	micros := uint64(v.Arrivals[len(v.Arrivals)-1].Stamp - v.Arrivals[0].Stamp)
	return time.Duration(min(micros, math.MaxInt64/1000)) * time.Microsecond
}

// Positions places a validator's arrivals in the columns from 0 to width, to
// scale where there is room. Each validator has its own scale, as each has its
// own clock. Width must be at least twice the number of arrivals.
func (v Validator) Positions(width int) []int {
	positions := make([]int, len(v.Arrivals))
	for i := 1; i < len(positions); i++ {
		first, last := v.Arrivals[0].Stamp, v.Arrivals[len(positions)-1].Stamp
		part := float64(uint64(v.Arrivals[i].Stamp-first)) / float64(max(uint64(last-first), 1))
		gap := 2
		if v.Arrivals[i].Stamp == v.Arrivals[i-1].Stamp {
			gap = 1
		}
		positions[i] = max(positions[i-1]+gap, min(int(part*float64(width)), width-2*(len(positions)-1-i)))
	}
	return positions
}

// Note says what a validator's timeline cannot show.
func (v Validator) Note() string {
	switch {
	case v.Abstained:
		return "abstained"
	case len(v.Arrivals) == 0:
		return "no report in the block"
	case len(v.Arrivals) == 1:
		return time.UnixMicro(v.Arrivals[0].Stamp).UTC().Format("at 15:04:05.000000")
	case v.Span() == 0:
		return "at once"
	}
	return "over " + v.Span().String()
}

// String lays the race out for a terminal.
func (r *Race) String() string {
	var out strings.Builder
	self := r.Self()
	path := fmt.Sprintf("published in block %d, executed", r.Published)
	if r.Direct {
		path = "executed directly"
	}
	fmt.Fprintf(&out, "%s: %s %s, %s in block %d\n%s\n\n", r.Outcome, self.Command, self.Label, path, r.Height, r.Reason)
	for _, c := range r.Commands {
		mark, command := " ", c.Command
		if c.Tx == r.Tx {
			mark = ">"
		}
		if c.Amount > 0 {
			command += fmt.Sprint(" ", c.Amount)
		} else if c.Cost != nil {
			command += fmt.Sprint(" ", *c.Cost)
		}
		fmt.Fprintf(&out, "%s %s  %.12s  %-11s by %.8s  %-14s block %d, batch %d\n", mark, c.Label, c.Tx, command, c.Signer, c.Outcome, c.Height, c.Batch)
	}
	if r.MoreRivals > 0 {
		fmt.Fprintf(&out, "  and %d more rivals\n", r.MoreRivals)
	}
	const width = 32
	fmt.Fprintf(&out, "\n  validator  power  arrivals, each on its own clock and scale\n")
	for _, v := range r.Validators {
		var line string
		for i, at := range v.Positions(width) {
			line += strings.Repeat("-", at-len(line)) + v.Arrivals[i].Label
		}
		fmt.Fprintf(&out, "  %.8s   %5d  %-*s  %s\n", v.Address, v.Power, width+1, line, v.Note())
	}
	for i, w := range r.Waits {
		if i == 0 {
			out.WriteString("\n")
		}
		fmt.Fprintf(&out, "It waited in block %d: %s.\n", w.Height, w.Reason)
	}
	return out.String()
}
