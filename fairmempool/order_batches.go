package fairmempool

type commandEdge struct{ from, to int }

// A commandGraph is a directed graph on the indexes of commands.
type commandGraph struct{ successors intGroups }

func newCommandGraph(m int, edges []commandEdge) commandGraph {
	return commandGraph{groupInts(m, len(edges), func(i int) (int, int) { return edges[i].from, edges[i].to })}
}

// batches returns the strongly connected components in the rule's order, each
// sorted by rank.
func (g commandGraph) batches(ranked []int) [][]int {
	batchOf, count := g.components()
	renumberByRank(batchOf, count, ranked)
	members := groupInts(count, len(ranked), func(i int) (int, int) { return batchOf[ranked[i]], ranked[i] })

	eachEdgeOut := func(b int, visit func(to int)) {
		for _, c := range members.group(b) {
			for _, next := range g.successors.group(c) {
				if batchOf[next] != b {
					visit(batchOf[next])
				}
			}
		}
	}
	edgesIn := make([]int, count) // from batches not yet taken
	for b := range count {
		eachEdgeOut(b, func(to int) { edgesIn[to]++ })
	}

	// The cursor passes each batch once, lowest number first. Only one that was
	// not ready then needs the heap, and it goes before any that lie ahead.
	sequence := make([][]int, 0, count)
	var overdue batchHeap
	for cursor := range count {
		if edgesIn[cursor] > 0 {
			continue
		}
		for b := cursor; ; b = overdue.pop() {
			sequence = append(sequence, members.group(b))
			eachEdgeOut(b, func(to int) {
				if edgesIn[to]--; edgesIn[to] == 0 && to < cursor {
					overdue.push(to)
				}
			})
			if len(overdue) == 0 {
				break
			}
		}
	}
	return sequence
}

// renumberByRank numbers the batches in the order of their lowest-ranked commands.
func renumberByRank(batchOf []int, count int, ranked []int) {
	number := make([]int, count) // one more than the new number
	seen := 0
	for _, c := range ranked {
		if number[batchOf[c]] == 0 {
			seen++
			number[batchOf[c]] = seen
		}
		batchOf[c] = number[batchOf[c]] - 1
	}
}

// components numbers the strongly connected components by Tarjan's algorithm.
// It keeps its own stack, since a path may be as long as the waiting list.
func (g commandGraph) components() (componentOf []int, count int) {
	type frame struct {
		command int
		next    int // successors tried so far
		low     int // the lowest place in open that it is known to reach
	}
	const unseen, closed = 0, -1
	m := g.successors.count()
	componentOf = make([]int, m)
	place := make([]int, m) // in open, counting from one
	var open []int          // seen, but not yet in a component
	var calls []frame
	enter := func(c int) {
		open = append(open, c)
		place[c] = len(open)
		calls = append(calls, frame{command: c, low: len(open)})
	}
	for root := range m {
		if place[root] == unseen {
			enter(root)
		}
		for len(calls) > 0 {
			f := &calls[len(calls)-1]
			if successors := g.successors.group(f.command); f.next < len(successors) {
				c := successors[f.next]
				f.next++
				if place[c] == unseen {
					enter(c)
				} else if place[c] != closed {
					f.low = min(f.low, place[c])
				}
				continue
			}
			calls = calls[:len(calls)-1]
			if f.low < place[f.command] {
				caller := &calls[len(calls)-1]
				caller.low = min(caller.low, f.low)
				continue
			}
			for _, c := range open[f.low-1:] {
				componentOf[c], place[c] = count, closed
			}
			open = open[:f.low-1]
			count++
		}
	}
	return componentOf, count
}

// intGroups is a list of lists that share one array.
type intGroups struct{ starts, values []int }

// groupInts sorts n items into groups, keeping their order within each.
func groupInts(groups, n int, item func(i int) (group, value int)) intGroups {
	starts, values := make([]int, groups+1), make([]int, n)
	for i := range n {
		g, _ := item(i)
		starts[g]++
	}
	for g := range groups {
		starts[g+1] += starts[g]
	}
	// Each start is now its group's end, and moves back as the group fills.
	for i := n - 1; i >= 0; i-- {
		g, value := item(i)
		starts[g]--
		values[starts[g]] = value
	}
	return intGroups{starts, values}
}

func (x intGroups) count() int { return len(x.starts) - 1 }

// group has no spare capacity, so appending to it cannot harm its neighbour.
func (x intGroups) group(g int) []int { return x.values[x.starts[g]:x.starts[g+1]:x.starts[g+1]] }

// A batchHeap is a min-heap of batch numbers.
type batchHeap []int

func (h *batchHeap) push(b int) {
	s := append(*h, b)
	for i := len(s) - 1; i > 0 && s[i] < s[(i-1)/2]; i = (i - 1) / 2 {
		s[i], s[(i-1)/2] = s[(i-1)/2], s[i]
	}
	*h = s
}

func (h *batchHeap) pop() int {
	s := *h
	lowest := s[0]
	s[0], s = s[len(s)-1], s[:len(s)-1]
	for i, child := 0, 1; child < len(s); i, child = child, 2*child+1 {
		if child+1 < len(s) && s[child+1] < s[child] {
			child++
		}
		if s[i] < s[child] {
			break
		}
		s[i], s[child] = s[child], s[i]
	}
	*h = s
	return lowest
}
