package verdicts

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestManyStreamsShareOneBoundAndLeaveRoomForAQuietOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := NewHub(admitting{})
		var unchecked atomic.Int64
		for range 100 {
			go func() {
				for r := newStream(hub, nil).room; ; unchecked.Add(rpc.MaxOffers) {
					if _, err := r.take(t.Context(), 1, rpc.MaxOffers); err != nil {
						return
					}
				}
			}()
		}
		if synctest.Wait(); unchecked.Load() != maxUncheckedInAll/leastBytes {
			t.Errorf("%d commands are unchecked", unchecked.Load())
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		if _, err := newStream(hub, nil).room.take(ctx, 800, 1); err != nil {
			t.Errorf("a single command waits for the flood: %v", err)
		}
	})
}

func TestAStreamThatEndsGivesItsRoomBack(t *testing.T) {
	const commands = 1000
	busy := committing{committed: make(chan struct{}), arrivals: make(chan time.Time, commands)}
	hub := NewHub(busy)
	server := httptest.NewServer(hub.Before(http.NotFoundHandler()))
	defer server.Close()
	node, err := rpc.NewNode(server.URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	stream, err := node.Stream(t.Context(), func(*pb.Answers) {})
	if err != nil {
		t.Fatal(err)
	}
	for range commands {
		stream.Offer(&pb.Offer{Tx: []byte("a")})
		<-busy.arrivals
	}
	if hub.room.TryAcquire(maxUncheckedInAll) {
		t.Fatal("the commands take no room")
	}
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
	<-stream.Done
	close(busy.committed)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := hub.room.Acquire(ctx, maxUncheckedInAll); err != nil {
		t.Errorf("the room does not come back: %v", err)
	}
}
