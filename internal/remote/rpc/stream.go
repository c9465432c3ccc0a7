package rpc

import (
	"context"
	"encoding/base64"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/gorilla/websocket"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/queue"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// StreamProtocol is the WebSocket subprotocol of a node's stream of verdicts.
	StreamProtocol = "fairbind.v1"
	// MaxOffers bounds the commands of a message in either direction.
	MaxOffers = 256
	// MaxOffersBytes bounds a message to a node.
	MaxOffersBytes = 256 << 10

	// streamPatience bounds a handshake, and a write.
	streamPatience = 5 * time.Second
)

// ErrNoStream means that a node, or a proxy before it, serves no stream.
var ErrNoStream = errors.New("the node serves no stream")

// A Stream carries many calls' commands to one node, and its answers back.
type Stream struct {
	conn  *websocket.Conn
	close context.CancelFunc
	// Done is closed when the stream has ended.
	Done <-chan struct{}

	unsent *queue.Queue[*pb.Offer]
}

// Stream opens one, which lasts until the context ends, or Close, or a fault. hear
// is called with each message, on one goroutine, and must not wait.
func (n *Node) Stream(ctx context.Context, hear func(*pb.Answers)) (*Stream, error) {
	ctx, cancel := context.WithCancel(ctx)
	dialer := websocket.Dialer{
		Proxy: http.ProxyFromEnvironment, HandshakeTimeout: streamPatience, Subprotocols: []string{StreamProtocol}, ReadBufferSize: 16 << 10, WriteBufferSize: 16 << 10,
		NetDialContext: func(dialing context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(dialing, network, address)
			if err == nil {
				context.AfterFunc(ctx, func() { _ = conn.Close() }) // it also ends a handshake that hangs
			}
			return conn, err
		},
	}
	target, header := *n.target, http.Header{}
	if password, _ := target.User.Password(); target.User != nil {
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(target.User.Username()+":"+password)))
	}
	target.Scheme, target.User = "ws"+target.Scheme[len("http"):], nil
	conn, res, err := dialer.DialContext(ctx, target.String(), header)
	if res != nil && res.Body.Close() == nil && res.StatusCode < http.StatusInternalServerError && (err != nil || conn.Subprotocol() != StreamProtocol) {
		err = ErrNoStream
	}
	if err != nil {
		cancel()
		return nil, err
	}
	s := &Stream{conn: conn, close: cancel, Done: ctx.Done(), unsent: queue.New[*pb.Offer]()}
	go s.read(hear)
	go s.write()
	return s, nil
}

// Close ends the stream.
func (s *Stream) Close() { s.close() }

// Offer sends a command at once, together with any that are waiting to be written.
func (s *Stream) Offer(offer *pb.Offer) { s.unsent.Put(offer) }

func (s *Stream) write() {
	defer s.close()
	for offers := range s.unsent.Chunks(MaxOffers, s.Done) {
		for len(offers) > 0 {
			count := 0
			for size := 0; count < len(offers) && size < MaxOffersBytes/2; count++ {
				size += offers[count].Size()
			}
			message := wire.Encode(&pb.Offers{Offers: offers[:count]})
			if s.conn.SetWriteDeadline(time.Now().Add(streamPatience)) != nil || s.conn.WriteMessage(websocket.BinaryMessage, message) != nil {
				return
			}
			offers = offers[count:]
		}
	}
}

func (s *Stream) read(hear func(*pb.Answers)) {
	defer s.close()
	s.conn.SetReadLimit(maxAnswer)
	for {
		_, data, err := s.conn.ReadMessage()
		if err != nil {
			return
		}
		answers, ok := decodeAnswers(data)
		if !ok {
			return
		}
		hear(answers)
	}
}

func decodeAnswers(data []byte) (*pb.Answers, bool) {
	// An empty admission, decision or fact takes two bytes to send and many to hold.
	for _, field := range [][]protowire.Number{{1}, {3}, {3, 2}} {
		if n, err := wire.Count(data, field...); err != nil || n > 2*MaxOffers {
			return nil, false
		}
	}
	answers := new(pb.Answers)
	return answers, answers.Unmarshal(data) == nil
}

// DecodeOffers reads a client's message, unless it is malformed or has too many.
func DecodeOffers(data []byte) ([]*pb.Offer, bool) {
	var offers pb.Offers
	n, err := wire.Count(data, 1)
	ok := err == nil && n <= MaxOffers && offers.Unmarshal(data) == nil
	return offers.Offers, ok
}
