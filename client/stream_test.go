package client_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// tapped reaches every validator through a proxy that counts streams, and shows
// each message from a node to edit. With mute set, nothing else gets through.
type tapped struct {
	client.Config
	streams atomic.Int32
	mute    atomic.Bool
}

func tap(t *testing.T, edit func(node int, answers *pb.Answers)) *tapped {
	p := &tapped{Config: through()}
	for i, address := range honest.Nodes {
		target, err := url.Parse(address)
		check(t, err)
		plain := httputil.NewSingleHostReverseProxy(target)
		plain.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if websocket.IsWebSocketUpgrade(r) {
				p.streams.Add(1)
				relayStream(w, r, address, p.mute.Load, func(answers *pb.Answers) { edit(i, answers) })
			} else if !p.mute.Load() {
				plain.ServeHTTP(w, r)
			}
		}))
		t.Cleanup(server.Close)
		p.Nodes = append(p.Nodes, server.URL)
	}
	return p
}

func relayStream(w http.ResponseWriter, r *http.Request, address string, muted func() bool, edit func(*pb.Answers)) {
	near, err := (&websocket.Upgrader{Subprotocols: []string{rpc.StreamProtocol}}).Upgrade(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = near.Close() }()
	node, _ := rpc.NewNode(address, nil) // the address is a node's
	far, err := node.Stream(r.Context(), func(answers *pb.Answers) {
		edit(answers)
		_ = near.WriteMessage(websocket.BinaryMessage, wire.Encode(answers)) // the client may have gone
	})
	for err == nil {
		var data []byte
		var offers pb.Offers
		if _, data, err = near.ReadMessage(); err == nil && offers.Unmarshal(data) == nil {
			for _, offer := range offers.Offers {
				// A client fetches the proof if the one node that it asked is late, and could not when muted.
				offer.Prove = offer.Prove || muted()
				far.Offer(offer)
			}
		}
	}
}

// warm returns a client once a verdict has come early, or for one that does not ask
// for that, once its streams have had the time to open.
func warm(t *testing.T, w *world, p *tapped) *client.Client {
	t.Helper()
	c := open(t, p.Config)
	for range 50 {
		result := submit(t, c, w.signReserve(t, "alice", "budget"))
		if wantOutcome(t, result, authz.Reserved); int(p.streams.Load()) == len(p.Nodes) && result.Receipt.Early() == p.Early {
			return c
		}
	}
	t.Fatal("no verdict comes by stream")
	return nil
}

func TestConcurrentCallsShareOneStreamAndDoNotPoll(t *testing.T) {
	t.Parallel()
	for _, early := range []bool{false, true} {
		w, p := newWorld(t), tap(t, func(int, *pb.Answers) {})
		p.Early = early
		c := warm(t, w, p)
		p.mute.Store(true)
		var calls sync.WaitGroup
		for range 30 {
			command := w.signReserve(t, "bob", "budget")
			calls.Go(func() {
				result, err := c.Submit(t.Context(), command.Tx)
				if err != nil || result.Outcome != authz.Reserved || !result.Proven || result.Reservation != client.ID(command.ID) || result.Receipt.Early() != early {
					t.Errorf("early %t: got %s (%s), %v", early, result.Outcome, result.Reason, err)
				} else if err := c.Verify(result.Receipt); (err != nil) != early || early && !strings.Contains(err.Error(), "early") {
					t.Errorf("early %t: offline, its receipt gives %v", early, err)
				}
			})
		}
		if calls.Wait(); int(p.streams.Load()) != len(p.Nodes) {
			t.Errorf("%d streams were opened", p.streams.Load())
		}
	}
}

func TestAnEarlyVerdictNeedsAQuorumsWord(t *testing.T) {
	t.Parallel()
	var stolen sync.Map
	for name, edit := range map[string]func(node int, answers *pb.Answers){
		"two nodes sign": func(node int, answers *pb.Answers) {
			if node >= 2 {
				answers.Confirmation = nil
			}
		},
		"two pass on another's word": func(node int, answers *pb.Answers) {
			if node < 2 && answers.Confirmation != nil {
				stolen.Store(answers.Height, answers.Confirmation)
			} else if word, ok := stolen.Load(answers.Height); ok {
				answers.Confirmation = word.(*pb.Confirmation)
			} else {
				answers.Confirmation = nil
			}
		},
		"two alter their word": func(node int, answers *pb.Answers) {
			if c := answers.Confirmation; c != nil && node >= 2 {
				c.Signature[0] ^= 1
			}
		},
	} {
		w, p := newWorld(t), tap(t, edit)
		p.Early = true
		c := open(t, p.Config)
		for range 4 {
			result := submit(t, c, w.signReserve(t, "alice", "budget"))
			if wantOutcome(t, result, authz.Reserved); result.Receipt.Early() {
				t.Errorf("%s: the verdict is taken early", name)
			}
		}
	}
}

func TestAStreamCannotPassOffAnotherFact(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var lying atomic.Bool
	p := tap(t, func(node int, answers *pb.Answers) {
		for _, d := range answers.Decisions {
			var f pb.Fact
			if len(d.Facts) == 0 || !lying.Load() || f.Unmarshal(d.Facts[0].Fact) != nil || f.GetSettlement() == nil {
				continue
			}
			if node%2 == 0 {
				f.GetSettlement().Amount++
				d.Facts[0].Fact = wire.Encode(&f)
				continue
			}
			// The reservation is this command's too, and has a true proof.
			n, _ := rpc.NewNode(honest.Nodes[node], upstream) // the address is a node's
			answer, err := n.Query(t.Context(), rpc.Query{Path: rpc.PathFact, Data: []byte(authz.ReservationKey(d.Command)), Height: answers.Height, Prove: true})
			if d.Facts = nil; err == nil {
				paths, _ := proof.FromOps(answer.Proof) // the node is honest
				d.Facts = []*pb.ProvenFact{{Fact: answer.Value, Proof: wire.Encode(paths)}}
			}
		}
	})
	p.Early = true
	c, request := warm(t, w, p), w.request(t, "bob", "budget")
	lying.Store(true)
	request.Use = true
	result, err := c.Reserve(t.Context(), request)
	check(t, err)
	if wantOutcome(t, result, authz.Used); result.Amount != 1 || result.Receipt.Early() {
		t.Errorf("got %+v", result)
	}
}

func TestOneNodeCannotVouchForTheValidators(t *testing.T) {
	t.Parallel()
	w, p := newWorld(t), tap(t, func(int, *pb.Answers) {})
	// Every node confirms on its stream, and only the first answers questions.
	p.mute.Store(true)
	p.Nodes[0], p.Early = honest.Nodes[0], true
	c := open(t, p.Config)
	for range 4 {
		result := submit(t, c, w.signReserve(t, "alice", "budget"))
		if wantOutcome(t, result, authz.Reserved); result.Receipt.Early() {
			t.Error("a verdict is taken early")
		}
	}
	if _, err := c.VouchedGovernance(t.Context()); err == nil || !strings.Contains(err.Error(), "too few nodes") {
		t.Errorf("the set is vouched for, or fails with %v", err)
	}
	if set, err := c.Governance(t.Context()); err != nil || len(set.Validators) != len(p.Nodes) {
		t.Errorf("one node's word gives %v, %v", set, err)
	}
}
