package checker

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// The premises. A check says something only where its premise holds.
const (
	firstArrival     = "premise: first arrival"
	firstCensored    = "premise: first arrival, a rival published sooner"
	firstAcrossSets  = "premise: first arrival, across a change of validators"
	batchOrder       = "premise: batch order"
	overtakenInBatch = "premise: batch order, overtaken inside the batch"
	updateRace       = "premise: batch order, between an update and a reserve"
	separation       = "premise: separation"
	separatedInBatch = "premise: separation, inside one batch"
	firstK           = "premise: first k of a budget"
	liveness         = "premise: liveness"
	livenessAlone    = "premise: liveness, admitted by one validator only"
	doomedExecuted   = "premise: refused as doomed, yet executed"
	arrivedInBlock   = "arrival: in a block"
	arrivalLost      = "arrival: undone by a loss of power"

	firstUnchecked    = "premise: first arrival, a vote cast during its check"
	firstKept         = "premise: first arrival, at a place that was kept"
	siblingRace       = "premise: batch order, between budgets within one"
	suspensionRace    = "premise: batch order, between a suspension and a reserve"
	timelyUse         = "premise: timely use"
	timelyLate        = "premise: timely use, in a block dated past the deadline"
	timelyOvertaken   = "premise: timely use, behind a rival reserve"
	clockRecovered    = "premise: clock recovery"
	roomFormat        = "premise: room, with the common lane full, for a "
	checkedOutOfOrder = "arrival: checked before an earlier one"
	keptWhileBehind   = "arrival: early only because the node is behind"
	keptForBlocks     = "arrival: early for several blocks"
	lobbyFull         = "arrival: early, with no room left"
	lobbyTimeout      = "arrival: early for too long"

	firstBeforeDirect = "premise: first arrival, published, and a rival direct"
	firstDirect       = "premise: first arrival, direct, and a rival published"
	directPath        = "path: direct"
	publishedPath     = "path: published, under protocol 2"
	lateCarried       = "path: a block carries a late report"
	lateAtUpgrade     = "path: a late report in the first block of protocol 2"
	namedByPosition   = "path: a block gives ids as positions"
)

// Coverage lists all that a Checker counts.
func Coverage() []string {
	names := []string{
		firstArrival, firstCensored, firstAcrossSets, batchOrder, overtakenInBatch, updateRace, separation,
		separatedInBatch, firstK, liveness, livenessAlone, doomedExecuted, arrivedInBlock, arrivalLost,
		firstUnchecked, firstKept, suspensionRace, siblingRace, timelyUse, timelyLate, timelyOvertaken, clockRecovered,
		checkedOutOfOrder, keptWhileBehind, keptForBlocks, lobbyFull, lobbyTimeout,
		firstBeforeDirect, firstDirect, directPath, publishedPath, lateCarried, lateAtUpgrade, namedByPosition,
	}
	names = append(names, budgetCases...)
	for _, kind := range []Kind{Reserve, Use, Publish, Govern} {
		names = append(names, roomFormat+string(kind))
	}
	for _, lane := range []string{commonLane, newcomersLane, usesLane, updatesLane, adminsLane} {
		names = append(names, "lane: "+lane)
	}
	for _, answer := range answers {
		names = append(names, "answer: "+string(answer))
	}
	for _, outcome := range slices.Concat(successes, refusals) {
		names = append(names, "verdict: "+outcome)
	}
	return names
}

func (k *Checker) count(name string, happened bool) {
	if happened {
		k.Counts[name]++
	}
}

// Owed returns those of the first n commands that a correct validator admitted
// and that have no verdict. A node outside the set never proposes, so what it
// alone admitted is not owed.
func (k *Checker) Owed(n int) []*Command {
	return slices.DeleteFunc(slices.Clone(k.commands[:n]), func(c *Command) bool {
		for _, node := range c.admitters() {
			if k.sets[k.height()][node] > 0 {
				return c.Executed != 0
			}
		}
		return true
	})
}

// Finish checks the guarantees of order, and liveness for the first n commands.
func (k *Checker) Finish(n int) {
	for _, c := range k.Owed(n) {
		k.Fail(Liveness, "%v was admitted by %v, and has no verdict at height %d", c, c.admitters(), k.height())
	}
	for _, c := range k.commands {
		k.count(liveness, c.Executed != 0 && len(c.admitters()) > 0)
		k.count(livenessAlone, c.Executed != 0 && len(c.admitters()) == 1)
		k.count(doomedExecuted, c.Executed != 0 && c.doomed)
		if c.doomed && succeeded(c.Outcome) {
			k.Fail(Verdicts, "%v was refused as doomed, and then got %s", c, c.Outcome)
		}
		k.checkOrder(c)
		k.checkTimely(c)
	}
	k.checkBudgets()
}

// checkOrder checks what was promised to a.
func (k *Checker) checkOrder(a *Command) {
	nodes, first := k.electorate(a.born, a), true
	var contenders []*Command
	for _, b := range k.commands {
		if !rivals(a, b) || !races(a, b) {
			continue
		}
		if !before(nodes, a, b) {
			first = false
		} else if b.Executed != 0 {
			contenders = append(contenders, b)
			k.checkPair(nodes, a, b)
		}
	}
	if !first || len(contenders) == 0 {
		return
	}
	k.count(firstArrival, true)
	k.count(firstUnchecked, a.checkedLate)
	k.count(firstKept, a.ripe != 0)
	k.count(firstCensored, slices.ContainsFunc(contenders, func(b *Command) bool { return b.Published < a.Published }))
	k.count(firstBeforeDirect, !a.Direct && slices.ContainsFunc(contenders, func(b *Command) bool { return b.Direct }))
	k.count(firstDirect, a.Direct && slices.ContainsFunc(contenders, func(b *Command) bool { return !b.Direct }))
	k.count(firstAcrossSets, a.Executed != 0 && !maps.Equal(k.sets[a.born], k.sets[a.Executed-1]))
	for _, b := range contenders {
		if b.position < a.position {
			k.overtaken(FirstArrival, a, b)
		}
	}
}

// checkPair checks an executed b that all the nodes received after its rival a.
func (k *Checker) checkPair(nodes map[int]bool, a, b *Command) {
	overtook, together := b.position < a.position, k.blocks[b.Executed-1].sameBatch(a, b)
	k.count(batchOrder, true)
	k.count(overtakenInBatch, overtook && together)
	k.count(updateRace, a.Kind == Publish && b.Kind == Reserve || a.Kind == Reserve && b.Kind == Publish)
	k.count(siblingRace, a.Kind == Reserve && b.Kind == Reserve && a.Resource != b.Resource)
	k.count(suspensionRace, a.Kind == Govern && b.Kind == Reserve || a.Kind == Reserve && b.Kind == Govern)
	if overtook && !together {
		k.overtaken(BatchOrder, a, b)
	}
	if k.separated(nodes, a, b) {
		k.count(separation, true)
		k.count(separatedInBatch, together)
		if overtook {
			k.overtaken(Separation, a, b)
		}
	}
}

func (k *Checker) overtaken(property string, a, b *Command) {
	k.Fail(property, "%v, received at %v, was overtaken in block %d by %v, received at %v", a, a.arrivals(), b.Executed, b, b.seen)
}

// checkTimely goes by when a use really reached each node, by that node's clock,
// and by the deadline that the holder was told. It knows nothing of reports.
func (k *Checker) checkTimely(use *Command) {
	if use.Kind != Use || use.Executed == 0 || use.Target.DeadlineMs == 0 || k.Protocol(use.Target.Executed) == 1 {
		return
	}
	// A burst can take stamps a little ahead of their clock.
	deadline := time.UnixMilli(use.Target.DeadlineMs).Sub(k.Genesis) - time.Millisecond
	for node := range k.electorate(min(use.born, use.Target.Executed), use) {
		if r, ok := use.received(node); !ok || r.reading >= deadline || r.stranger {
			return
		}
	}
	k.count(timelyUse, true)
	k.count(timelyLate, k.blocks[use.Executed-1].timeMs >= use.Target.DeadlineMs)
	k.count(timelyOvertaken, slices.ContainsFunc(k.commands, func(c *Command) bool {
		return c.Kind == Reserve && rivals(c, use) && c.Executed == use.Executed && c.position < use.position
	}))
	if use.Outcome == "expired" {
		k.Fail(TimelyUse, "%v, received at %v, expired in block %d, with its deadline at %v", use, use.arrivals(), use.Executed, deadline+time.Millisecond)
	}
}

// checkBudgets looks at each budget of k irrevocable units for which more than
// k unit reserves arrived well apart, with no update to spoil them.
func (k *Checker) checkBudgets() {
	var budgets []resource
	queues := map[resource][]*Command{}
	for _, c := range k.commands {
		if key := (resource{c.Policy, c.Resource}); c.Kind == Reserve && c.Executed != 0 && c.Ceiling > 1 && c.HoldMs == 0 {
			if queues[key] = append(queues[key], c); len(queues[key]) == 1 {
				budgets = append(budgets, key)
			}
		}
	}
	for _, key := range budgets {
		queue := queues[key]
		slices.SortStableFunc(queue, func(a, b *Command) int {
			return cmp.Compare(slices.Min(slices.Collect(maps.Values(a.seen))), slices.Min(slices.Collect(maps.Values(b.seen))))
		})
		units := int(queue[0].Ceiling)
		shared := func(c *Command) bool { return c.Policy == key.policy && !c.plain() && c.contends(queue[0]) }
		if len(queue) <= units || slices.ContainsFunc(k.commands, shared) || !k.orderly(queue) {
			continue
		}
		k.count(firstK, true)
		for i, c := range queue {
			if succeeded(c.Outcome) != (i < units) {
				k.Fail(FirstK, "%v arrived as number %d for %d units, and got %s", c, i+1, units, c.Outcome)
			}
		}
	}
}

func (k *Checker) orderly(queue []*Command) bool {
	for i, a := range queue {
		spoils := func(u *Command) bool {
			return u.Outcome == "published" && u.Policy == a.Policy && u.Number > a.Number && u.position < a.position
		}
		if a.Outcome == "unauthorized" || a.Amount != 1 || a.Ceiling != queue[0].Ceiling || slices.ContainsFunc(k.commands, spoils) {
			return false
		}
		nodes := k.electorate(a.born, a)
		if slices.ContainsFunc(queue[i+1:], func(b *Command) bool { return !races(a, b) || !k.separated(nodes, a, b) }) {
			return false
		}
	}
	return true
}
