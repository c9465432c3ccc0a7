// Package verdicts serves the stream on which a client offers commands, and is told
// of their verdicts as soon as there are any. docs/wire.md describes it.
package verdicts

import (
	"cmp"
	"context"
	"crypto/sha256"
	"net/http"
	"slices"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/gorilla/websocket"
	"golang.org/x/sync/semaphore"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// One stream, and all together, wait for at most so many verdicts. A client polls
	// for the rest.
	maxWatches, maxWatchesInAll = 4096, 1 << 16
	// mostStreams bounds the streams of a node that does not limit its connections.
	mostStreams = 1024
	// A watch ends after watchFor, as a node that is no validator may drop a command.
	watchFor = time.Minute
	// A stream gets confirmations for confirmFor after an offer that wanted one. Its
	// command may be waiting at the other nodes only.
	confirmFor = 5 * time.Second
)

// A Node is what a hub needs of the node that it serves.
type Node interface {
	// ReceivedAt returns when the machine received the last byte that has been read
	// for a request, or zero if that is not known.
	ReceivedAt(request context.Context) time.Time
	// Arrive fixes the places of commands, a microsecond apart from at, or as of now
	// if that is zero. check must be called, and answers each as CheckTx does.
	Arrive(offers []*pb.Offer, at time.Time) (check func() ([]*abci.ResponseCheckTx, error))
	Query(*abci.RequestQuery) (*abci.ResponseQuery, error)
	// Header returns that of a committed block.
	Header(height int64) (*pb.SignedHeader, error)
	// MaxStreams is 0 for the default.
	MaxStreams() int
}

// A Block is one that has been committed, with its results.
type Block struct {
	Height  int64
	Txs     [][]byte
	Results []*abci.ExecTxResult
}

type commandID = [sha256.Size]byte

// A Hub knows who waits for which verdict.
type Hub struct {
	node Node
	// room is what all streams share for unchecked commands.
	room *semaphore.Weighted

	mu      sync.Mutex
	closed  bool
	streams map[*stream]bool
	watches map[commandID][]*watch
	count   int
	swept   time.Time
}

type watch struct {
	stream       *stream
	prove, early bool
	since        time.Time
}

// NewHub returns a hub without streams.
func NewHub(node Node) *Hub {
	return &Hub{node: node, room: semaphore.NewWeighted(maxUncheckedInAll), streams: map[*stream]bool{}, watches: map[commandID][]*watch{}}
}

// Before serves the requests that ask for a stream, and leaves the rest to next.
func (h *Hub) Before(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet && slices.Contains(websocket.Subprotocols(r), rpc.StreamProtocol) {
			h.serve(w, r)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func (h *Hub) add(s *stream) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed || len(h.streams) >= cmp.Or(h.node.MaxStreams(), mostStreams) {
		return false
	}
	h.streams[s] = true
	return true
}

func (h *Hub) remove(s *stream) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.streams, s)
	for id := range s.watched {
		h.drop(s, id)
	}
}

// Close ends every stream.
func (h *Hub) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	for s := range h.streams {
		s.end()
	}
	return nil
}

// watch comes before a command's check, so that no block falls between the two. It
// reports whether there was room.
func (h *Hub) watch(s *stream, id commandID, offer *pb.Offer) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	if h.drop(s, id); offer.Early {
		s.confirmUntil = now.Add(confirmFor)
	}
	if !h.streams[s] || len(s.watched) == maxWatches || h.count == maxWatchesInAll {
		return false
	}
	h.watches[id], s.watched[id] = append(h.watches[id], &watch{s, offer.Prove, offer.Early, now}), true
	h.count++
	return true
}

func (h *Hub) unwatch(s *stream, id commandID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.drop(s, id)
}

func (h *Hub) drop(s *stream, id commandID) {
	if !s.watched[id] {
		return
	}
	delete(s.watched, id)
	h.count--
	if h.watches[id] = slices.DeleteFunc(h.watches[id], func(w *watch) bool { return w.stream == s }); len(h.watches[id]) == 0 {
		delete(h.watches, id)
	}
}

// Committed is called after each Commit, before the next block. It leaves proofs
// and writing to each stream's own goroutine.
func (h *Hub) Committed(b Block) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.streams) == 0 {
		return
	}
	header := sync.OnceValues(func() (*pb.SignedHeader, error) { return h.node.Header(b.Height) })
	for s := range h.streams {
		if s.unsigned != nil {
			s.unsigned.header = header
			s.post(s.unsigned)
		}
		s.unsigned = nil
	}
	early := h.match(b)
	if slices.ContainsFunc(b.Results, func(r *abci.ExecTxResult) bool { return len(r.Events) > 0 }) {
		confirmation, now := sync.OnceValue(h.confirmation), time.Now()
		for s := range h.streams {
			if early[s] != nil || now.Before(s.confirmUntil) {
				n := cmp.Or(early[s], &news{height: b.Height})
				n.confirmation = confirmation()
				s.post(n)
			}
		}
	}
	h.sweep()
}

// match ends the watches on a block's commands. It returns the news that is early,
// and leaves the rest with its streams, for the next header.
func (h *Hub) match(b Block) map[*stream]*news {
	early := map[*stream]*news{}
	for i := 0; i < len(b.Results) && h.count > 0; i++ {
		if len(b.Results[i].Events) == 0 {
			continue
		}
		id := sha256.Sum256(b.Txs[i])
		for _, w := range h.watches[id] {
			s, found := w.stream, verdict{id, b.Results[i], w.prove}
			if w.early {
				early[s] = early[s].with(b.Height, found)
			} else {
				s.unsigned = s.unsigned.with(b.Height, found)
			}
			delete(s.watched, id)
			h.count--
		}
		delete(h.watches, id)
	}
	return early
}

// confirmation is nil on a node that has no say.
func (h *Hub) confirmation() *pb.Confirmation {
	c := new(pb.Confirmation)
	if res, err := h.node.Query(&abci.RequestQuery{Path: rpc.PathConfirm}); err != nil || res.Code != 0 || wire.Decode(res.Value, c) != nil {
		return nil
	}
	return c
}

func (h *Hub) sweep() {
	if time.Since(h.swept) < watchFor/4 {
		return
	}
	h.swept = time.Now()
	for id, watches := range h.watches {
		for _, w := range slices.Clone(watches) {
			if h.swept.Sub(w.since) > watchFor {
				h.drop(w.stream, id)
			}
		}
	}
}
