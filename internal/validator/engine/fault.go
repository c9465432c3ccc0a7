// When a write fails, CometBFT may panic, halt consensus alone, or log it and
// go on. These wrappers turn each into one fault, which stops the node. They
// rely on the name of CometBFT's package blocksync, which recovers no panic.

package engine

import (
	"fmt"
	"runtime"
	"strings"

	dbm "github.com/cometbft/cometbft-db"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"
)

// fatal passes err through, and stops the node if it is not nil. Block sync
// would answer the error with a panic that nothing can recover, so its
// goroutine ends here.
func (h *Host) fatal(err error) error {
	if err != nil {
		h.Fail(err)
		if inBlockSync() {
			runtime.Goexit()
		}
	}
	return err
}

// inBlockSync asks the stack, since no flag covers the replay of the WAL, which
// block sync's goroutine does after it has declared itself finished.
func inBlockSync() bool {
	callers := make([]uintptr, 64)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for {
		frame, more := frames.Next()
		if found := strings.HasPrefix(frame.Function, "github.com/cometbft/cometbft/blocksync."); found || !more {
			return found
		}
	}
}

// watchedDB is one of CometBFT's databases.
type watchedDB struct {
	dbm.DB
	host *Host
	name string
}

func (w watchedDB) wrote(err error) error {
	if err == nil {
		return nil
	}
	return w.host.fatal(fmt.Errorf("writing the %s database: %w", w.name, err))
}

func (w watchedDB) Set(key, value []byte) error     { return w.wrote(w.DB.Set(key, value)) }
func (w watchedDB) SetSync(key, value []byte) error { return w.wrote(w.DB.SetSync(key, value)) }
func (w watchedDB) Delete(key []byte) error         { return w.wrote(w.DB.Delete(key)) }
func (w watchedDB) DeleteSync(key []byte) error     { return w.wrote(w.DB.DeleteSync(key)) }
func (w watchedDB) NewBatch() dbm.Batch             { return watchedBatch{w.DB.NewBatch(), w} }

type watchedBatch struct {
	dbm.Batch
	db watchedDB
}

func (b watchedBatch) Write() error     { return b.db.wrote(b.Batch.Write()) }
func (b watchedBatch) WriteSync() error { return b.db.wrote(b.Batch.WriteSync()) }

// watchedSigner signs nothing after a fault. The signer inside panics if it
// cannot save what it signed, and would then repeat the unsaved signature.
type watchedSigner struct {
	cmttypes.PrivValidator
	host   *Host
	signed *lastSigned
}

func (s watchedSigner) SignVote(chainID string, vote *cmtproto.Vote) error {
	s.signed.vote.Store(vote.Height)
	return s.sign(func() error { return s.PrivValidator.SignVote(chainID, vote) })
}

func (s watchedSigner) SignProposal(chainID string, proposal *cmtproto.Proposal) error {
	s.signed.proposal.Store(proposal.Height)
	return s.sign(func() error { return s.PrivValidator.SignProposal(chainID, proposal) })
}

func (s watchedSigner) sign(f func() error) (err error) {
	if s.host.Healthy.Err() != nil {
		return ErrStopped
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("saving the signing state: %v", cause)
			s.host.Fail(err)
		}
	}()
	return f()
}
