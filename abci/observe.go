package abci

import (
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Observer is told what the application does, and has no say in it. It must
// be quick and safe for concurrent use, and must change nothing it is shown.
type Observer interface {
	// Opened gives the state that the application starts from.
	Opened(State)
	// Refused is a command that CheckTx did not admit.
	Refused(authz.Outcome)
	// Rejected is a proposal that breaks a rule. It may be the same block again.
	Rejected(block []byte, violation error)
	// Committed comes once for each block, when it is durable.
	Committed(State, Decision)
}

// State is the application's committed state, in brief.
type State struct {
	Height     int64
	Time       time.Time
	Waiting    int
	Validators []*pb.Validator
	// Charter has the protocol of the next block.
	Charter *pb.Charter
}

// A Decision is what a committed block did.
type Decision struct {
	Step *fairmempool.Step
	// LastCommit lists the validators whose reports the block could carry.
	LastCommit abci.CommitInfo
	// Results are those of the block's transactions, the envelope first.
	Results []*abci.ExecTxResult
}

// state leaves a fault of the store for the next block to find.
func (a *App) state() State {
	head := a.ledger.Store().Head()
	return State{
		Height: head.Height, Time: time.UnixMilli(head.TimeMs), Waiting: len(a.line),
		Validators: authz.CurrentGovernance(a.ledger.Store().View()).GetValidators(), Charter: a.ledger.Charter(),
	}
}

func (a *App) observeOpen() {
	if a.opts.Observer != nil {
		a.opts.Observer.Opened(a.state())
	}
}

func (a *App) observeCheck(res *abci.ResponseCheckTx) *abci.ResponseCheckTx {
	if a.opts.Observer != nil && res.Code != 0 {
		a.opts.Observer.Refused(authz.Outcome(res.Code))
	}
	return res
}

func (a *App) observeRejection(block []byte, violation error) {
	if a.opts.Observer != nil {
		a.opts.Observer.Rejected(block, violation)
	}
}

func (a *App) observeCommit(d Decision) {
	if a.opts.Observer != nil {
		a.opts.Observer.Committed(a.state(), d)
	}
}
