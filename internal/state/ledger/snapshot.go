package ledger

import (
	"bytes"
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The log only grows, so any past state's facts are a prefix of it, and a
// snapshot needs no copy of them. Each chunk is checked against the app hash
// before any of it is recorded, so whatever a restore has written is true, and
// one that was cut short can go on from there.

const chunkFacts = 2048

// FactChunks returns how many chunks hold a head's facts.
func FactChunks(head *pb.Head) int64 { return (head.Size_ + chunkFacts - 1) / chunkFacts }

func chunkRange(head *pb.Head, index int64) (from, to int64) {
	return index * chunkFacts, min((index+1)*chunkFacts, head.Size_)
}

// FactChunk returns one chunk of a past head's facts.
func (l *Ledger) FactChunk(head *pb.Head, index int64) ([]byte, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	from, to := chunkRange(head, index)
	facts, err := l.store.Facts(from, to)
	if err != nil {
		return nil, err
	}
	consistency, err := tlog.ProveTree(head.Size_, to, l.store.View())
	chunk := &pb.FactsChunk{Facts: facts}
	for i := range consistency {
		chunk.Consistency = append(chunk.Consistency, consistency[i][:])
	}
	return wire.Encode(chunk), err
}

// CanRestore reports whether a head is the one behind a trusted app hash, and
// not behind what this ledger already holds.
func (l *Ledger) CanRestore(head *pb.Head, appHash []byte) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return head != nil && bytes.Equal(proof.AppHash(head), appHash) && bytes.Equal(head.ParamsHash, l.paramsHash) &&
		head.Size_ >= max(l.store.Head().Size_, 1) && len(head.FactsRoot) == tlog.HashSize
}

// ErrBadChunk means that a chunk is not part of its snapshot.
var ErrBadChunk = errors.New("the chunk does not match the app hash")

// RestoreFacts records the next chunk of a snapshot's facts.
func (l *Ledger) RestoreFacts(target *pb.Head, index int64, data []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	from, to := chunkRange(target, index)
	have := l.store.Head().Size_
	if have >= to {
		return nil
	}
	if have < from {
		return fmt.Errorf("chunk %d comes before its turn", index)
	}
	facts, consistency := decodeChunk(data, int(to-from))
	if facts == nil {
		return ErrBadChunk
	}
	facts = facts[have-from:]
	trial := l.store.View()
	for _, f := range facts {
		trial.Hash(authz.Key(f), wire.Encode(f))
	}
	_, root := trial.Root()
	if err := trial.Err(); err != nil {
		return err
	}
	if tlog.CheckTree(consistency, target.Size_, tlog.Hash(target.FactsRoot), to, tlog.Hash(root)) != nil {
		return ErrBadChunk
	}
	view := l.store.View()
	for _, f := range facts {
		authz.Record(view, f)
	}
	return l.commitPartial(view, facts[len(facts)-1].TimeMs)
}

// commitPartial leaves the ledger at height 0 and without a waiting hash,
// which marks a restore as unfinished.
func (l *Ledger) commitPartial(view *store.View, timeMs int64) error {
	head := l.newHead(0, timeMs)
	head.Size_, head.FactsRoot = view.Root()
	return l.store.Commit(view, head)
}

func decodeChunk(data []byte, want int) (facts []*pb.Fact, consistency tlog.TreeProof) {
	count, badFacts := wire.Count(data, 1)
	hashes, badHashes := wire.Count(data, 2)
	var chunk pb.FactsChunk
	if badFacts != nil || badHashes != nil || count != want || hashes > 128 || wire.Decode(data, &chunk) != nil {
		return nil, nil
	}
	for _, encoded := range chunk.Facts {
		f := new(pb.Fact)
		validators, _ := wire.Count(encoded, 10, 2)
		names, _ := wire.Count(encoded, 11, 5)
		if max(validators, names) > proof.MaxValidators || len(encoded) > maxFactBytes || wire.Decode(encoded, f) != nil {
			return nil, nil
		}
		facts = append(facts, f)
	}
	for _, hash := range chunk.Consistency {
		if len(hash) != tlog.HashSize {
			return nil, nil
		}
		consistency = append(consistency, tlog.Hash(hash))
	}
	return facts, consistency
}

// maxFactBytes holds the registrars of the largest genesis file.
const maxFactBytes = 4 << 20

// FinishRestore replaces the waiting list, once all facts are in, and moves the
// ledger to the snapshot's height.
func (l *Ledger) FinishRestore(target *pb.Head, waiting []*pb.WaitingCommand) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if head := l.store.Head(); head.Size_ != target.Size_ || !bytes.Equal(head.FactsRoot, target.FactsRoot) {
		return errors.New("the store holds facts that are not the snapshot's")
	}
	old, err := l.store.Waiting()
	if err != nil {
		return err
	}
	view := l.store.View()
	for _, w := range old {
		view.RemoveWaiting(store.GroupOf(w.Height, int(w.Index)))
	}
	// One write for each block's commands keeps the writes small.
	for from, to := 0, 0; from < len(waiting); from = to {
		for to < len(waiting) && waiting[to].Height == waiting[from].Height {
			to++
		}
		view.AddWaiting(waiting[from:to])
		if err := l.commitPartial(view, 0); err != nil {
			return err
		}
		view = l.store.View()
	}
	head := l.newHead(target.Height, 0)
	head.Size_, head.FactsRoot, head.WaitingHash = target.Size_, target.FactsRoot, target.WaitingHash
	return l.commit(view, head)
}
