// CometBFT checks a peer's commands on the goroutine that reads the connection,
// where the peer's votes and blocks wait behind every signature and witness.
// This file relies on its mempool reactor taking a message on any goroutine.

package engine

import (
	"errors"

	"github.com/cometbft/cometbft/mempool"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	protomem "github.com/cometbft/cometbft/proto/tendermint/mempool"

	"github.com/fairbind/fairbind/authz"
)

const (
	inboxKey = "fairbind.inbox"
	// inboxSize is how many of one peer's commands, of 1 KiB at most, may wait to
	// be checked. Beyond that the connection waits too.
	inboxSize = 1024
)

// tuneGossip wraps two of CometBFT's reactors. Nothing changes on the wire.
func (e *Engine) tuneGossip() error {
	// That transport has queues of its own, and takes no other reactors.
	if e.Settings.P2P.LibP2PEnabled() {
		return nil
	}
	commands, ok := e.node.MempoolReactor().(*mempool.Reactor)
	if !ok {
		return errors.New("cannot reach CometBFT's gossip of commands")
	}
	cmtnode.CustomReactors(map[string]p2p.Reactor{
		"MEMPOOL":   inboxes{commands},
		"CONSENSUS": relay{e.node.ConsensusReactor(), &e.signed, e.node.BlockStore().Height, relayAfter(e.Settings.Consensus.TimeoutPropose)},
	})(e.node)
	return nil
}

// inboxes checks each peer's commands, in their order, on a goroutine of their
// own.
type inboxes struct{ *mempool.Reactor }

func (r inboxes) InitPeer(peer p2p.Peer) p2p.Peer {
	peer.Set(inboxKey, make(chan p2p.Envelope, inboxSize))
	return r.Reactor.InitPeer(peer)
}

func (r inboxes) AddPeer(peer p2p.Peer) {
	r.Reactor.AddPeer(peer)
	if inbox, ok := peer.Get(inboxKey).(chan p2p.Envelope); ok {
		go r.drain(peer, inbox)
	}
}

func (r inboxes) drain(peer p2p.Peer, inbox <-chan p2p.Envelope) {
	// As on the connection, what a peer sends can cost only that peer.
	defer func() {
		if cause := recover(); cause != nil {
			r.Switch.StopPeerForError(peer, cause)
		}
	}()
	for {
		select {
		case e := <-inbox:
			r.Reactor.Receive(e)
		case <-peer.Quit():
			return
		}
	}
}

func (r inboxes) Receive(e p2p.Envelope) {
	inbox, ok := e.Src.Get(inboxKey).(chan p2p.Envelope)
	// Only single commands of agents are queued, which bounds an inbox's bytes.
	if m, _ := e.Message.(*protomem.Txs); !ok || len(m.GetTxs()) != 1 || len(m.Txs[0]) > authz.MaxAgentCommand {
		r.Reactor.Receive(e)
		return
	}
	select {
	case inbox <- e:
	case <-e.Src.Quit():
	}
}
