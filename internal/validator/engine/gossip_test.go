package engine

import (
	"context"
	"testing"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/mock"
	protomem "github.com/cometbft/cometbft/proto/tendermint/mempool"
	"github.com/cometbft/cometbft/proxy"

	"github.com/fairbind/fairbind/abci"
)

// handOver is in CheckTx until the test has taken the transaction.
type handOver struct {
	abcitypes.BaseApplication
	checked chan string
}

func (h handOver) CheckTx(_ context.Context, req *abcitypes.RequestCheckTx) (*abcitypes.ResponseCheckTx, error) {
	if string(req.Tx) == "panic" {
		panic("a bug")
	}
	h.checked <- string(req.Tx)
	return new(abcitypes.ResponseCheckTx), nil
}

type stoppedPeers struct {
	p2p.Switcher
	stopped chan p2p.Peer
}

func (s stoppedPeers) StopPeerForError(peer p2p.Peer, _ any) { s.stopped <- peer }

func TestAConnectionDoesNotWaitForItsCommandsToBeChecked(t *testing.T) {
	app, settings := handOver{checked: make(chan string)}, cmtconfig.DefaultMempoolConfig()
	settings.Broadcast = false
	pool := mempool.NewCListMempool(settings, proxy.NewAppConnMempool(abcicli.NewLocalClient(nil, &app), proxy.NopMetrics()), 0)
	places := make(chan string, 4)
	r, peers := inboxes{mempool.NewReactor(settings, pool, false), door{openDoor{placed: places}, settings.MaxTxBytes, abci.FromPeer}}, stoppedPeers{stopped: make(chan p2p.Peer)}
	r.SetSwitch(peers)
	peer := r.InitPeer(mock.NewPeer(nil))
	r.AddPeer(peer)
	for _, tx := range []string{"first", "second", "third", "panic"} {
		r.Receive(p2p.Envelope{Src: peer, ChannelID: mempool.MempoolChannel, Message: &protomem.Txs{Txs: [][]byte{[]byte(tx)}}})
	}
	if len(places) != 4 {
		t.Fatalf("%d of 4 commands have a place before the first check has ended", len(places))
	}
	for _, want := range []string{"first", "second", "third"} {
		if got := <-app.checked; got != want {
			t.Fatalf("%s was checked in place of %s", got, want)
		}
	}
	if <-peers.stopped != peer {
		t.Error("a panic cost another peer")
	}
}

// A place that never ends would hold its rivals for ever.
func TestThePlacesOfAPeerThatQuitsAreGivenUp(t *testing.T) {
	app, settings, abandoned := handOver{checked: make(chan string)}, cmtconfig.DefaultMempoolConfig(), make(chan string, 1)
	pool := mempool.NewCListMempool(settings, proxy.NewAppConnMempool(abcicli.NewLocalClient(nil, &app), proxy.NopMetrics()), 0)
	r := inboxes{mempool.NewReactor(settings, pool, false), door{openDoor{abandoned: abandoned}, settings.MaxTxBytes, abci.FromPeer}}
	peer := r.InitPeer(mock.NewPeer(nil))
	send := func(tx string) {
		r.Receive(p2p.Envelope{Src: peer, ChannelID: mempool.MempoolChannel, Message: &protomem.Txs{Txs: [][]byte{[]byte(tx)}}})
	}
	// This takes the goroutine's turn, so that nothing is checked.
	peer.Get(inboxKey).(*inbox).start.Do(func() {})
	if err := peer.Stop(); err != nil {
		t.Fatal(err)
	}
	for range 20 {
		if send("late"); len(abandoned) != 1 {
			t.Fatal("a command keeps its place")
		}
		<-abandoned
	}
}
