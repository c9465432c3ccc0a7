package verdicts

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/base/queue"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// admitting is a node that admits all, and has no state.
type admitting struct{}

func (admitting) Arrive(_ context.Context, offers []*pb.Offer) func() ([]*abci.ResponseCheckTx, error) {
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
	s := &stream{hub: NewHub(admitting{}), unsent: queue.New[*pb.Admission]()}
	offers := []*pb.Offer{{Tx: []byte("a")}}
	for sent := 0; ; sent++ {
		if err := s.admit(batch{offers, admitting{}.Arrive(t.Context(), offers)}); (err != nil) != (sent == maxUnsent) {
			t.Fatalf("with %d admissions unread, the next gives %v", sent, err)
		} else if err != nil {
			return
		}
	}
}
