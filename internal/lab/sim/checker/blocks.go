package checker

import (
	"maps"
	"math/big"
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A Block is a decided block with its results.
type Block struct {
	TimeMs   int64
	Proposer int
	// LastRound is the round of its commit for the block before.
	LastRound int32
	Txs       [][]byte
	// Outcomes names the verdict of each transaction after the envelope.
	Outcomes []string
	// Nodes gives the index behind each validator's address.
	Nodes map[string]int
	// Powers is the set that the application chose for two heights later.
	Powers map[int]int64
}

func (k *Checker) envelope(txs [][]byte) *pb.Envelope {
	e := new(pb.Envelope)
	if len(txs) > 0 && e.Unmarshal(txs[0]) != nil {
		k.Fail(Evidence, "a decided block has no envelope")
	}
	return e
}

// Decided takes the next block of the chain.
func (k *Checker) Decided(b Block) {
	height, envelope := k.height(), k.envelope(b.Txs)
	t := k.audit(b, envelope.Reports)
	for i, outcome := range b.Outcomes {
		c := k.byTx[string(b.Txs[i+1])]
		if c.Executed != 0 {
			k.Fail(Safety, "block %d executes %v again", height, c)
		}
		if c.Published == 0 {
			c.Published, c.Publisher, c.Direct = height, -1, true
		}
		k.count(directPath, c.Direct)
		k.count(publishedPath, !c.Direct && k.Protocol(height) > 1)
		c.Executed, c.Outcome, c.position = height, outcome, k.executed
		k.executed++
		k.judge(c, t.moment(c, k.model.protocol))
	}
	k.model.sweep(t.moment(nil, k.model.protocol).horizon)
	k.model.end(height)
	k.Waiting = slices.DeleteFunc(slices.Clone(k.Waiting), func(c *Command) bool { return c.Executed != 0 })
	for _, tx := range envelope.Published {
		c := k.byTx[string(tx)]
		c.Published, c.Publisher = height, b.Proposer
		k.Waiting, t.published = append(k.Waiting, c), append(t.published, c)
	}
	if !maps.Equal(b.Powers, k.model.powers) {
		k.Fail(Verdicts, "block %d leads to the validators %v, not %v", height, b.Powers, k.model.powers)
	}
	k.blocks, k.sets, k.terms = append(k.blocks, t), append(k.sets, b.Powers), append(k.terms, k.model.clone())
}

// A tally holds a block's reports on the list that waited before it and on its
// direct commands, and what the block published.
type tally struct {
	line, published []*Command
	timeMs          int64
	ballots         []ballot
	// reach has, for each command, a bit for each that it has a path to.
	reach []big.Int
}

type ballot struct {
	power   int64
	stamps  []int64
	through int64
}

// sameBatch reports whether majorities between rivals lead from a to b and back.
func (t *tally) sameBatch(a, b *Command) bool {
	i, j := slices.Index(t.line, a), slices.Index(t.line, b)
	if i < 0 || j < 0 {
		return false
	}
	if t.reach == nil {
		t.close()
	}
	return t.reach[i].Bit(j) == 1 && t.reach[j].Bit(i) == 1
}

// close draws every edge, and then every path by Warshall's algorithm.
func (t *tally) close() {
	t.reach = make([]big.Int, len(t.line))
	for i, a := range t.line {
		for j, b := range t.line {
			if rivals(a, b) && t.ahead(i, j) >= t.ahead(j, i) {
				t.reach[i].SetBit(&t.reach[i], j, 1)
			}
		}
	}
	for via := range t.reach {
		for i := range t.reach {
			if t.reach[i].Bit(via) == 1 {
				t.reach[i].Or(&t.reach[i], &t.reach[via])
			}
		}
	}
}

func (t *tally) ahead(i, j int) (power int64) {
	for _, b := range t.ballots {
		if b.stamps[i] < b.stamps[j] {
			power += b.power
		}
	}
	return power
}
