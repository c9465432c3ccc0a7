package audit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A replay runs the real application, and tracks what the next header must say.
type replay struct {
	app     *abci.App
	chainID string
	// The validators of the last block, of the next, and of the one after.
	last, current, next *cmttypes.ValidatorSet
	lastID              cmttypes.BlockID
	appHash, results    []byte
	protocol            uint64
	lastCommands        int64
	lastBills           []*pb.Bill
}

func newReplay(ctx context.Context, genesis *config.Genesis) (_ *replay, cleanup func() error, err error) {
	dir, err := os.MkdirTemp("", "fairbind-audit-")
	if err != nil {
		return nil, nil, err
	}
	db, err := store.OpenScratch(dir)
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	cleanup = func() error { return errors.Join(db.Close(), os.RemoveAll(dir)) }
	r := &replay{chainID: genesis.Doc.ChainID, results: cmttypes.NewResults(nil).Hash()}
	var validators []*cmttypes.Validator
	for _, v := range genesis.Doc.Validators {
		validators = append(validators, cmttypes.NewValidator(v.PubKey, v.Power))
	}
	r.current = cmttypes.NewValidatorSet(validators)
	r.next = r.current
	if r.app, err = abci.New(abci.Options{Genesis: genesis, DB: db, Journal: noJournal{}}); err != nil {
		return nil, nil, errors.Join(err, cleanup())
	}
	first, err := r.app.InitChain(ctx, &abcitypes.RequestInitChain{ChainId: r.chainID, Validators: cmttypes.TM2PB.ValidatorUpdates(r.current)})
	if err != nil {
		return nil, nil, errors.Join(err, cleanup())
	}
	r.appHash, r.protocol = first.AppHash, uint64(max(genesis.Params.Protocol, 1))
	return r, cleanup, nil
}

// noJournal is for an application that never votes.
type noJournal struct{}

func (noJournal) Load() ([]fairmempool.Arrival, error) { return nil, nil }
func (noJournal) Append(...fairmempool.Arrival) error  { return nil }
func (noJournal) Sync() error                          { return nil }
func (noJournal) Rewrite([]fairmempool.Arrival) error  { return nil }

func (r *replay) apply(ctx context.Context, b *cmttypes.Block, commit *cmttypes.Commit) error {
	if err := r.checkSigned(b, commit); err != nil {
		return &Violation{b.Height, "header", fmt.Sprintf("%.300s", err)}
	}
	if v := r.checkResults(b); v != nil {
		return v
	}
	res, err := r.app.FinalizeBlock(ctx, &abcitypes.RequestFinalizeBlock{
		Height: b.Height, Hash: b.Hash(), Time: b.Time, ProposerAddress: b.ProposerAddress,
		DecidedLastCommit: r.lastCommit(b), Txs: b.Txs.ToSliceOfBytes(),
	})
	if v, ok := errors.AsType[*fairmempool.Violation](err); ok {
		return &Violation{b.Height, v.Rule, v.Err.Error()}
	}
	if err != nil {
		return err
	}
	if _, err := r.app.Commit(ctx, &abcitypes.RequestCommit{}); err != nil {
		return err
	}
	if r.lastBills, err = r.bills(ctx, res.TxResults); err != nil {
		return err
	}
	changes, err := cmttypes.PB2TM.ValidatorUpdates(res.ValidatorUpdates)
	if err != nil {
		return err
	}
	r.last, r.current, r.next = r.current, r.next, r.next.Copy()
	r.lastID, r.appHash, r.results = commit.BlockID, res.AppHash, cmttypes.NewResults(res.TxResults).Hash()
	if version := res.ConsensusParamUpdates.GetVersion(); version != nil {
		r.protocol = version.App
	}
	r.lastCommands = int64(max(len(b.Txs)-1, 0))
	return r.next.UpdateWithChangeSet(changes)
}

// checkSigned makes sure that the block is the one that the validators decided.
func (r *replay) checkSigned(b *cmttypes.Block, commit *cmttypes.Commit) error {
	if commit == nil {
		return errors.New("the block has no commit")
	}
	if err := errors.Join(b.ValidateBasic(), commit.ValidateBasic()); err != nil {
		return err
	}
	switch {
	case b.ChainID != r.chainID:
		return fmt.Errorf("the block is from chain %q", b.ChainID)
	case !b.LastBlockID.Equals(r.lastID):
		return errors.New("the block does not follow the one before")
	case !bytes.Equal(commit.BlockID.Hash, b.Hash()):
		return errors.New("the commit is for another block")
	}
	// All signatures are checked: the next block's reports rest on their flags.
	return r.current.VerifyCommit(r.chainID, commit.BlockID, b.Height, commit)
}

// checkResults compares what a signed header says of the block before it.
func (r *replay) checkResults(b *cmttypes.Block) *Violation {
	before := b.Height - 1
	switch {
	case before == 0 && !bytes.Equal(b.AppHash, r.appHash):
		return &Violation{1, "genesis", "the chain started from other parameters than this genesis"}
	case !bytes.Equal(b.LastResultsHash, r.results):
		return &Violation{max(before, 1), "verdicts", "the signed results are not the ones that its commands give"}
	case !bytes.Equal(b.AppHash, r.appHash):
		return &Violation{before, "app_hash", fmt.Sprintf("the validators signed %X, where the block gives %X", []byte(b.AppHash), r.appHash)}
	case !bytes.Equal(b.ValidatorsHash, r.current.Hash()) || !bytes.Equal(b.NextValidatorsHash, r.next.Hash()):
		return &Violation{b.Height, "validators", "the header names a validator set that no admin command made"}
	case b.Version.App != r.protocol:
		return &Violation{b.Height, "protocol", fmt.Sprintf("the header gives protocol %d, where the admins chose %d", b.Version.App, r.protocol)}
	case !r.current.HasAddress(b.ProposerAddress):
		return &Violation{b.Height, "validators", "the proposer is not a validator"}
	case before > 0 && !timeFollows(b, r.last):
		return &Violation{b.Height, "time", "the block's time is not the median of the last commit's"}
	}
	return nil
}

// timeFollows accepts both medians that CometBFT does.
func timeFollows(b *cmttypes.Block, last *cmttypes.ValidatorSet) bool {
	if median, err := state.MedianTime(b.LastCommit, last); err == nil && b.Time.Equal(median) {
		return true
	}
	median, err := state.MedianTimeLegacy(b.LastCommit, last)
	return err == nil && b.Time.Equal(median)
}

func (r *replay) lastCommit(b *cmttypes.Block) abcitypes.CommitInfo {
	if b.Height == 1 {
		return abcitypes.CommitInfo{}
	}
	info := abcitypes.CommitInfo{Round: b.LastCommit.Round}
	for i, v := range r.last.Validators {
		flag := cmtproto.BlockIDFlag(b.LastCommit.Signatures[i].BlockIDFlag)
		info.Votes = append(info.Votes, abcitypes.VoteInfo{Validator: cmttypes.TM2PB.Validator(v), BlockIdFlag: flag})
	}
	return info
}
