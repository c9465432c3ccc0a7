package fairmempool

import "slices"

// precedenceGraph returns a few of the rule's edges: at most two for each holder
// of each key, chosen so that whatever reaches a command in the full graph
// still reaches it. Batches and their order depend on nothing more.
//
// The exclusive holders of a key all conflict, so one path runs through them
// all. An edge into that path can then be replaced by the edge from the same
// command that enters the path earliest, followed by a walk along it. That
// covers every edge but those from the path to a shared holder, and for these
// the mirror image holds: keep the one that leaves the path last.
func precedenceGraph(t *tally, index *conflictIndex) commandGraph {
	var edges []commandEdge
	forward := pathSearch{tally: t}
	var backward pathSearch
	scratch := make([]int, len(index.claims))
	for _, holders := range index.keys {
		path := slices.Clone(holders.exclusive)
		sortIntoPath(t, path, scratch)
		for i := 1; i < len(path); i++ {
			edges = append(edges, commandEdge{path[i-1], path[i]})
		}
		// A command on the path precedes itself, so its search ends there at
		// the latest, and only an edge that leads back is added.
		forward.earliest(path, slices.Concat(path, holders.shared), func(c, target int) {
			if c != target {
				edges = append(edges, commandEdge{c, target})
			}
		})
		if len(holders.shared) == 0 {
			continue
		}
		if backward.tally == nil {
			backward.tally = t.mirror()
		}
		slices.Reverse(path)
		backward.earliest(path, slices.Clone(holders.shared), func(c, source int) {
			edges = append(edges, commandEdge{source, c})
		})
	}
	return newCommandGraph(len(index.claims), edges)
}

// sortIntoPath arranges rivals so that each precedes the next. Merge sort does
// that without transitivity: a command it emits is followed either by its old
// successor or by the command it has just beaten. The library's sorts make no
// such promise.
func sortIntoPath(t *tally, rivals, scratch []int) {
	if len(rivals) < 2 {
		return
	}
	mid := len(rivals) / 2
	sortIntoPath(t, rivals[:mid], scratch)
	sortIntoPath(t, rivals[mid:], scratch)
	if t.precedes(rivals[mid-1], rivals[mid]) {
		return
	}
	scratch = append(scratch[:0], rivals[:mid]...)
	left, right := scratch, rivals[mid:]
	for i := 0; len(left) > 0; i++ {
		if len(right) == 0 || t.precedes(left[0], right[0]) {
			rivals[i], left = left[0], left[1:]
		} else {
			rivals[i], right = right[0], right[1:]
		}
	}
}

// A scoreTable repays its construction only with this many targets and seekers.
const (
	minTableTargets = 8
	minTableSeekers = 128
)

// A pathSearch finds where edges enter a path. Its other fields are scratch
// space, made on first use.
type pathSearch struct {
	tally  *tally
	latest []int64
	table  *scoreTable
}

// earliest calls found with each seeker and the first command of path that it
// precedes. It reorders seekers, and returns the prefix of it that holds those
// that precede none.
//
// It halves the path, and takes into each half only the seekers that might
// succeed there. When most of the power agrees on the order, that is one half
// for nearly every seeker, whatever the other reports say.
func (s *pathSearch) earliest(path, seekers []int, found func(seeker, target int)) []int {
	if len(seekers) == 0 {
		return seekers
	}
	hopeless := s.setAside(path, seekers)
	rest := seekers[hopeless:]
	switch {
	case len(path) == 1: // setAside was exact
		for _, c := range rest {
			found(c, path[0])
		}
		rest = nil
	case len(path) >= minTableTargets && len(path) <= maxTableTargets && len(rest) >= minTableSeekers:
		rest = s.scan(path, rest, found)
	default:
		mid := len(path) / 2
		if tables := (len(path) + maxTableTargets - 1) / maxTableTargets; tables > 1 {
			mid = tables / 2 * maxTableTargets // so that tables come out full
		}
		rest = s.earliest(path[:mid], rest, found)
		rest = s.earliest(path[mid:], rest, found)
	}
	return seekers[:hopeless+len(rest)]
}

// setAside moves to the front, and counts, seekers that cannot precede any of
// path. It tries them against an imaginary command with each report's latest
// stamp on the path, which is at least as easy to precede as any real one.
func (s *pathSearch) setAside(path, seekers []int) int {
	stamps := s.tally.stamps
	s.latest = append(s.latest[:0], stamps.row(path[0])...)
	latest := s.latest
	for _, c := range path[1:] {
		for r, stamp := range stamps.row(c) {
			latest[r] = max(latest[r], stamp)
		}
	}
	n := 0
	for i, c := range seekers {
		if !s.tally.favours(stamps.row(c), latest) {
			seekers[n], seekers[i] = c, seekers[n]
			n++
		}
	}
	return n
}

// scan is earliest by brute force, for a path that fits a scoreTable.
func (s *pathSearch) scan(path, seekers []int, found func(seeker, target int)) []int {
	if s.table == nil {
		s.table = newScoreTable(s.tally)
	}
	s.table.load(path)
	rest := seekers[:0]
	for _, c := range seekers {
		if i, ok := s.table.first(c); ok {
			found(c, path[i])
		} else {
			rest = append(rest, c)
		}
	}
	return rest
}
