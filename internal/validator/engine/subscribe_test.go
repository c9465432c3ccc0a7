package engine_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/validator/node"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A dam publishes what it is given in one block, which is more than a node admits.
type dam struct {
	node.App
	key  crypto.PrivKey
	held chan [][]byte
}

func (d dam) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	select {
	case txs := <-d.held:
		envelope := &fairpb.Envelope{Version: 1, Published: txs}
		err := fairmempool.Sign(envelope, abcitest.ChainID, req.Height, req.ProposerAddress, d.key)
		return &abcitypes.ResponsePrepareProposal{Txs: [][]byte{wire.Encode(envelope)}}, err
	default:
		return d.App.PrepareProposal(ctx, req)
	}
}

type notice struct {
	Result struct{ Events map[string][]string }
	Error  *struct{ Data string }
}

type subscriber struct {
	*websocket.Conn
	t *testing.T
}

func dial(t *testing.T, url string) subscriber {
	t.Helper()
	socket, res, err := websocket.DefaultDialer.DialContext(t.Context(), "ws"+strings.TrimPrefix(url, "http")+"/websocket", nil)
	must(t, err)
	must(t, res.Body.Close())
	t.Cleanup(func() { must(t, socket.Close()) })
	return subscriber{socket, t}
}

func (s subscriber) subscribe(query string) notice {
	s.t.Helper()
	must(s.t, s.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"jsonrpc":"2.0","id":1,"method":"subscribe","params":{"query":%q}}`, query)))
	return s.next()
}

func (s subscriber) next() (n notice) {
	s.t.Helper()
	must(s.t, s.SetReadDeadline(time.Now().Add(patience)))
	must(s.t, s.ReadJSON(&n))
	return n
}

func TestASubscriberHearsTheLargestBlockWhole(t *testing.T) {
	t.Parallel()
	const largest = config.MaxPlaces
	settings := prepare(t, 1, func(p *config.Params) { p.Share, p.ResourceShare, p.MaxExecute = largest, largest, largest }).Settings[0]
	held := make(chan [][]byte, 1)
	n := start(t, node.Options{Settings: settings, Build: func(opts abci.Options) (node.App, error) {
		app, err := node.Fair(opts)
		return dam{app, opts.Keys[0], held}, err
	}})
	n.reach(1)
	var permissions []abcitest.Permission
	for r := range 8 {
		permissions = append(permissions, abcitest.OneShot(fmt.Sprint(r), "alice")...)
	}
	p := abcitest.NewPolicy("p", permissions...)
	s := dial(t, n.url)
	// This is the query of docs/wire.md, which leaves envelopes out.
	s.subscribe("tm.event='Tx' AND fairbind.outcome EXISTS")
	send := func(tx []byte) {
		if answer, err := n.rpc.Broadcast(t.Context(), tx); err != nil || answer.Code != 0 {
			t.Fatal(answer, err)
		}
	}
	send(p.Publish().Tx)
	if heard := s.next(); fmt.Sprint(heard.Result.Events["fairbind.outcome"]) != "[published]" {
		t.Fatalf("heard %+v", heard)
	}

	var txs [][]byte
	unheard := map[string]bool{}
	for i := range largest {
		command := p.Reserve("alice", fmt.Sprint(i%8))
		unheard[fmt.Sprintf("%X", command.ID)] = true
		txs = append(txs, command.Tx)
	}
	held <- txs
	heights := map[string]bool{}
	for len(unheard) > 0 {
		heard := s.next()
		if heard.Error != nil || !unheard[heard.Result.Events["tx.hash"][0]] {
			t.Fatalf("with %d commands to come, heard %+v, %+v", len(unheard), heard.Result, heard.Error)
		}
		delete(unheard, heard.Result.Events["tx.hash"][0])
		heights[heard.Result.Events["tx.height"][0]] = true
	}
	if len(heights) != 1 {
		t.Errorf("the commands were in the blocks %v, not in one", heights)
	}
}
