package fairmempool

import (
	"bytes"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// Chain is the application's committed state.
type Chain interface {
	// Publishable returns tx as a command, unless it is invalid or has already
	// executed. Once it accepts a command it must do so until that executes.
	Publishable(tx []byte) (*Command, error)
	// ValidatorKey returns the key behind a validator's address, or nil.
	ValidatorKey(address []byte) crypto.PubKey
	// PublisherKey returns the Ed25519 key that signs what a validator
	// publishes, or nil. It may be the validator key itself.
	PublisherKey(address []byte) crypto.PubKey
}

// Rules decide which blocks are valid on top of one committed state.
type Rules struct {
	ChainID string
	Limits  Limits
	Chain   Chain
	Line    Line
	// Version is that of the next block. LastVersion is that of the block before,
	// under which the reports that it carries were signed.
	Version, LastVersion Version
	// Tick has Propose carry reports even if nothing waits, for their times.
	Tick bool
}

// A Block holds the fields that ProcessProposal, ExtendVote and FinalizeBlock
// have in common.
type Block struct {
	Height     int64
	Hash       []byte
	Proposer   []byte
	LastCommit abci.CommitInfo
	Txs        [][]byte
}

// A Vote is a report with the address of the validator that signed it.
type Vote struct {
	Validator []byte
	Report
}

// A Step is what a valid block does.
type Step struct {
	// Block is the block's hash.
	Block []byte
	// Votes are the block's reports on the line before it, and Ordering is
	// what Order made of them, before the per-block limit.
	Votes    []Vote
	Ordering Ordering
	// Execute matches the block's transactions from index 1.
	Execute []Waiting
	// Published is the end of Line, the waiting list after the block.
	Published []Waiting
	Line      Line

	// The rest are microseconds since the Unix epoch, and are zero or nil in a
	// block without reports. Times has the agreed time of each command of Execute:
	// the median of its stamps. Through is the median of the reports' Through.
	Times   []int64
	Through int64
	// Horizons has a time for each command of Execute, and one for the end of the
	// block. A deadline up to it may be treated as passed there: every other Timed
	// command that all correct validators stamped before that deadline has executed.
	Horizons []int64

	version Version
}

// A Violation is the reason that a block is invalid.
type Violation struct {
	// Rule is "envelope", "report", "quorum", "order", "publisher", "publish" or
	// "share".
	Rule string
	Err  error
}

func (v *Violation) Error() string { return v.Rule + ": " + v.Err.Error() }
func (v *Violation) Unwrap() error { return v.Err }

// Check validates a block. It depends on the block and on committed state
// alone. Every error is a *Violation.
func (r Rules) Check(b Block) (*Step, error) {
	if len(b.Txs) == 0 {
		return &Step{Block: b.Hash, Line: r.Line, version: r.Version}, nil
	}
	envelope, err := r.decodeEnvelope(b.Txs[0], len(b.LastCommit.Votes))
	if err != nil {
		return nil, &Violation{"envelope", err}
	}
	step, err := r.execute(b.Height, b.LastCommit, envelope.Reports)
	if err != nil {
		return nil, err
	}
	step.Block = b.Hash
	if err := sameCommands(step.Execute, b.Txs[1:]); err != nil {
		return nil, &Violation{"order", err}
	}
	if err := r.publish(step, b, envelope.Published); err != nil {
		return nil, err
	}
	if err := r.checkPublisher(b, step.Published, envelope.Signature); err != nil {
		return nil, &Violation{"publisher", err}
	}
	return step, nil
}

// CheckExtension is the whole of VerifyVoteExtension. The block under vote may
// be unknown, so it can check only size and syntax.
func (r Rules) CheckExtension(extension []byte) error {
	_, err := r.Version.DecodeReport(extension, len(r.Line)+r.Limits.Share)
	return err
}

// execute verifies the reports and takes what they let execute out of the
// line. The proposer and the verifier share it.
func (r Rules) execute(height int64, commit abci.CommitInfo, reports []*pb.SignedReport) (*Step, error) {
	var total, signed int64
	unheard := make(map[string]int64, len(commit.Votes))
	for _, v := range commit.Votes {
		total += v.Validator.Power
		if v.BlockIdFlag == cmtproto.BlockIDFlagCommit {
			unheard[string(v.Validator.Address)] = v.Validator.Power
		}
	}
	step := &Step{version: r.Version}
	var counted []Report
	for i, s := range reports {
		power, ok := unheard[string(s.Validator)]
		if !ok {
			return nil, &Violation{"report", fmt.Errorf("the signer of report %d is repeated, or did not commit the last block", i)}
		}
		delete(unheard, string(s.Validator))
		if !r.signed(s, height-1, commit.Round) {
			return nil, &Violation{"report", fmt.Errorf("%X did not sign its report for height %d, round %d", s.Validator, height-1, commit.Round)}
		}
		// A signed report that does not decode abstains. Refusing it would let
		// its signer veto correct proposals.
		report, _ := r.LastVersion.DecodeReport(s.Report, len(r.Line))
		report.Power = power
		signed += power
		counted = append(counted, report)
		step.Votes = append(step.Votes, Vote{s.Validator, report})
	}
	if len(reports) > 0 && !quorum(signed, total) {
		return nil, &Violation{"quorum", fmt.Errorf("the reports hold %d of %d voting power, not above two thirds", signed, total)}
	}
	voters := votingReports(total, len(r.Line), counted)
	var times []int64
	step.Ordering, times = order(r.Line.Commands(), voters)
	step.Execute, step.Line = r.Line.split(step.Ordering.Execute, r.Limits.MaxExecute)
	step.keepTime(r.Line, times, voters)
	return step, nil
}

// signed checks a report's signature. That covers no block id, so only the
// round tells which block, and thus which line, the report is about.
func (r Rules) signed(s *pb.SignedReport, height int64, round int32) bool {
	key := r.Chain.ValidatorKey(s.Validator)
	message := cmttypes.VoteExtensionSignBytes(r.ChainID, &cmtproto.Vote{Height: height, Round: round, Extension: s.Report})
	return key != nil && key.VerifySignature(message, s.Signature)
}

// quorum cannot overflow: CometBFT keeps total power under 2^60.
func quorum(power, total int64) bool { return 3*power > 2*total }

func sameCommands(want []Waiting, txs [][]byte) error {
	for i := range min(len(want), len(txs)) {
		if !bytes.Equal(want[i].Tx, txs[i]) {
			return fmt.Errorf("transaction %d is %X, where the reports put %X", i+1, cmttypes.Tx(txs[i]).Hash(), want[i].ID)
		}
	}
	if len(want) != len(txs) {
		return fmt.Errorf("%d commands execute, where the reports let %d", len(txs), len(want))
	}
	return nil
}

// publish appends the block's new commands to the step's line.
func (r Rules) publish(step *Step, b Block, txs [][]byte) error {
	if len(txs) == 0 {
		return nil
	}
	known := make(map[string]bool, len(r.Line)+len(txs))
	for _, w := range r.Line {
		known[w.ID] = true
	}
	publisher, before := string(b.Proposer), len(step.Line)
	share := step.Line.shareOf(publisher, r.Limits)
	step.Line = append(make(Line, 0, before+len(txs)), step.Line...)
	for i, tx := range txs {
		c, err := r.Chain.Publishable(tx)
		if err == nil && known[c.ID] {
			err = errors.New("already published")
		}
		if err != nil {
			return &Violation{"publish", fmt.Errorf("command %d: %w", i, err)}
		}
		if err := share.take(c); err != nil {
			return &Violation{"share", fmt.Errorf("command %d: %w", i, err)}
		}
		known[c.ID] = true
		step.Line = append(step.Line, Waiting{c, publisher, b.Height, i})
	}
	step.Published = step.Line[before:]
	return nil
}
