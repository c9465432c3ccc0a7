// CometBFT's timeouts are fixed, so a dead proposer costs seconds on each of its
// turns. They are local, and no value of them is unsafe. This file relies on every
// timeout going through the ticker, from a goroutine that holds the round's state,
// and after the proposer of the round is set.

package engine

import (
	"time"

	"github.com/cometbft/cometbft/consensus"
	cstypes "github.com/cometbft/cometbft/consensus/types"
	"github.com/cometbft/cometbft/libs/log"
	cmttypes "github.com/cometbft/cometbft/types"
)

// timeout is CometBFT's timeoutInfo, which it does not export.
type timeout = struct {
	Duration time.Duration         `json:"duration"`
	Height   int64                 `json:"height"`
	Round    int32                 `json:"round"`
	Step     cstypes.RoundStepType `json:"step"`
}

type ticker[T ~timeout] interface {
	Start() error
	Stop() error
	Chan() <-chan T
	ScheduleTimeout(T)
	SetLogger(log.Logger)
}

// A pacedTicker is CometBFT's, with the timeouts that a pacer chooses.
type pacedTicker[T ~timeout] struct {
	ticker[T]
	pacer *pacer
	state *cstypes.RoundState
}

func pace[T ~timeout](inner ticker[T], p *pacer, state *cstypes.RoundState) pacedTicker[T] {
	return pacedTicker[T]{inner, p, state}
}

func (e *Engine) paceConsensus() {
	paced := pace(consensus.NewTimeoutTicker(), e.opts.Courier.pacer, &e.consensus.RoundState)
	paced.SetLogger(e.Logger.With("module", "consensus"))
	e.consensus.SetTimeoutTicker(paced)
}

func (t pacedTicker[T]) ScheduleTimeout(scheduled T) {
	out := timeout(scheduled)
	if chosen := t.choose(out); !t.pacer.fixed {
		if out.Duration = min(out.Duration, chosen); out.Step <= cstypes.RoundStepNewRound {
			out.Duration = max(out.Duration, t.pacer.holdBack())
		}
	}
	t.ticker.ScheduleTimeout(T(out))
}

func (t pacedTicker[T]) choose(out timeout) time.Duration {
	s, p := t.state, t.pacer
	switch out.Step {
	case cstypes.RoundStepNewHeight:
		// At a start this is called without the state's lock, and after no commit.
		if p.takeCommit() {
			return p.lastVotes(out.Height, unheard(s.LastValidators, s.LastCommit))
		}
	case cstypes.RoundStepNewRound:
		// Commands that come during the wait for the last votes restart that wait.
		if s.Step == cstypes.RoundStepNewHeight {
			return p.lastVotesLeft()
		}
	case cstypes.RoundStepPropose:
		return p.propose(out.Height, out.Round, s.Validators, unheard(s.LastValidators, s.LastCommit))
	case cstypes.RoundStepPrevoteWait:
		return p.votes(out.Round)
	case cstypes.RoundStepPrecommitWait:
		// No later vote can commit a block in a round that a quorum has given up.
		if id, ok := s.Votes.Precommits(out.Round).TwoThirdsMajority(); ok && id.IsZero() {
			return 0
		}
		return p.votes(out.Round)
	}
	return out.Duration
}

// unheard returns the addresses of the validators whose precommit is not in.
func unheard(set *cmttypes.ValidatorSet, votes *cmttypes.VoteSet) (addresses []string) {
	if votes == nil || set == nil || set.Size() != votes.Size() {
		return nil
	}
	for i, v := range set.Validators {
		if votes.GetByIndex(int32(i)) == nil {
			addresses = append(addresses, string(v.Address))
		}
	}
	return addresses
}
