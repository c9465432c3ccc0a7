package fairmempool

// A block's own time comes from the votes of the block before, so it is old
// after idling, and a slow proposer can push it past a deadline. These times come
// from the reports, and each lies between those of two correct validators.

// keepTime works out a step's times. line is the waiting list before the block,
// and times has each of its commands' agreed time.
func (s *Step) keepTime(line Line, times []int64, voters []Report) {
	if len(voters) == 0 {
		return
	}
	clocks := make([]Report, len(voters))
	for i, v := range voters {
		clocks[i] = Report{Power: v.Power, Arrivals: []int64{v.Through}}
	}
	s.Through = newTally(clocks).medians()[0]
	executes := make([]bool, len(line))
	for _, i := range s.Ordering.Execute[:len(s.Execute)] {
		executes[i], s.Times = true, append(s.Times, times[i])
	}
	// Some correct validator's Through is no earlier than the median. A Timed
	// command that it stamped before that is in the line, or has executed.
	horizon := s.Through
	for i, w := range line {
		if w.Timed && !executes[i] {
			horizon = min(horizon, times[i])
		}
	}
	s.Horizons = make([]int64, len(s.Execute)+1)
	for i := len(s.Execute); i >= 0; i-- {
		if s.Horizons[i] = horizon; i < len(s.Execute) && s.Execute[i].Timed {
			horizon = min(horizon, s.Times[i])
		}
	}
}
