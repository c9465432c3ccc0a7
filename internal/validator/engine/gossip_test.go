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
	r, peers := inboxes{mempool.NewReactor(settings, pool, false)}, stoppedPeers{stopped: make(chan p2p.Peer)}
	r.SetSwitch(peers)
	peer := r.InitPeer(mock.NewPeer(nil))
	r.AddPeer(peer)
	for _, tx := range []string{"first", "second", "third", "panic"} {
		r.Receive(p2p.Envelope{Src: peer, ChannelID: mempool.MempoolChannel, Message: &protomem.Txs{Txs: [][]byte{[]byte(tx)}}})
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
