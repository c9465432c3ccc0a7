package abci

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// maxSnapshotMetadata holds the chunk hashes of the longest waiting list.
const maxSnapshotMetadata = 16 << 10

// A restore is state sync in progress. It belongs to the snapshot connection,
// and consensus does not run beside it.
type restore struct {
	pb.Snapshot
	next    int64
	waiting []*pb.WaitingCommand
	line    fairmempool.Line
}

func (r *restore) chunks() int64 { return int64(len(r.WaitingChunks)) + ledger.FactChunks(r.Head) }

// OfferSnapshot accepts a snapshot whose head gives the trusted app hash.
func (a *App) OfferSnapshot(_ context.Context, req *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	s, r := req.GetSnapshot(), new(restore)
	result := abci.ResponseOfferSnapshot_REJECT
	switch a.restore = nil; {
	case s.GetFormat() != snapshotFormat:
		result = abci.ResponseOfferSnapshot_REJECT_FORMAT
	case len(s.Metadata) > maxSnapshotMetadata || wire.Decode(s.Metadata, &r.Snapshot) != nil:
	case len(r.WaitingChunks) > a.mostWaitingChunks():
	case a.ledger.CanRestore(r.Head, req.AppHash) && uint64(r.Head.Height) == s.Height && r.chunks() == int64(s.Chunks):
		a.restore, result = r, abci.ResponseOfferSnapshot_ACCEPT
		a.opts.Logger.Info("restoring a snapshot", "height", s.Height, "facts", r.Head.Size_, "chunks", s.Chunks)
	}
	return &abci.ResponseOfferSnapshot{Result: result}, nil
}

// mostWaitingChunks bounds what a peer can make a joiner hold before the list's
// hash is checked. It allows for the shares of validators that have left.
func (a *App) mostWaitingChunks() int {
	p := a.opts.Genesis.Params
	return 2*p.MaxValidators*p.Share/chunkCommands + 1
}

var errBadSnapshot = errors.New("the snapshot's waiting list does not match the app hash")

// ApplySnapshotChunk checks each chunk as it comes, and has a corrupt one
// fetched again from another peer.
func (a *App) ApplySnapshotChunk(_ context.Context, req *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	r := a.restore
	if r == nil || int64(req.Index) != r.next {
		return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_RETRY_SNAPSHOT}, nil
	}
	switch err := a.applyChunk(r, req.Chunk); {
	case errors.Is(err, ledger.ErrBadChunk):
		a.opts.Logger.Error("fetching a corrupt chunk again", "chunk", req.Index, "peer", req.Sender)
		return &abci.ResponseApplySnapshotChunk{
			Result: abci.ResponseApplySnapshotChunk_RETRY, RefetchChunks: []uint32{req.Index}, RejectSenders: []string{req.Sender},
		}, nil
	case errors.Is(err, errBadSnapshot):
		return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_REJECT_SNAPSHOT, RejectSenders: []string{req.Sender}}, nil
	case err != nil:
		return nil, a.ledger.Fail(err)
	}
	if r.next++; r.next == r.chunks() {
		if err := a.finishRestore(r); err != nil {
			return nil, a.ledger.Fail(err)
		}
	}
	return &abci.ResponseApplySnapshotChunk{Result: abci.ResponseApplySnapshotChunk_ACCEPT}, nil
}

func (a *App) applyChunk(r *restore, data []byte) error {
	if index := r.next - int64(len(r.WaitingChunks)); index >= 0 {
		if index == 0 && !bytes.Equal(r.line.Hash(), r.Head.WaitingHash) {
			return errBadSnapshot
		}
		return a.ledger.RestoreFacts(r.Head, index, data)
	}
	if sum := sha256.Sum256(data); !bytes.Equal(sum[:], r.WaitingChunks[r.next]) {
		return ledger.ErrBadChunk
	}
	var chunk pb.WaitingChunk
	if n, err := wire.Count(data, 1); err != nil || n > chunkCommands || wire.Decode(data, &chunk) != nil {
		return errBadSnapshot
	}
	line, err := a.lineOf(chunk.Commands)
	if err != nil {
		return errBadSnapshot
	}
	r.waiting, r.line = append(r.waiting, chunk.Commands...), append(r.line, line...)
	return nil
}

// finishRestore stamps the waiting commands as arriving now, all at once.
func (a *App) finishRestore(r *restore) error {
	a.restore = nil
	a.late.close()
	// The snapshot may have decided whatever the pool holds.
	a.pool.DropOlder(-time.Hour)
	if err := a.pool.Commit(&fairmempool.Step{Execute: a.line}); err != nil {
		return err
	}
	if err := a.pool.Commit(&fairmempool.Step{Published: r.line}); err != nil {
		return err
	}
	a.line = r.line
	a.opts.Logger.Info("restored the snapshot", "height", r.Head.Height, "waiting", len(r.line))
	if err := a.ledger.FinishRestore(r.Head, r.waiting); err != nil {
		return err
	}
	return a.late.advance(0, false)
}
