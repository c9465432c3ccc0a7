package fairmempool

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmttypes "github.com/cometbft/cometbft/types"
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
	// MaxNamed is how many commands this validator's own reports name at most. It
	// plays no part in consensus.
	MaxNamed int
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
	// Late says that it was made after the last block, and not with a vote for it.
	Late bool
}

// A Step is what a valid block does.
type Step struct {
	// Block is the block's hash.
	Block []byte
	// Votes are the block's reports on the line before it, followed by the direct
	// commands. Ordering is what Order made of them, before the per-block limit.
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

	// These are for the report on it.
	version  Version
	maxNamed int
}

func (r Rules) newStep() *Step { return &Step{version: r.Version, maxNamed: r.MaxNamed} }

// Idle returns the step of a block that does nothing.
func (r Rules) Idle() *Step {
	step := r.newStep()
	step.Line = r.Line
	return step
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
		step := r.Idle()
		step.Block = b.Hash
		return step, nil
	}
	envelope, err := r.decodeEnvelope(b.Txs[0], len(b.LastCommit.Votes))
	if err != nil {
		return nil, &Violation{"envelope", err}
	}
	txs := b.Txs[1:]
	if len(txs) > r.Limits.MaxExecute {
		return nil, &Violation{"order", fmt.Errorf("%d commands execute, and %d is the most", len(txs), r.Limits.MaxExecute)}
	}
	ids := make([]string, len(txs))
	for i, tx := range txs {
		id := sha256.Sum256(tx)
		ids[i] = string(id[:])
	}
	t, err := r.pollOf(b, envelope.Reports, ids)
	if err != nil {
		return nil, err
	}
	direct, err := r.directOf(t, txs, ids)
	if err != nil {
		return nil, &Violation{"order", err}
	}
	step := r.execute(t, b.Height, direct)
	step.Block = b.Hash
	// Each direct command is among txs, so none is left in the line after this.
	if err := sameCommands(step.Execute, txs); err != nil {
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
	_, err := r.decode(r.Version, extension, len(r.Line)+r.Limits.Share)
	return err
}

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
	for _, w := range slices.Concat(r.Line, step.Execute) {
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
