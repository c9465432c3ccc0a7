package sim

import (
	"maps"
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// A poll is the correct validators' precommits in one round, by node.
type poll map[int]abcitypes.ExtendedVoteInfo

// height plays rounds until one decides. It allows more than CometBFT's locks
// do: any block may follow one that a failed round precommitted.
func (w *world) height() {
	h := w.net.Height()
	var precommitted *abcitest.Block
	for round := int32(0); ; round++ {
		w.polls[h] = append(w.polls[h], poll{})
		w.pause()
		b := precommitted
		if b != nil && w.chance(40) {
			w.play(reproposal, w.byAddr[string(b.Proposer)])
		} else if b = w.proposal(round); b == nil {
			continue
		}
		w.count(abandonedBlock, precommitted != nil && b != precommitted)
		w.pause()
		if !w.calm && w.chance(6) {
			w.play(slowProposer, w.byAddr[string(b.Proposer)])
			w.pass(pick(w, time.Second, 3*time.Second, 11*time.Second))
		}
		voters := w.voters()
		if !w.calm && round < 4 && w.chance(20) {
			w.precommit(b, round, voters[:1+w.rng.IntN(len(voters))])
			w.logf("height %d, round %d fails", h, round)
			precommitted = b
			continue
		}
		w.precommit(b, round, voters)
		if w.slow >= 0 && w.active(w.slow) {
			w.pass(w.upTo(10 * time.Millisecond))
			w.precommit(b, round, []int{w.slow})
			w.count(slowVote, true)
		}
		w.pause()
		w.decide(b)
		return
	}
}

// pause is the time between two steps of consensus, when anything can happen.
func (w *world) pause() {
	w.pass(w.upTo(8 * time.Millisecond))
	w.reportLate(30)
	w.mayCrash()
}

// dishonest returns the dishonest validators of a height.
func (w *world) dishonest(height int64) []int {
	return w.nodes(func(i int) bool { return w.faulty[i] && w.check.Powers(height)[i] > 0 })
}

// voters returns correct validators that make a quorum with the dishonest ones.
// If too many are down, the chain stands still until they are back.
func (w *world) voters() []int {
	h, prompt := w.net.Height(), func(i int) bool { return w.active(i) && i != w.slow }
	if !w.thirds(2, h, append(w.nodes(prompt), w.dishonest(h)...)) {
		w.heal()
	}
	voters := w.nodes(prompt)
	if w.chance(25) && w.thirds(2, h, append(w.dishonest(h), voters[1:]...)) {
		return voters[1:]
	}
	return voters
}

// proposer favours the dishonest in the storm, and goes by turns in the calm.
func (w *world) proposer() int {
	if liars := w.dishonest(w.net.Height()); !w.calm && len(liars) > 0 && w.chance(45) {
		return liars[0]
	} else if !w.calm {
		return w.voters()[0]
	}
	for {
		if w.turn = (w.turn + 1) % len(w.net.Nodes); w.member(w.turn) {
			return w.turn
		}
	}
}

// proposal returns a new block that correct validators accept, or nil.
func (w *world) proposal(round int32) *abcitest.Block {
	proposer := w.proposer()
	w.logf("height %d, round %d: node %d proposes", w.net.Height(), round, proposer)
	if w.reportLate(60); w.correct(proposer) {
		w.deliverLate(proposer)
		return w.propose(proposer, w.someQuorum(w.lastVotes()))
	}
	b, cheat := w.plot(proposer)
	if cheat == "" {
		return b
	}
	if judge := w.voters()[0]; w.net.Nodes[judge].Process(b) {
		// The run goes on, to show which guarantee this costs.
		w.check.Fail(validity, "node %d accepted block %d despite %q", judge, b.Height, cheat)
		return b
	}
	w.logf("the proposal is rejected")
	return nil
}

// propose returns a correct validator's block.
func (w *world) propose(i int, votes poll) *abcitest.Block {
	app := w.net.Nodes[i].App.(*observed)
	app.proposalTime = w.blockTime(votes)
	b := w.net.Nodes[i].Propose(w.lastCommit(votes))
	b.Time = app.proposalTime
	return b
}

func (w *world) precommit(b *abcitest.Block, round int32, voters []int) {
	hash := b.Hash()
	for _, i := range voters {
		node := w.net.Nodes[i]
		// A validator that is locked on a block does not process it again.
		if w.chance(80) && !node.Process(b) {
			panic(halt(node.String() + " rejected a block that keeps the rules"))
		}
		at := w.tick()
		vote := node.Extend(b, round)
		w.check.Voted(i, hash, b.Height, round, vote.VoteExtension, at)
		w.polls[b.Height][round][i], w.voteTimes[cast{b.Height, round, i}] = vote, w.voteTime(i, b.Time)
		w.logReport(i, vote.VoteExtension)
		if !w.net.Nodes[voters[0]].Verify(b, vote) {
			w.check.Fail(validity, "node %d rejected the report of node %d on block %d", voters[0], i, b.Height)
		}
		w.pass(w.upTo(500 * time.Microsecond))
	}
	if !w.calm && w.chance(6) {
		w.play(crashAfterVote, voters[0])
		w.kill(voters[0])
		w.repair(voters[0])
	}
}

func (w *world) logReport(node int, extension []byte) {
	if w.transcript == nil {
		return
	}
	r, err := fairmempool.DecodeReport(extension, len(w.commands))
	if err != nil {
		w.logf("node %d: reports %d bytes of junk", node, len(extension))
		return
	}
	for i := range r.Arrivals {
		r.Arrivals[i] -= w.net.Genesis.Doc.GenesisTime.UnixMicro()
	}
	w.logf("node %d: reports stamps %v, held %v, through %d", node, r.Arrivals, r.Held, r.Through-w.check.Genesis.UnixMicro())
	if len(r.Named) > 0 {
		w.logf("  they are behind %v", r.Behind)
	}
	for _, n := range r.Named {
		at := slices.IndexFunc(w.commands, func(c *command) bool { return c.ordered.ID == n.ID })
		w.logf("  names #%d at %d, behind %d", at, n.Stamp-w.check.Genesis.UnixMicro(), n.Behind)
	}
}

// lastVotes returns the precommits that decided the last block. The dishonest
// sign theirs only now, and so may tell each proposer something else.
func (w *world) lastVotes() poll {
	h, votes := w.net.Height()-1, poll{}
	if h == 0 {
		return votes
	}
	for i, vote := range w.polls[h][w.lastRound()] {
		if i != w.slow {
			votes[i] = vote
		}
	}
	if liars := w.dishonest(h); len(liars) > 0 {
		report := w.lie(liars[0], w.check.Protocol(h))
		for _, i := range liars {
			votes[i] = w.net.Nodes[i].Sign(h, w.lastRound(), report)
		}
	}
	return votes
}

func (w *world) lastRound() int32 { return int32(max(len(w.polls[w.net.Height()-1])-1, 0)) }

// signers returns those who cast the votes, the dishonest first.
func (w *world) signers(votes poll) []int {
	voted := func(i int) bool { _, ok := votes[i]; return ok }
	return append(w.nodes(func(i int) bool { return voted(i) && w.faulty[i] }), w.nodes(func(i int) bool { return voted(i) && w.correct(i) })...)
}

// fewest returns the shortest prefix that holds over n thirds of the last height.
func (w *world) fewest(n int64, nodes []int) []int {
	for end := range nodes {
		if w.thirds(n, w.net.Height()-1, nodes[:end]) {
			return nodes[:end]
		}
	}
	return nodes
}

// someQuorum returns the votes that reach a correct proposer in time.
func (w *world) someQuorum(votes poll) poll {
	signers := w.signers(votes)
	if w.chance(25) {
		slices.Reverse(signers) // the dishonest stay silent if they can
	}
	if w.chance(70) {
		for _, late := range signers[len(w.fewest(2, signers)):] {
			delete(votes, late)
			w.count(silence, w.faulty[late])
		}
	}
	return votes
}

func (w *world) lastCommit(votes poll) abcitypes.ExtendedCommitInfo {
	if w.net.Height() == 1 {
		return abcitypes.ExtendedCommitInfo{}
	}
	var all []abcitypes.ExtendedVoteInfo
	for _, vote := range votes {
		all = append(all, vote)
	}
	return w.net.Commit(w.net.Height()-1, w.lastRound(), all...)
}

func (w *world) decide(b *abcitest.Block) {
	if len(w.nodes(w.active)) == 0 {
		w.heal()
	}
	up := w.nodes(w.active)
	witness := w.net.Nodes[up[0]]
	w.reveal(b, witness.Finalize(b))
	lag := 3
	if w.awaited != nil && w.awaited.Executed == b.Height {
		lag = 40
	}
	for place, i := range up[1:] {
		switch {
		case w.calm:
		case place == 0 && w.chance(5):
			w.tear(i, b)
		case w.chance(lag):
			w.play(lateCommit, i)
			w.net.Nodes[i].Lagging = true
		}
	}
	// The votes stay in w.polls, since each proposer gets its own choice of them.
	w.net.Decide(b, abcitypes.ExtendedCommitInfo{})
	for _, c := range w.where(func(c *command) bool { return c.Executed == b.Height && c.Outcome == "reserved" }) {
		w.check.Deadline(c.Command, witness.Fact(authz.ReservationKey(c.signed.ID)).GetReservation().GetDeadlineMs())
	}
	w.policies[0].checkTotals(witness, b.Height)
}

// reveal shows the checker a decided block, before any node commits it.
func (w *world) reveal(b *abcitest.Block, res *abcitypes.ResponseFinalizeBlock) {
	seen := checker.Block{
		TimeMs: b.Time.UnixMilli(), Proposer: w.byAddr[string(b.Proposer)], LastRound: b.LastCommit.Round,
		Txs: b.Txs, Nodes: w.byAddr, Powers: maps.Clone(w.check.Powers(b.Height + 1)),
	}
	w.logf("block %d commits, dated %v, with app hash %.4X", b.Height, b.Time.Sub(w.check.Genesis), res.AppHash)
	for i := 1; i < len(b.Txs); i++ {
		attributes := res.TxResults[i].Events[0].Attributes
		outcome := attributes[slices.IndexFunc(attributes, func(a abcitypes.EventAttribute) bool { return a.Key == "outcome" })].Value
		seen.Outcomes = append(seen.Outcomes, outcome)
		w.logf("  %v: %s", w.byTx[string(b.Txs[i])], outcome)
	}
	for _, u := range res.ValidatorUpdates {
		i := w.byAddr[string(ed25519.PubKey(u.PubKey.GetEd25519()).Address())]
		if seen.Powers[i] = u.Power; u.Power == 0 {
			delete(seen.Powers, i)
		}
	}
	w.check.Decided(seen)
	w.count(validatorJoins, len(seen.Powers) > len(w.check.Powers(b.Height+1)))
	w.count(validatorLeaves, len(seen.Powers) < len(w.check.Powers(b.Height+1)))
	w.count(upgraded, w.check.Protocol(b.Height+1) > w.check.Protocol(b.Height))
	var waiting []int
	for _, c := range w.check.Waiting {
		waiting = append(waiting, c.ID())
	}
	w.logf("  waiting: %v", waiting)
}
