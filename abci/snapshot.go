package abci

import (
	"context"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	snapshotFormat = 1
	chunkCommands  = 1024
	// The newest snapshots are kept, and so are those that a peer has asked
	// about lately, up to a limit.
	keptSnapshots, mostSnapshots = 4, 12
	snapshotGraceMs              = int64(2 * time.Minute / time.Millisecond)
)

// A snapshot is a past head and its waiting list. Both are immutable, so taking
// one copies nothing, and it lives in memory alone.
type snapshot struct {
	head *pb.Head
	line fairmempool.Line
	// offer is made when a peer first asks.
	offer *abci.Snapshot
	// wantedMs is the block time at which a peer last asked.
	wantedMs int64
}

type snapshots struct {
	mu     sync.Mutex
	latest *pb.Head
	list   []*snapshot
}

// note takes a snapshot at the first block of each interval of block time, so
// that nodes with the same setting offer the same snapshots. It returns the
// height of the oldest one, or 0.
func (s *snapshots) note(head *pb.Head, line fairmempool.Line, interval time.Duration) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if every := interval.Milliseconds(); every > 0 && (s.latest == nil || s.latest.TimeMs/every != head.TimeMs/every) {
		s.list = append(s.list, &snapshot{head: head, line: line})
	}
	s.latest = head
	for i := 0; i < len(s.list)-keptSnapshots; {
		if len(s.list) > mostSnapshots || head.TimeMs-s.list[i].wantedMs > snapshotGraceMs {
			s.list = slices.Delete(s.list, i, i+1)
		} else {
			i++
		}
	}
	if len(s.list) == 0 {
		return 0
	}
	return s.list[0].head.Height
}

func (s *snapshot) waitingChunks() int { return (len(s.line) + chunkCommands - 1) / chunkCommands }

func (s *snapshot) waitingChunk(index int) []byte {
	return wire.Encode(&pb.WaitingChunk{Commands: stored(s.line[index*chunkCommands : min((index+1)*chunkCommands, len(s.line))])})
}

func (s *snapshot) describe() *abci.Snapshot {
	meta := pb.Snapshot{Head: new(*s.head)}
	meta.Head.TimeMs = 0
	for i := range s.waitingChunks() {
		sum := sha256.Sum256(s.waitingChunk(i))
		meta.WaitingChunks = append(meta.WaitingChunks, sum[:])
	}
	encoded := wire.Encode(&meta)
	sum := sha256.Sum256(encoded)
	return &abci.Snapshot{
		Height: uint64(s.head.Height), Format: snapshotFormat, Hash: sum[:], Metadata: encoded,
		Chunks: uint32(int64(s.waitingChunks()) + ledger.FactChunks(s.head)),
	}
}

// ListSnapshots offers the snapshots that a joining node can verify, for which
// it needs the two headers after them.
func (a *App) ListSnapshots(context.Context, *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	a.snapshots.mu.Lock()
	defer a.snapshots.mu.Unlock()
	res := new(abci.ResponseListSnapshots)
	for _, s := range slices.Backward(a.snapshots.list) {
		if latest := a.snapshots.latest; s.head.Height+2 <= latest.Height && len(res.Snapshots) < 2 {
			if s.offer == nil {
				s.offer = s.describe()
			}
			res.Snapshots, s.wantedMs = append(res.Snapshots, s.offer), latest.TimeMs
		}
	}
	return res, nil
}

// LoadSnapshotChunk answers with no chunk for one that this node lacks.
func (a *App) LoadSnapshotChunk(_ context.Context, req *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	res, s := new(abci.ResponseLoadSnapshotChunk), a.snapshots.find(req.Height)
	if s == nil || req.Format != snapshotFormat {
		return res, nil
	}
	var err error
	if index := int64(req.Chunk) - int64(s.waitingChunks()); index < 0 {
		res.Chunk = s.waitingChunk(int(req.Chunk))
	} else if index < ledger.FactChunks(s.head) {
		res.Chunk, err = a.ledger.FactChunk(s.head, index)
	}
	return res, a.ledger.Fail(err)
}

func (s *snapshots) find(height uint64) *snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, found := range s.list {
		if uint64(found.head.Height) == height {
			found.wantedMs = s.latest.TimeMs
			return found
		}
	}
	return nil
}
