// CometBFT checks a peer's commands on the goroutine that reads the connection,
// where the peer's votes and blocks wait behind every signature and witness.
// This file relies on its mempool reactor taking a message on any goroutine.

package engine

import (
	"errors"
	"sync"
	"time"

	"github.com/cometbft/cometbft/mempool"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	protomem "github.com/cometbft/cometbft/proto/tendermint/mempool"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
)

const (
	inboxKey = "fairbind.inbox"
	// inboxSize is how many of one peer's commands may wait to be checked. Beyond
	// that the connection waits too.
	inboxSize = 1024
)

// tuneGossip wraps two of CometBFT's reactors. Nothing changes on the wire.
func (e *Engine) tuneGossip() error {
	commands, ok := e.node.MempoolReactor().(*mempool.Reactor)
	if !ok {
		return errors.New("cannot reach CometBFT's gossip of commands")
	}
	cmtnode.CustomReactors(map[string]p2p.Reactor{
		"MEMPOOL":   inboxes{commands, e.doorFor(abci.FromPeer)},
		"CONSENSUS": relay{e.node.ConsensusReactor(), &e.signed, e.node.BlockStore().Height, relayAfter(e.Settings.Consensus.TimeoutPropose)},
	})(e.node)
	return nil
}

// inboxes gives each of a peer's commands its place as it is read, and checks
// them in their order on a goroutine of their own.
type inboxes struct {
	*mempool.Reactor
	door door
}

type inbox struct {
	queue chan entrant
	// start waits for the first command, by when the peer runs, and so will quit.
	start sync.Once
}

func (r inboxes) InitPeer(peer p2p.Peer) p2p.Peer {
	peer.Set(inboxKey, &inbox{queue: make(chan entrant, inboxSize)})
	return r.Reactor.InitPeer(peer)
}

func (r inboxes) Receive(e p2p.Envelope) {
	in, ok := e.Src.Get(inboxKey).(*inbox)
	m, _ := e.Message.(*protomem.Txs)
	if !ok || len(m.GetTxs()) == 0 || r.WaitSync() {
		r.Reactor.Receive(e)
		return
	}
	in.start.Do(func() { go r.drain(e.Src, in) })
	for _, tx := range m.Txs {
		// No command is longer, which bounds an inbox's bytes.
		if len(tx) > authz.MaxCommand {
			continue
		}
		entrant := r.door.enter(tx, time.Time{})
		select {
		case in.queue <- entrant:
		case <-e.Src.Quit():
			entrant.Abandon()
		}
	}
	select {
	case <-e.Src.Quit():
		in.abandon()
	default:
	}
}

func (r inboxes) drain(peer p2p.Peer, in *inbox) {
	defer in.abandon()
	for {
		select {
		case e := <-in.queue:
			r.check(peer, e)
		case <-peer.Quit():
			return
		}
	}
}

func (r inboxes) check(peer p2p.Peer, e entrant) {
	// As on the connection, what a peer sends can cost only that peer.
	defer func() {
		if cause := recover(); cause != nil {
			r.Switch.StopPeerForError(peer, cause)
		}
	}()
	if e.refusal() == nil {
		r.Reactor.Receive(p2p.Envelope{Src: peer, ChannelID: mempool.MempoolChannel, Message: &protomem.Txs{Txs: [][]byte{e.tx}}})
	}
}

// abandon empties the inbox of a peer that has quit.
func (in *inbox) abandon() {
	for {
		select {
		case e := <-in.queue:
			e.Abandon()
		default:
			return
		}
	}
}
