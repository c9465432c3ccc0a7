// This file chooses the timeouts that ticker.go sets. It relies on CometBFT for
// nothing but a quorum being free to give up a round.

package engine

import (
	"cmp"
	"slices"
	"sync"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/quorum"
)

const (
	// forever leaves a timeout as the settings have it.
	forever = 1000 * time.Hour
	// A proposer in good standing gets at least ample, for a burst of work. slack is
	// added to the other timeouts, for the scheduler.
	ample, slack = 250 * time.Millisecond, 10 * time.Millisecond
	// A turn that fails or is slow adds two strikes, and a prompt one takes one away.
	// With struckOut the proposer gets little time.
	struckOut, mostStrikes = 3, 6
	// A validator whose vote has missed absentAfter commits in a row is not waited
	// for, but at every retryEvery-th height.
	absentAfter, retryEvery = 4, 16
	// patientEvery is how many times its length, for each validator, lies between two
	// patient turns of one proposer. So all faulty ones together waste under a
	// fifteenth of the time with each length.
	patientEvery = 5
)

// A pacer fits the timeouts to the delays that this node sees. The settings are
// their upper limits, and each further round of a height doubles them.
type pacer struct {
	// fixed leaves the timeouts alone. The delays still serve for patience.
	fixed bool
	// longest is consensus.timeout_propose.
	longest time.Duration
	// waitsForVotes says that the operator wants timeout_commit as a pause.
	waitsForVotes bool
	now           func() time.Time

	mu    sync.Mutex
	peers map[string]*record
	// arrival and step are the delays that a quorum's turns stay within.
	arrival, step time.Duration
	turn          turn
	blockTime     time.Time
	committed     bool
	votesUntil    time.Time
	// voted is the last height whose block this node voted for, and behind says that
	// two have been committed since.
	voted       int64
	behind      bool
	committedAt time.Time
}

// A record is what one validator's turns and votes have shown.
type record struct {
	// arrival is the time from the start of its turn to its proposal, and step that
	// from there to a quorum of prevotes. Both jump up and sink slowly.
	arrival, step time.Duration
	strikes       int
	// absences counts the latest commits in a row that lacked its vote.
	absences int
	// windows are those of block time in which it last had a patient turn.
	windows [2]int64
}

// A turn is the round under way.
type turn struct {
	height         int64
	proposer       *record
	began, checked time.Time
	allowed        time.Duration
	arrived        bool
}

func newPacer(settings *config.Settings) *pacer {
	s := settings.Consensus
	return &pacer{
		fixed: settings.App.FixedTimeouts, longest: s.TimeoutPropose, waitsForVotes: !s.SkipTimeoutCommit, now: time.Now, peers: map[string]*record{}, arrival: forever, step: forever,
	}
}

func observe(estimate *time.Duration, sample time.Duration) {
	if *estimate == forever {
		*estimate = sample
	}
	*estimate = max(sample, *estimate-(*estimate-sample)/4)
}

// propose starts a turn, and returns how long its proposer has. unheard are the
// validators whose votes the last commit lacks.
func (p *pacer) propose(height int64, round int32, set *cmttypes.ValidatorSet, unheard []string) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := p.turn; last.height == height {
		last.proposer.strikes = min(last.proposer.strikes+2, mostStrikes)
		// If a third of the turns are missed, the network has slowed, and this shows it.
		if !last.arrived {
			observe(&last.proposer.arrival, min(2*last.allowed, p.longest))
		}
	}
	p.follow(set, unheard, p.turn.height != height)
	r := p.peers[string(set.GetProposer().Address)]
	allowed := p.ample()
	switch {
	case r.strikes >= struckOut && r.absences >= absentAfter:
		allowed = slack / 10
	case r.strikes >= struckOut:
		allowed = p.short()
	}
	allowed = doubled(allowed, round)
	// A validator that is correct and slow must get turns, or what only it holds would
	// never be published. A quorum must be patient in the same turn, so these go by
	// the time of the last block, which all agree on.
	for i, length := range []time.Duration{p.longest / 10, p.longest} {
		if window := p.blockTime.UnixNano() / max(int64(length)*patientEvery*int64(set.Size()), 1); window != r.windows[i] {
			r.windows[i], allowed = window, max(allowed, length)
		}
	}
	p.turn = turn{height: height, proposer: r, began: p.now(), allowed: allowed}
	return allowed
}

// follow keeps a record for each validator, and finds the delays anew. Validators
// with under a third of the power cannot raise those above a correct one's.
func (p *pacer) follow(set *cmttypes.ValidatorSet, unheard []string, newHeight bool) {
	peers := make(map[string]*record, set.Size())
	for _, v := range set.Validators {
		r := cmp.Or(p.peers[string(v.Address)], &record{arrival: forever, step: forever})
		if peers[string(v.Address)] = r; !slices.Contains(unheard, string(v.Address)) {
			r.absences = 0
		} else if newHeight {
			r.absences++
		}
	}
	p.peers = peers
	within := func(delay func(*record) time.Duration) time.Duration {
		of := func(v *cmttypes.Validator) time.Duration { return delay(peers[string(v.Address)]) }
		var power int64
		for _, v := range slices.SortedFunc(slices.Values(set.Validators), func(a, b *cmttypes.Validator) int { return cmp.Compare(of(a), of(b)) }) {
			if power += v.VotingPower; quorum.Of(power, set.TotalVotingPower()) {
				return of(v)
			}
		}
		return forever
	}
	p.arrival, p.step = within(func(r *record) time.Duration { return r.arrival }), within(func(r *record) time.Duration { return r.step })
}

func (p *pacer) short() time.Duration { return 2*min(p.arrival+p.step, p.longest) + 2*slack }
func (p *pacer) ample() time.Duration { return max(2*p.short(), ample) }

func doubled(d time.Duration, round int32) time.Duration {
	for ; round > 0 && d < forever; round-- {
		d *= 2
	}
	return d
}

// proposed is told when a proposal has come, and when it had been checked.
func (p *pacer) proposed(height int64, came time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := &p.turn
	if t.height != height || t.arrived {
		return
	}
	took := came.Sub(t.began)
	if t.arrived, t.checked = true, p.now(); took > p.short() {
		t.proposer.strikes = min(t.proposer.strikes+2, mostStrikes)
	} else {
		t.proposer.strikes = max(t.proposer.strikes-1, 0)
	}
	observe(&t.proposer.arrival, took)
}

// prevoted is told when a quorum has prevoted for a block.
func (p *pacer) prevoted(height int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.voted = height
	if t := p.turn; t.height == height && t.arrived {
		observe(&t.proposer.step, p.now().Sub(t.checked))
	}
}

// commit is told of each block that is committed.
func (p *pacer) commit(height int64, blockTime time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.blockTime, p.committed = blockTime, p.turn.height > 0
	p.behind, p.committedAt = p.committed && p.voted < height-1, p.now()
}

// holdBack is how long a node that is behind should wait for the next commit before
// it starts a round. A slow one that proposed at heights long decided would never
// catch up, and so miss its patient turns.
func (p *pacer) holdBack() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.behind {
		return 0
	}
	return max(min(p.ample()/2, p.longest/10)-p.now().Sub(p.committedAt), 0)
}

func (p *pacer) takeCommit() (committed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	committed, p.committed, p.votesUntil = p.committed, false, time.Time{}
	return committed
}

// votes is how long to wait for the rest, once a quorum has voted and not agreed.
func (p *pacer) votes(round int32) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.turn.proposer; r != nil && r.strikes >= struckOut {
		return doubled(p.short(), round)
	}
	return doubled(p.ample()/2, round)
}

// lastVotes is how long to wait, after a commit, for the votes that it lacks.
func (p *pacer) lastVotes(height int64, unheard []string) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waitsForVotes {
		return forever
	}
	wait := min(p.step, p.longest) + slack
	expected := func(address string) bool { return p.peers[address] == nil || p.peers[address].absences < absentAfter }
	if height%retryEvery != 0 && !slices.ContainsFunc(unheard, expected) {
		wait = 0
	}
	p.votesUntil = p.now().Add(wait)
	return wait
}

func (p *pacer) lastVotesLeft() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.votesUntil.IsZero() {
		return forever
	}
	return max(p.votesUntil.Sub(p.now()), 0)
}

// patience is how long this node, as proposer, waits for late reports. They take a
// step, after a sync. It stays below what the others allow any proposer.
func (p *pacer) patience() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.step == forever {
		return min(ample/2, p.longest/10)
	}
	return min(2*p.step+slack, p.longest/10)
}
