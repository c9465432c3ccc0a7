package fairmempool

import (
	"errors"
	"fmt"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/attest/quorum"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A poll is the verified reports for one block. The proposer and the verifier
// share it.
type poll struct {
	// total is the power of the last height's validators.
	total   int64
	waiting map[string]bool
	ballots []*ballot
}

type ballot struct {
	Vote
	signed   *pb.SignedReport
	abstains bool
	// at is where each named command stands.
	at map[string]int
}

func (r Rules) newPoll(commit abci.CommitInfo) *poll {
	t := &poll{waiting: idsOf(r.Line.Commands())}
	for _, v := range commit.Votes {
		t.total += v.Validator.Power
	}
	return t
}

// with returns the poll of other ballots.
func (t poll) with(ballots []*ballot) *poll {
	t.ballots = ballots
	return &t
}

func powerOf(ballots []*ballot) (power int64) {
	for _, b := range ballots {
		power += b.Power
	}
	return power
}

// voters returns the ballots that do not abstain.
func (t *poll) voters() []*ballot {
	return slices.DeleteFunc(slices.Clone(t.ballots), func(b *ballot) bool { return b.abstains })
}

// names reports whether a command may be direct: every report that does not
// abstain names it, and those are a quorum.
func (t *poll) names(id string) bool {
	var power int64
	for _, b := range t.ballots {
		if _, named := b.at[id]; named {
			power += b.Power
		} else if !b.abstains {
			return false
		}
	}
	return quorum.Of(power, t.total)
}

// read verifies a report, whose signed bytes are whole. One that does not decode
// abstains: refusing it would let its signer veto correct proposals.
func (r Rules) read(t *poll, s *pb.SignedReport, whole []byte, height int64, round int32, voter abci.VoteInfo) (*ballot, error) {
	version := r.LastVersion
	switch {
	case s.Late && !r.signedLate(s.Validator, whole, s.Signature, height):
		return nil, fmt.Errorf("%X did not sign its late report for height %d", s.Validator, height)
	case s.Late:
		version = r.Version
	case voter.BlockIdFlag != cmtproto.BlockIDFlagCommit:
		return nil, fmt.Errorf("%X did not commit the last block", s.Validator)
	case !r.signed(&pb.SignedReport{Validator: s.Validator, Report: whole, Signature: s.Signature}, height-1, round):
		return nil, fmt.Errorf("%X did not sign its report for height %d, round %d", s.Validator, height-1, round)
	}
	report, err := r.decode(version, whole, len(r.Line))
	b := &ballot{Vote: Vote{Validator: s.Validator, Report: report, Late: s.Late}, signed: s}
	at, fits := report.index(len(r.Line), t.waiting)
	if b.at, b.abstains = at, err != nil || !fits; b.abstains {
		b.Report, b.at = Report{}, nil
	}
	b.Power = voter.Validator.Power
	return b, nil
}

// decode is DecodeReport within the chain's limits.
func (r Rules) decode(v Version, encoded []byte, waiting int) (Report, error) {
	if len(encoded) > max(MaxReportSize(waiting), r.Limits.MaxReport) {
		return Report{}, fmt.Errorf("report of %d bytes is too long for %d commands", len(encoded), waiting)
	}
	report, err := v.DecodeReport(encoded, waiting)
	if len(report.Named) > r.Limits.Share {
		return Report{}, fmt.Errorf("report names %d commands, more than a share", len(report.Named))
	}
	return report, err
}

// signed checks a vote extension's signature. That covers no block id, so only
// the round tells which block, and thus which line, the report is about.
func (r Rules) signed(s *pb.SignedReport, height int64, round int32) bool {
	key := r.Chain.ValidatorKey(s.Validator)
	message := cmttypes.VoteExtensionSignBytes(r.ChainID, &cmtproto.Vote{Height: height, Round: round, Extension: s.Report})
	return key != nil && key.VerifySignature(message, s.Signature)
}

// pollOf verifies the reports that a block carries. ids are those of its commands.
func (r Rules) pollOf(b Block, reports []*pb.SignedReport, ids []string) (*poll, error) {
	t, unheard := r.newPoll(b.LastCommit), make(map[string]abci.VoteInfo, len(b.LastCommit.Votes))
	for _, v := range b.LastCommit.Votes {
		unheard[string(v.Validator.Address)] = v
	}
	for i, s := range reports {
		voter, ok := unheard[string(s.Validator)]
		if !ok {
			return nil, &Violation{"report", fmt.Errorf("the signer of report %d is repeated, or did not commit the last block", i)}
		}
		delete(unheard, string(s.Validator))
		if (s.Late || len(s.Positions) > 0) && r.Version < Version2 || len(s.Positions) > 0 && len(s.Report) > r.Limits.MaxReport {
			return nil, &Violation{"report", errors.New("a report is of a later version, or is too long to have positions")}
		}
		whole, err := Expand(s, ids, r.Limits.Share)
		if err != nil {
			return nil, &Violation{"report", err}
		}
		ballot, err := r.read(t, s, whole, b.Height, b.LastCommit.Round, voter)
		if err != nil {
			return nil, &Violation{"report", err}
		}
		t.ballots = append(t.ballots, ballot)
	}
	if signed := powerOf(t.ballots); len(reports) > 0 && !quorum.Of(signed, t.total) {
		return nil, &Violation{"quorum", fmt.Errorf("the reports hold %d of %d voting power, not above two thirds", signed, t.total)}
	}
	return t, nil
}

// execute returns what a poll lets execute of the waiting and the direct commands
// together. Step.Line keeps any direct command that does not.
func (r Rules) execute(t *poll, height int64, direct []*Command) *Step {
	step, line := r.newStep(), slices.Grow(slices.Clip(r.Line), len(direct))
	for _, c := range direct {
		line = append(line, Waiting{Command: c, Height: height})
	}
	var voters []Report
	for _, b := range t.ballots {
		vote := b.Vote
		if vote.Named, vote.Behind = nil, nil; !b.abstains && len(direct) > 0 {
			vote.Report, _ = b.on(direct, b.at) // the caller has seen that it names them
		}
		// On an empty line, an abstention would have the right length to count.
		if step.Votes = append(step.Votes, vote); !b.abstains {
			voters = append(voters, vote.Report)
		}
	}
	if !quorum.Of(powerOf(t.ballots), t.total) {
		voters = nil
	}
	var times []int64
	step.Ordering, times = order(line.Commands(), voters)
	step.Execute, step.Line = line.split(step.Ordering.Execute, r.Limits.MaxExecute)
	step.keepTime(line, times, voters)
	return step
}
