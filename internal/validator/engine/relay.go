// CometBFT learns only late which parts of a block a peer has, so each validator
// would send the whole block to all the others, who have it from the proposer.
// This file relies on its consensus reactor sending parts through the peer that
// InitPeer was given, with Send, and trying again when that returns false.

package engine

import (
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
)

const (
	// relayPause keeps CometBFT's gossip, which retries at once, from spinning.
	relayPause = 5 * time.Millisecond
	relayKey   = "fairbind.relay"
)

// relayAfter is how long a validator leaves a block to its proposer. It is far
// below the timeout, so a peer that the proposer passed over can still vote.
func relayAfter(timeoutPropose time.Duration) time.Duration {
	return min(250*time.Millisecond, timeoutPropose/8)
}

// lastSigned holds the heights of this node's latest vote and proposal.
type lastSigned struct{ vote, proposal atomic.Int64 }

// A relay is CometBFT's consensus reactor, slower to pass on another
// validator's large block.
type relay struct {
	*consensus.Reactor
	signed *lastSigned
	// stored returns the height of the last decided block.
	stored func() int64
	after  time.Duration
}

func (r relay) InitPeer(peer p2p.Peer) p2p.Peer {
	wrapped := &relayPeer{Peer: peer, relay: r, logger: r.Logger.With("module", "relay")}
	peer.Set(relayKey, wrapped)
	r.Reactor.InitPeer(wrapped)
	return peer
}

func (r relay) Receive(e p2p.Envelope) {
	if _, ok := e.Message.(*cmtcons.BlockPart); ok {
		if peer, ok := e.Src.Get(relayKey).(*relayPeer); ok {
			peer.fed.Store(true)
		}
	}
	r.Reactor.Receive(e)
}

type relayPeer struct {
	p2p.Peer
	relay  relay
	logger log.Logger
	// fed says that the peer has sent a part, and so has another source of them.
	fed atomic.Bool
	// Parts of this height wait until then. Only the peer's goroutine for block
	// parts uses these.
	height int64
	until  time.Time
}

func (p *relayPeer) Send(e p2p.Envelope) bool {
	if part, ok := e.Message.(*cmtcons.BlockPart); ok && p.holds(part, time.Now()) {
		p.logger.Debug("leaving a block to its proposer", "height", part.Height, "peer", p.ID())
		time.Sleep(relayPause)
		return false
	}
	return p.Peer.Send(e)
}

// holds depends on no third node, and delays a height once at most. A node
// that does not vote never holds, since it may be a validator's one sentry.
func (p *relayPeer) holds(part *cmtcons.BlockPart, now time.Time) bool {
	signed := p.relay.signed
	votes, proposed := signed.vote.Load() >= max(part.Height-1, 1), signed.proposal.Load() == part.Height
	if part.Part.Proof.Total == 1 || !p.fed.Load() || !votes || proposed || part.Height <= p.relay.stored() {
		return false
	}
	if part.Height > p.height {
		p.height, p.until = part.Height, now.Add(p.relay.after)
	}
	return now.Before(p.until)
}
