package checker

import (
	"cmp"
	"slices"
	"time"
)

type blockAt struct {
	node int
	hash string
}

type voteAt struct {
	node   int
	height int64
	round  int32
}

// A receipt is one arrival of a command at a node, for which the node must answer.
type receipt struct {
	instant
	// written is when it entered the journal, or 0 if no loss of power can undo it.
	written time.Duration
	// offered is false for an arrival in a block.
	offered bool
	// stranger marks an early command that nothing at the node accounted for.
	stranger bool
}

// see records a place that a node may have given a command.
func (c *Command) see(node int, when instant) {
	if earlier, ok := c.seen[node]; !ok || when.at < earlier {
		c.seen[node] = when.at
	}
	c.astray = c.astray || when.astray
}

func (c *Command) receive(node int, r receipt) {
	c.see(node, r.instant)
	c.receipts[node] = append(c.receipts[node], r)
}

// received returns the place that a node owes a command.
func (c *Command) received(node int) (receipt, bool) {
	if len(c.receipts[node]) == 0 {
		return receipt{}, false
	}
	return slices.MinFunc(c.receipts[node], func(a, b receipt) int { return cmp.Compare(a.at, b.at) }), true
}

// arrivals returns the true time of each of those places.
func (c *Command) arrivals() map[int]time.Duration {
	times := map[int]time.Duration{}
	for node := range c.receipts {
		if r, ok := c.received(node); ok {
			times[node] = r.at
		}
	}
	return times
}

// admitters returns the nodes that were offered a command, and owe it a verdict.
func (c *Command) admitters() (nodes []int) {
	for node, receipts := range c.receipts {
		if slices.ContainsFunc(receipts, func(r receipt) bool { return r.offered }) {
			nodes = append(nodes, node)
		}
	}
	slices.Sort(nodes)
	return nodes
}

// Voted records a correct node's precommit. It is an arrival of what the block
// publishes only if that very block commits.
func (k *Checker) Voted(node int, hash []byte, height int64, round int32, report []byte, at time.Duration) {
	d := k.desk(node)
	if _, again := k.firstVote[blockAt{node, string(hash)}]; !again {
		k.firstVote[blockAt{node, string(hash)}] = d.read(at)
	}
	d.lastVote, k.cast[voteAt{node, height, round}] = at, string(report)
	d.look()
	k.checkStamps(d, report, at)
}

// look records that a report counts what a node is still checking.
func (d *desk) look() {
	for _, o := range d.checking {
		o.reported = true
		o.see(d.node, o.instant)
	}
}

// Committing records that a correct node begins to commit a block, however late.
func (k *Checker) Committing(node int, hash []byte, height int64, at time.Duration) {
	when, voted := k.firstVote[blockAt{node, string(hash)}]
	if !voted {
		when = k.desk(node).read(at)
	}
	for _, c := range k.blocks[height-1].published {
		if r, known := c.received(node); !known || when.at < r.at {
			k.count(arrivedInBlock, !known)
			c.receive(node, receipt{instant: when})
		}
	}
}

// Lost records that a loss of power took a command from a node's journal. That
// undoes an arrival only if the node has not reported since.
func (k *Checker) Lost(node int, tx []byte) {
	if c := k.byTx[string(tx)]; c != nil {
		had := len(c.receipts[node])
		c.receipts[node] = slices.DeleteFunc(c.receipts[node], func(r receipt) bool { return r.written > k.desk(node).lastVote })
		k.count(arrivalLost, len(c.receipts[node]) < had)
	}
}

// PoolsDisjoint reports whether no unpublished command is in two pools.
func (k *Checker) PoolsDisjoint() bool {
	return !slices.ContainsFunc(k.commands, func(c *Command) bool { return c.Published == 0 && len(c.admitters()) > 1 })
}

// electorate returns the correct nodes that were validators at any time from a
// height to a command's verdict. They are "every correct validator" for it.
func (k *Checker) electorate(from int64, c *Command) map[int]bool {
	nodes := map[int]bool{}
	for _, set := range k.sets[from-1 : cmp.Or(c.Executed, k.height())] {
		for node := range set {
			if !k.Faulty[node] {
				nodes[node] = true
			}
		}
	}
	return nodes
}

// races reports whether b was still undecided when reports could first count a:
// once a existed, and was no longer early.
func races(a, b *Command) bool { return b.Executed == 0 || b.Executed >= max(a.born, a.ripe+2) }

// before reports whether each node received a, and b later or never.
func before(nodes map[int]bool, a, b *Command) bool {
	for node := range nodes {
		first, gotA := a.received(node)
		if second, gotB := b.seen[node]; !gotA || gotB && second <= first.at {
			return false
		}
	}
	return true
}

// separated reports whether all nodes received a more than epsilon before any
// received b, and had their clocks right.
func (k *Checker) separated(nodes map[int]bool, a, b *Command) bool {
	var latest time.Duration
	for node := range nodes {
		r, ok := a.received(node)
		if !ok {
			return false
		}
		latest = max(latest, r.at)
	}
	for node := range nodes {
		if at, ok := b.seen[node]; ok && at <= latest+k.Epsilon {
			return false
		}
	}
	return !a.astray && !b.astray
}
