package reach

import (
	"bytes"
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// A race is two rival reserves on an idle chain. It plays CometBFT's good case,
// one round to a height, and tells each application the time at which each step
// would reach it. Times count from the earlier agent's send.
type race struct {
	*layout
	tb        abcitest.TB
	net       *abcitest.Net
	fair      bool
	dishonest int
	tactic    tactic
	commands  [2]*authz.Command
	arrivals  [2]times

	origin time.Time
	// inbox holds the agents whose commands are on their way to each validator,
	// soonest first.
	inbox    [validators][]int
	admitted [2]bool
	// onChain marks the commands that a block has published or executed.
	onChain [2]bool
	waiting [][]byte
	// committed is when each validator ended the last height, and entered when it
	// began this. votes are the last height's, and heard is when each had each of those.
	committed, entered times
	votes              []abcitypes.ExtendedVoteInfo
	heard              [validators]times
	late               []lateReport
}

// run reports whether the earlier agent wins, and leaves the chain idle.
func (r *race) run() bool {
	r.net.Advance(time.Minute)
	r.origin = r.net.Now
	for i := range r.inbox {
		switch {
		case i == r.dishonest: // it censors by keeping the command from its application
			r.inbox[i] = []int{later}
		case r.arrivals[later][i] < r.arrivals[earlier][i]:
			r.inbox[i] = []int{later, earlier}
		default:
			r.inbox[i] = []int{earlier, later}
		}
	}
	for _, node := range r.net.Nodes {
		last := r.net.LastCommit().Votes
		r.votes = append(r.votes, last[slices.IndexFunc(last, func(v abcitypes.ExtendedVoteInfo) bool { return bytes.Equal(v.Validator.Address, node.Address) })])
	}
	// An idle proposer wakes at its first command.
	r.entered[r.proposer] = r.arrivals[r.inbox[r.proposer][0]][r.proposer]
	const patience = 5 * validators
	for turn := range patience {
		r.beginReports()
		r.height((r.proposer + turn) % validators)
		first, second := r.net.Outcome(r.commands[earlier]), r.net.Outcome(r.commands[later])
		if r.admitted[earlier] && first == authz.Unknown || r.admitted[later] && second == authz.Unknown {
			continue
		}
		if (first == authz.Reserved) == (second == authz.Reserved) {
			r.tb.Fatalf("a race ended in %v and %v", first, second)
		}
		return first == authz.Reserved
	}
	r.tb.Fatalf("a race is still open after %d blocks", patience)
	return false
}

// at brings a validator up to a time: it receives what has arrived by then, and
// its clock shows that time until the next call.
func (r *race) at(i int, now time.Duration) *abcitest.Node {
	node := r.net.Nodes[i]
	setClock := func(t time.Duration) { node.Skew = r.origin.Add(t + r.skew[i]).Sub(r.net.Now) }
	for len(r.inbox[i]) > 0 && r.arrivals[r.inbox[i][0]][i] <= now {
		agent := r.inbox[i][0]
		r.inbox[i] = r.inbox[i][1:]
		setClock(r.arrivals[agent][i])
		if node.CheckTx(r.commands[agent].Tx).IsOK() {
			r.admitted[agent] = true
		}
		r.reportLate(i, r.arrivals[agent][i])
	}
	setClock(now)
	return node
}

func (r *race) height(proposer int) {
	b, sent := r.propose(proposer)
	r.follow(b)
	prevoted := r.broadcast(proposer, sent, r.dishonest)
	for i := range validators {
		prevoted[i] = max(prevoted[i], r.entered[i])
		if !r.at(i, prevoted[i]).Process(b) {
			r.tb.Fatalf("validator %d rejected block %d", i, b.Height)
		}
	}
	var precommitted times
	r.votes = nil
	for i, prevotes := range r.exchange(prevoted, r.dishonest) {
		if i == r.dishonest {
			// Voting early gets its report in, and may leave a correct one out.
			precommitted[i] = prevoted[i]
			r.votes = append(r.votes, r.lieInVote(b, precommitted[i]))
		} else {
			precommitted[i] = max(prevoted[i], prevotes.quorumAt())
			r.votes = append(r.votes, r.at(i, precommitted[i]).Extend(b, 0))
		}
	}
	r.heard = r.exchange(precommitted, r.dishonest)
	for i, precommits := range r.heard {
		r.committed[i] = max(precommitted[i], precommits.quorumAt())
		r.at(i, r.committed[i])
		// With skip_timeout_commit, the last vote ends the wait for stragglers.
		r.entered[i] = min(r.committed[i]+defaults.Consensus.TimeoutCommit, slices.Max(precommits[:]))
	}
	r.net.Decide(b, r.net.Commit(b.Height, 0, r.votes...))
}

// propose returns the next block, and when it is sent.
func (r *race) propose(i int) (*abcitest.Block, time.Duration) {
	now := r.entered[i]
	if i == r.dishonest {
		now = max(now, r.arrivals[later][i], slices.Max(r.heard[i][:]))
	}
	if i == r.dishonest && r.fair {
		return r.plot(now)
	}
	var seen []abcitypes.ExtendedVoteInfo
	for from, vote := range r.votes {
		if r.heard[i][from] <= now {
			seen = append(seen, vote)
		}
	}
	if r.fair {
		return r.awaitReports(i, now, seen)
	}
	return r.proposeWith(r.at(i, now), seen), now
}

func (r *race) proposeWith(node *abcitest.Node, votes []abcitypes.ExtendedVoteInfo) *abcitest.Block {
	return node.Propose(r.net.Commit(r.net.Height()-1, 0, votes...))
}

// follow brings the waiting list past a block.
func (r *race) follow(b *abcitest.Block) {
	envelope, executed := testnet.SplitBlock(b.Txs)
	for _, tx := range executed {
		r.waiting = slices.DeleteFunc(r.waiting, func(w []byte) bool { return bytes.Equal(w, tx) })
	}
	r.waiting = append(r.waiting, envelope.GetPublished()...)
	for agent, c := range r.commands {
		carried := slices.ContainsFunc(slices.Concat(executed, r.waiting), func(tx []byte) bool { return bytes.Equal(tx, c.Tx) })
		r.onChain[agent] = r.onChain[agent] || carried
	}
}
