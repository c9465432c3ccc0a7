package verdicts

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/queue"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A stream is closed if it sends nothing for idleFor, takes writeFor over a
	// message, or falls maxBehind blocks behind.
	idleFor, writeFor, maxBehind = 90 * time.Second, 10 * time.Second, 128
	// It is also closed once it leaves so many admissions unread.
	maxUnsent = 2 * maxWatches
)

var upgrader = websocket.Upgrader{Subprotocols: []string{rpc.StreamProtocol}, ReadBufferSize: 16 << 10, WriteBufferSize: 16 << 10, HandshakeTimeout: writeFor}

// A stream is one client's connection.
type stream struct {
	hub  *Hub
	end  context.CancelFunc
	news chan *news

	writing sync.Mutex
	conn    *websocket.Conn

	// The kernel keeps one time, the last, for all that waits in a socket. So reading
	// must not wait for checks, which wait for commits. Batches queue here instead.
	unchecked *queue.Queue[batch]
	room      room

	// A command holds its rivals back until it is checked, so no check may wait for a
	// write. Admissions queue here instead.
	unsent *queue.Queue[*pb.Admission]

	// The hub's lock guards these. unsigned is news that awaits the next header.
	watched      map[commandID]bool
	unsigned     *news
	confirmUntil time.Time
}

// news is what one block has for one stream.
type news struct {
	height       int64
	verdicts     []verdict
	confirmation *pb.Confirmation
	header       func() (*pb.SignedHeader, error)
}

type verdict struct {
	id     commandID
	result *abci.ExecTxResult
	prove  bool
}

func (n *news) with(height int64, v verdict) *news {
	if n == nil {
		n = &news{height: height}
	}
	n.verdicts = append(n.verdicts, v)
	return n
}

func (s *stream) post(n *news) {
	select {
	case s.news <- n:
	default:
		s.end()
	}
}

// A batch is one message's commands, which have their places.
type batch struct {
	offers []*pb.Offer
	check  func() ([]*abci.ResponseCheckTx, error)
	// leave gives back its part of the stream's room.
	leave func()
}

func newStream(h *Hub, end context.CancelFunc) *stream {
	return &stream{
		hub: h, end: end, news: make(chan *news, maxBehind), watched: map[commandID]bool{},
		unchecked: queue.New[batch](), room: newRoom(h.room), unsent: queue.New[*pb.Admission](),
	}
}

// serve checks on the request's goroutine, so that a panic there is a request's.
func (h *Hub) serve(w http.ResponseWriter, r *http.Request) {
	ctx, end := context.WithCancel(r.Context())
	defer end()
	s := newStream(h, end)
	if !h.add(s) {
		http.Error(w, "this node has no room for another stream", http.StatusServiceUnavailable)
		return
	}
	defer h.remove(s)
	var err error
	if s.conn, err = upgrader.Upgrade(w, r, nil); err != nil {
		return // Upgrade has answered
	}
	context.AfterFunc(ctx, func() { _ = s.conn.Close() }) // nothing is left to flush
	allRead := make(chan struct{})
	go s.read(ctx, allRead)
	go s.acknowledge(ctx)
	go s.tell(ctx)
	batches := s.unchecked.Chunks(1, allRead)
	// Whatever has a place is checked, also once the client has gone.
	defer func() {
		end()
		for b := range batches {
			_, _ = b[0].check()
			b[0].leave()
		}
	}()
	for b := range batches {
		if s.admit(b[0]) != nil {
			return
		}
	}
}

func (s *stream) read(ctx context.Context, allRead chan<- struct{}) {
	defer close(allRead)
	// Messages that are read together share a time, and must still keep their order.
	var next time.Time
	s.conn.SetReadLimit(rpc.MaxOffersBytes)
	for s.conn.SetReadDeadline(time.Now().Add(idleFor)) == nil {
		_, data, err := s.conn.ReadMessage()
		if err != nil {
			return
		}
		offers, ok := rpc.DecodeOffers(data)
		if !ok {
			reason := websocket.FormatCloseMessage(websocket.CloseInvalidFramePayloadData, "a message must be Offers, with at most 256 of them")
			_ = s.conn.WriteControl(websocket.CloseMessage, reason, time.Now().Add(time.Second)) // it is closed either way
			return
		}
		leave, err := s.room.take(ctx, len(data), len(offers))
		if err != nil {
			return
		}
		at := s.hub.node.ReceivedAt(ctx)
		if !at.IsZero() {
			if at.Before(next) {
				at = next
			}
			next = at.Add(time.Duration(len(offers)) * time.Microsecond)
		}
		s.unchecked.Put(batch{offers, s.hub.node.Arrive(offers, at), leave})
	}
}

func (s *stream) admit(b batch) error {
	defer b.leave()
	admissions := make([]*pb.Admission, len(b.offers))
	for i, offer := range b.offers {
		id := sha256.Sum256(offer.Tx)
		admissions[i] = &pb.Admission{Command: id[:], Unwatched: !s.hub.watch(s, id, offer)}
	}
	results, err := b.check()
	if err != nil {
		return err
	}
	for i, res := range results {
		if a := admissions[i]; !res.IsOK() {
			a.Code, a.Fact, a.Log, a.Unwatched = res.Code, string(res.Data), res.Log, false
			s.hub.unwatch(s, commandID(a.Command))
		}
	}
	if s.unsent.Put(admissions...) > maxUnsent {
		return errors.New("the client does not read")
	}
	return nil
}

func (s *stream) acknowledge(ctx context.Context) {
	defer s.end()
	for some := range s.unsent.Chunks(rpc.MaxOffers, ctx.Done()) {
		if s.write(&pb.Answers{Admissions: some}) != nil {
			return
		}
	}
}

func (s *stream) write(answers *pb.Answers) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return errors.Join(s.conn.SetWriteDeadline(time.Now().Add(writeFor)), s.conn.WriteMessage(websocket.BinaryMessage, wire.Encode(answers)))
}

func (s *stream) tell(ctx context.Context) {
	defer s.end()
	for {
		select {
		case <-ctx.Done():
			return
		case n := <-s.news:
			if s.send(n) != nil {
				return
			}
		}
	}
}

func (s *stream) send(n *news) error {
	answers := &pb.Answers{Height: n.height, Confirmation: n.confirmation}
	if n.header != nil {
		header, err := n.header()
		if err != nil {
			return err
		}
		answers.Header = wire.Encode(header)
	}
	if len(n.verdicts) == 0 {
		return s.write(answers)
	}
	for some := range slices.Chunk(n.verdicts, rpc.MaxOffers) {
		for _, v := range some {
			answers.Decisions = append(answers.Decisions, &pb.Decision{Command: v.id[:], Facts: s.prove(n.height, v)})
		}
		if err := s.write(answers); err != nil {
			return err
		}
		answers.Decisions, answers.Confirmation = nil, nil
	}
	return nil
}

// maxFactBytes keeps a message within its limit. Only a change of a large
// validator set is longer, and its client then asks for it.
const maxFactBytes = 4096

// prove returns no facts if they were not asked for, or cannot be had.
func (s *stream) prove(height int64, v verdict) (facts []*pb.ProvenFact) {
	if !v.prove {
		return nil
	}
	keys := []string{string(v.result.Data)}
	if v.result.Code == authz.Duplicate.Code() {
		keys = []string{authz.VerdictKey(v.id[:]), keys[0]}
	} else if v.result.Code != 0 {
		keys[0] = authz.VerdictKey(v.id[:])
	}
	for _, key := range keys {
		res, err := s.hub.node.Query(&abci.RequestQuery{Path: rpc.PathFact, Data: []byte(key), Height: height, Prove: true})
		if err != nil || len(res.Value) > maxFactBytes {
			return nil
		}
		p, err := proof.FromOps(res.ProofOps)
		if err != nil {
			return nil
		}
		facts = append(facts, &pb.ProvenFact{Fact: res.Value, Proof: wire.Encode(p)})
	}
	return facts
}
