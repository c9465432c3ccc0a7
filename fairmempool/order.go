package fairmempool

import (
	"cmp"
	"slices"
	"strings"
)

// A Report is one validator's account of the waiting list. It abstains when
// Arrivals or Held is not as long as the list: its power then counts toward
// the quorum and toward nothing else.
type Report struct {
	// Power is the validator's voting power.
	Power int64
	// Arrivals says when each command reached the validator, on its own clock.
	Arrivals []int64
	// Held is set for each command that conflicts with an unpublished one that
	// reached the validator earlier.
	Held []bool
	// Through is a time on the validator's clock before which it has stamped no
	// Timed command that is still unpublished. Order ignores it.
	Through int64
	// Named are the validator's oldest unpublished commands. If there are any,
	// Behind refines Held as Named.Behind does. Order ignores both; see On.
	Named  []Named
	Behind []int
}

// An Ordering is the outcome of [Order], as indexes into the commands given.
type Ordering struct {
	// Execute lists the commands that execute, in order. The rest keep waiting.
	Execute []int
	// Batches is the whole sequence, whether it executes or not. Commands share
	// a batch when the majorities between them form a cycle.
	Batches [][]int
}

// Order is the ordering rule, a pure function of its arguments. The result is
// empty unless the reports hold more than 2/3 of totalPower and at least one
// does not abstain. With R the power of those that do not:
//
//  1. A command's time is the smallest stamp t such that reports that stamp it
//     at or before t hold at least R/2. Commands rank by time, then by ID.
//  2. For conflicting a and b there is an edge a→b when the power that stamps a
//     strictly before b is at least the power that stamps b strictly before a.
//  3. The strongly connected components are the batches. Of those with no edge
//     from a batch still to come, the one with the lowest-ranked command is
//     next. Inside a batch, commands go by rank.
//  4. A command executes unless reports with at least R/2 hold it, or it
//     conflicts with an earlier one in that sequence that did not execute.
//
// Reports without positive power are ignored. Powers that no validator set can
// have, a negative total or a sum beyond int64, give the empty result.
//
// Memory is linear in the input. Time is O(m log m) for m commands that have no
// rivals or that most of the power saw in about the same order, and at worst
// quadratic in the holders of each key.
func Order(totalPower int64, commands []*Command, reports []Report) Ordering {
	ordering, _ := order(commands, votingReports(totalPower, len(commands), reports))
	return ordering
}

// order also returns each command's time.
func order(commands []*Command, voters []Report) (Ordering, []int64) {
	if len(voters) == 0 || len(commands) == 0 {
		return Ordering{}, nil
	}
	t := newTally(voters)
	times := t.medians()
	ranked := rankCommands(times, commands)
	keys := indexConflicts(commands, ranked)
	batches := precedenceGraph(t, keys).batches(ranked)

	execute := make([]int, 0, len(commands))
	for _, batch := range batches {
		for _, c := range batch {
			if t.held(c) || keys.blocked(c) {
				keys.block(c)
			} else {
				execute = append(execute, c)
			}
		}
	}
	return Ordering{Execute: execute, Batches: batches}, times
}

// rankCommands returns the commands' indexes, sorted by time and then by ID.
func rankCommands(times []int64, commands []*Command) []int {
	type timed struct {
		time    int64
		command int
	}
	all := make([]timed, len(commands))
	for c, time := range times {
		all[c] = timed{time, c}
	}
	slices.SortFunc(all, func(a, b timed) int {
		if a.time != b.time {
			return cmp.Compare(a.time, b.time)
		}
		// The index keeps the order total even if a caller repeats an ID.
		return cmp.Or(strings.Compare(commands[a.command].ID, commands[b.command].ID), a.command-b.command)
	})
	ranked := make([]int, len(all))
	for i, x := range all {
		ranked[i] = x.command
	}
	return ranked
}
