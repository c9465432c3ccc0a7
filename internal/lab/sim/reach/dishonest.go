package reach

import (
	"bytes"
	"math"
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// A tactic is the agents whose commands the dishonest validator names, in order,
// once it has them all.
type tactic []int

// Which tactic is best depends on the race, so each race is run with all of them.
var tactics = []tactic{
	// No quorum with this report can execute the earlier command.
	{later},
	// A correct proposer has no cause to leave this one out, and it can make a tie.
	{later, earlier},
	// The proposer must wait for the slowest correct validator, or pass its turn on.
	{},
}

// ready returns when the dishonest validator has all that it wants to name.
func (r *race) ready() (at time.Duration) {
	for _, agent := range r.tactic {
		at = max(at, r.arrivals[agent][r.dishonest])
	}
	return at
}

// lie is the dishonest validator's report. It stamps the later command at the
// start of time, and the earlier one at the end, and held.
func (r *race) lie(naming tactic) []byte {
	report := fairmempool.Report{Arrivals: make([]int64, len(r.waiting)), Held: make([]bool, len(r.waiting))}
	for i, tx := range r.waiting {
		if bytes.Equal(tx, r.commands[earlier].Tx) {
			report.Arrivals[i], report.Held[i] = math.MaxInt64, true
		}
	}
	for _, agent := range naming {
		if r.onChain[agent] {
			continue
		}
		named := fairmempool.Named{ID: string(r.commands[agent].ID)}
		if agent == earlier {
			named.Stamp, named.Behind = math.MaxInt64, len(report.Named)+2 // one past the named
		}
		report.Named = append(report.Named, named)
	}
	return report.Encode()
}

func (r *race) lieInVote(b *abcitest.Block, now time.Duration) abcitypes.ExtendedVoteInfo {
	var naming tactic
	if now >= r.ready() {
		naming = r.tactic
	}
	return r.net.Nodes[r.dishonest].Sign(b.Height, 0, r.lie(naming))
}

func (r *race) lieLate(naming tactic, made time.Duration) lateReport {
	node := r.net.Nodes[r.dishonest]
	signed, err := fairmempool.SignLate(abcitest.ChainID, r.net.Height(), node.Address, r.lie(naming), node.Key)
	if err != nil {
		r.tb.Fatalf("signing a lie: %v", err)
	}
	return lateReport{r.dishonest, made, wire.Encode(signed)}
}

// plot is the dishonest validator's block, and when it is sent. It waits for each
// report that could name the later command, and tries every quorum for one that
// lets that win. Failing that it carries none, so that nothing executes and the next
// height is another chance.
func (r *race) plot(now time.Duration) (*abcitest.Block, time.Duration) {
	for from := range validators {
		now = max(now, max(r.committed[from], r.arrivals[later][from])+r.delay(from, r.dishonest))
	}
	r.advance(r.dishonest, now)
	node, lie := r.net.Nodes[r.dishonest], r.lieLate(tactic{later}, now)
	for out := range validators {
		if out == r.dishonest {
			continue
		}
		node.Restart() // so that it forgets the late reports of the last try
		r.deliver(node, lie)
		for _, report := range r.late {
			if report.from != out && report.from != r.dishonest {
				r.deliver(node, report)
			}
		}
		b := r.proposeWith(node, slices.Delete(slices.Clone(r.votes), out, out+1))
		if _, executed := testnet.SplitBlock(b.Txs); len(executed) > 0 && bytes.Equal(executed[0], r.commands[later].Tx) {
			return b, now
		}
	}
	bare := slices.Clone(r.votes)
	for i := range bare {
		bare[i].ExtensionSignature = nil
	}
	node.Restart()
	return r.proposeWith(node, bare), now
}
