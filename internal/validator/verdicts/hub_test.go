package verdicts

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// admitting is a node that admits all, and has no state.
type admitting struct{}

func (admitting) ReceivedAt(context.Context) time.Time { return time.Unix(1, 0) }

func (admitting) Arrive(offers []*pb.Offer, _ time.Time) func() ([]*abci.ResponseCheckTx, error) {
	return func() (results []*abci.ResponseCheckTx, _ error) {
		for range offers {
			results = append(results, new(abci.ResponseCheckTx))
		}
		return results, nil
	}
}

func (admitting) Query(*abci.RequestQuery) (*abci.ResponseQuery, error) {
	return nil, errors.New("no state")
}
func (admitting) Header(int64) (*pb.SignedHeader, error) { return new(pb.SignedHeader), nil }
func (admitting) MaxStreams() int                        { return 1 }

func TestWaitersAreBounded(t *testing.T) {
	hub := NewHub(admitting{})
	server := httptest.NewServer(hub.Before(http.NotFoundHandler()))
	defer server.Close()
	node, err := rpc.NewNode(server.URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	heard := make(chan *pb.Answers, 2*maxWatches)
	stream, err := node.Stream(t.Context(), func(answers *pb.Answers) { heard <- answers })
	if err != nil {
		t.Fatal(err)
	}
	if _, err := node.Stream(t.Context(), nil); err == nil || errors.Is(err, rpc.ErrNoStream) {
		t.Errorf("a stream over the limit gives %v", err)
	}
	offer := func(from, to int) (unwatched int) {
		for i := from; i < to; i++ {
			stream.Offer(&pb.Offer{Tx: []byte(strconv.Itoa(i)), Early: true})
		}
		for left := to - from; left > 0; {
			for _, a := range (<-heard).Admissions {
				if left--; a.Unwatched {
					unwatched++
				}
			}
		}
		return unwatched
	}
	if unwatched := offer(0, maxWatches+3); unwatched != 3 {
		t.Errorf("%d commands are not watched", unwatched)
	}
	hub.Committed(Block{Height: 7, Txs: [][]byte{[]byte("0")}, Results: []*abci.ExecTxResult{{Events: make([]abci.Event, 1)}}})
	if answers := <-heard; answers.Height != 7 || len(answers.Decisions) != 1 {
		t.Errorf("the block brings %v", answers)
	}
	if unwatched := offer(-2, 0); unwatched != 1 {
		t.Errorf("with room for one more, %d of two are not watched", unwatched)
	}
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
	<-stream.Done
}

// An unchecked command holds its rivals back.
func TestChecksGoOnWhileTheClientDoesNotRead(t *testing.T) {
	s := newStream(NewHub(admitting{}), nil)
	offers := []*pb.Offer{{Tx: []byte("a")}}
	for sent := 0; ; sent++ {
		if err := s.admit(batch{offers: offers, check: admitting{}.Arrive(offers, time.Time{}), leave: func() {}}); (err != nil) != (sent == maxUnsent) {
			t.Fatalf("with %d admissions unread, the next gives %v", sent, err)
		} else if err != nil {
			return
		}
	}
}

// committing is a node whose checks wait, and to which all comes at one time.
type committing struct {
	admitting
	committed chan struct{}
	arrivals  chan time.Time
}

func (c committing) Arrive(offers []*pb.Offer, at time.Time) func() ([]*abci.ResponseCheckTx, error) {
	for i := range offers {
		c.arrivals <- at.Add(time.Duration(i) * time.Microsecond)
	}
	return func() ([]*abci.ResponseCheckTx, error) {
		<-c.committed
		return c.admitting.Arrive(offers, at)()
	}
}

func TestCommandsArriveInOrderWhileChecksWait(t *testing.T) {
	const most = maxUnchecked / leastBytes
	busy := committing{committed: make(chan struct{}), arrivals: make(chan time.Time, 2*most)}
	server := httptest.NewServer(NewHub(busy).Before(http.NotFoundHandler()))
	defer server.Close()
	node, err := rpc.NewNode(server.URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	stream, err := node.Stream(t.Context(), func(*pb.Answers) {})
	if err != nil {
		t.Fatal(err)
	}
	var last time.Time
	arrive := func(commands int) {
		for range commands {
			select {
			case <-stream.Done:
				t.Fatal("a command does not arrive")
			case at := <-busy.arrivals:
				if !at.After(last) {
					t.Fatalf("a command arrives at %v, and the one before it at %v", at, last)
				}
				last = at
			}
		}
	}
	for range most / 2 {
		stream.Offer(&pb.Offer{Tx: []byte("a")})
		stream.Offer(&pb.Offer{Tx: []byte("b")})
		arrive(2)
	}
	// There is room for more than the stream's own only once checks have ended.
	const more = ownUnchecked/leastBytes + 1
	for range more {
		stream.Offer(&pb.Offer{Tx: []byte("c")})
	}
	close(busy.committed)
	arrive(more)
}
