package fairmempool

import (
	"cmp"
	"math/big"
	"slices"
	"strings"
)

// twinOrder is the ordering rule as it is written, with every edge drawn. It
// shares no code with Order.
func twinOrder(totalPower int64, commands []*Command, reports []Report) Ordering {
	m := len(commands)
	var signed, voting int64
	var voters []Report
	for _, r := range reports {
		signed += r.Power
		if len(r.Arrivals) == m && len(r.Held) == m {
			voters = append(voters, r)
			voting += r.Power
		}
	}
	times := func(k, x int64) *big.Int { return new(big.Int).Mul(big.NewInt(k), big.NewInt(x)) }
	if times(3, signed).Cmp(times(2, totalPower)) <= 0 || len(voters) == 0 {
		return Ordering{}
	}
	atLeastHalf := func(agrees func(*Report) bool) bool {
		var power int64
		for i := range voters {
			if agrees(&voters[i]) {
				power += voters[i].Power
			}
		}
		return power >= voting-power
	}

	// Step 1.
	time := make([]int64, m)
	for c := range commands {
		var enough []int64
		for _, candidate := range voters {
			t := candidate.Arrivals[c]
			if atLeastHalf(func(r *Report) bool { return r.Arrivals[c] <= t }) {
				enough = append(enough, t)
			}
		}
		time[c] = slices.Min(enough)
	}
	byKey := func(a, b int) int {
		return cmp.Or(cmp.Compare(time[a], time[b]), strings.Compare(commands[a].ID, commands[b].ID))
	}

	// Steps 2 and 3.
	batches := twinBatches(twinEdges(commands, voters), byKey)

	// Step 4.
	var execute, waiting []int
	for _, c := range slices.Concat(batches...) {
		if atLeastHalf(func(r *Report) bool { return r.Held[c] }) ||
			slices.ContainsFunc(waiting, func(w int) bool { return twinConflict(commands[c], commands[w]) }) {
			waiting = append(waiting, c)
		} else {
			execute = append(execute, c)
		}
	}
	return Ordering{Execute: execute, Batches: batches}
}

func twinConflict(a, b *Command) bool {
	excludes := func(a, b *Command) bool {
		for _, key := range a.Exclusive {
			if slices.Contains(b.Exclusive, key) || slices.Contains(b.Shared, key) {
				return true
			}
		}
		return false
	}
	return excludes(a, b) || excludes(b, a)
}

func twinEdges(commands []*Command, voters []Report) [][]bool {
	edge := make([][]bool, len(commands))
	for a := range commands {
		edge[a] = make([]bool, len(commands))
		for b := range a {
			if !twinConflict(commands[a], commands[b]) {
				continue
			}
			var aFirst, bFirst int64
			for i := range voters {
				if r := &voters[i]; r.Arrivals[a] < r.Arrivals[b] {
					aFirst += r.Power
				} else if r.Arrivals[b] < r.Arrivals[a] {
					bFirst += r.Power
				}
			}
			edge[a][b], edge[b][a] = aFirst >= bFirst, bFirst >= aFirst
		}
	}
	return edge
}

func twinBatches(edge [][]bool, byKey func(a, b int) int) [][]int {
	untaken := twinComponents(edge)
	edgesIn := make([]int, len(edge)) // to each command, from other untaken batches
	count := func(batch []int, delta int) {
		inside := make([]bool, len(edge))
		for _, c := range batch {
			inside[c] = true
		}
		for _, a := range batch {
			for b, drawn := range edge[a] {
				if drawn && !inside[b] {
					edgesIn[b] += delta
				}
			}
		}
	}
	for _, batch := range untaken {
		slices.SortFunc(batch, byKey)
		count(batch, 1)
	}
	slices.SortFunc(untaken, func(a, b []int) int { return byKey(a[0], b[0]) })
	var sequence [][]int
	for len(untaken) > 0 {
		i := slices.IndexFunc(untaken, func(batch []int) bool {
			return !slices.ContainsFunc(batch, func(c int) bool { return edgesIn[c] > 0 })
		})
		sequence = append(sequence, untaken[i])
		count(untaken[i], -1)
		untaken = slices.Delete(untaken, i, i+1)
	}
	return sequence
}

// twinComponents is Kosaraju's algorithm.
func twinComponents(edge [][]bool) [][]int {
	seen := make([]bool, len(edge))
	var visit func(a int, reversed bool, finished []int) []int
	visit = func(a int, reversed bool, finished []int) []int {
		seen[a] = true
		for b := range edge {
			if !seen[b] && (!reversed && edge[a][b] || reversed && edge[b][a]) {
				finished = visit(b, reversed, finished)
			}
		}
		return append(finished, a)
	}
	var finished []int
	for c := range edge {
		if !seen[c] {
			finished = visit(c, false, finished)
		}
	}
	clear(seen)
	var components [][]int
	for _, c := range slices.Backward(finished) {
		if !seen[c] {
			components = append(components, visit(c, true, nil))
		}
	}
	return components
}
