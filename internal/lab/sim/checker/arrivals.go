package checker

import "time"

type blockAt struct {
	node int
	hash string
}

type voteAt struct {
	node   int
	height int64
	round  int32
}

func keepEarliest[K comparable](times map[K]time.Duration, key K, at time.Duration) {
	if earlier, ok := times[key]; !ok || at < earlier {
		times[key] = at
	}
}

// Admitted records that a correct node's CheckTx took a command. A refusal, as
// busy or otherwise, is no arrival.
func (k *Checker) Admitted(node int, c *Command, at time.Duration) {
	keepEarliest(c.admitted, node, at)
	keepEarliest(c.received, node, at)
}

// Kept records that a correct node keeps the place of an early command.
func (k *Checker) Kept(node int, c *Command, at time.Duration) { keepEarliest(c.seen, node, at) }

// earliest returns the first place that a node can have given a command.
func (c *Command) earliest(node int) (at time.Duration, ok bool) {
	at, ok = c.received[node]
	if seen, kept := c.seen[node]; kept && (!ok || seen < at) {
		return seen, true
	}
	return at, ok
}

// Doomed records that a correct node told a client that a command without a
// verdict can never succeed.
func (k *Checker) Doomed(c *Command) { c.doomed = true }

// Voted records a correct node's precommit. It is an arrival of what the block
// publishes only if that very block commits.
func (k *Checker) Voted(node int, hash []byte, height int64, round int32, report []byte, at time.Duration) {
	keepEarliest(k.firstVote, blockAt{node, string(hash)}, at)
	k.lastVote[node], k.cast[voteAt{node, height, round}] = at, string(report)
}

// Committed records that a correct node commits a block, however late.
func (k *Checker) Committed(node int, hash []byte, txs [][]byte, at time.Duration) {
	if voted, ok := k.firstVote[blockAt{node, string(hash)}]; ok {
		at = voted
	}
	for _, tx := range k.envelope(txs).Published {
		c := k.byTx[string(tx)]
		if _, known := c.received[node]; !known {
			k.Counts[arrivedInBlock]++
		}
		keepEarliest(c.received, node, at)
	}
}

// Lost records that a loss of power took a command from a node's journal. That
// undoes the arrival only if the node has not reported since.
func (k *Checker) Lost(node int, tx []byte) {
	if c := k.byTx[string(tx)]; c != nil && c.admitted[node] > k.lastVote[node] {
		delete(c.admitted, node)
		delete(c.received, node)
		k.Counts[arrivalLost]++
	}
}

// Opened records that a node starts from its state at a height. Published
// commands whose arrival it has lost arrive now.
func (k *Checker) Opened(node int, height int64, at time.Duration) {
	for _, c := range k.commands {
		if c.Published != 0 && c.Published <= height {
			keepEarliest(c.received, node, at)
		}
	}
}

// PoolsDisjoint reports whether no unpublished command is in two pools.
func (k *Checker) PoolsDisjoint() bool {
	for _, c := range k.commands {
		if c.Published == 0 && len(c.admitted) > 1 {
			return false
		}
	}
	return true
}

// electorate returns the correct nodes that were validators at any time from a
// command's creation to its verdict. They are "every correct validator" for it.
func (k *Checker) electorate(c *Command) map[int]bool {
	last := c.Executed
	if last == 0 {
		last = k.height()
	}
	nodes := map[int]bool{}
	for _, set := range k.sets[c.born-1 : last] {
		for node := range set {
			if !k.faulty[node] {
				nodes[node] = true
			}
		}
	}
	return nodes
}

// before reports whether each node received a, and b later or never.
func before(nodes map[int]bool, a, b *Command) bool {
	for node := range nodes {
		first, gotA := a.received[node]
		if second, gotB := b.earliest(node); !gotA || gotB && second <= first {
			return false
		}
	}
	return true
}

// separated reports whether all nodes received a more than epsilon before any
// received b.
func (k *Checker) separated(nodes map[int]bool, a, b *Command) bool {
	var latest time.Duration
	for node := range nodes {
		at, ok := a.received[node]
		if !ok {
			return false
		}
		latest = max(latest, at)
	}
	for node := range nodes {
		if at, ok := b.earliest(node); ok && at <= latest+k.epsilon {
			return false
		}
	}
	return true
}
