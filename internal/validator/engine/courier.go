// CometBFT carries a validator's word only with its votes, and an idle chain has
// none. This file adds a p2p channel for late reports. It relies on a peer that
// lacks a channel being sent nothing on it, and on the consensus reactor reading a
// connection while PrepareProposal waits.

package engine

import (
	"time"

	"github.com/cometbft/cometbft/p2p"
	gogotypes "github.com/cosmos/gogoproto/types"
	"golang.org/x/time/rate"

	"github.com/fairbind/fairbind/abci"
)

const (
	lateChannel  = byte(0x70)
	allowanceKey = "fairbind.late"
	// A peer may send this many late reports a second, its own and those that it
	// relays, and this many bytes of them. The rest is dropped.
	latePerSecond, lateBytesPerSecond = 2000, 32 << 20
	// lateGap is the least time between two of this node's own.
	lateGap = time.Millisecond
)

// A Courier carries late reports. The application gets it before the engine exists.
type Courier struct {
	p2p.BaseReactor
	reports *abci.LateReports
	pacer   *pacer
}

var _ abci.Courier = (*Courier)(nil)

// NewCourier returns the courier of a node, for its application and its engine.
func NewCourier(h *Host) *Courier {
	c := &Courier{pacer: newPacer(h.Settings)}
	c.BaseReactor = *p2p.NewBaseReactor("LateReports", c)
	return c
}

// Serve implements abci.Courier.
func (c *Courier) Serve(reports *abci.LateReports) { c.reports = reports }

// Patience implements abci.Courier.
func (c *Courier) Patience() time.Duration { return c.pacer.patience() }

// GetChannels implements p2p.Reactor.
func (c *Courier) GetChannels() []*p2p.ChannelDescriptor {
	const framing = 8
	return []*p2p.ChannelDescriptor{{
		ID: lateChannel, Priority: 8, SendQueueCapacity: 64, RecvMessageCapacity: c.reports.MaxBytes() + framing, MessageType: new(gogotypes.BytesValue),
	}}
}

// InitPeer implements p2p.Reactor.
func (c *Courier) InitPeer(peer p2p.Peer) p2p.Peer {
	peer.Set(allowanceKey, rate.NewLimiter(lateBytesPerSecond, lateBytesPerSecond/4))
	return peer
}

// Receive keeps a report that is news. A bad one costs its peer nothing but its
// allowance: the peer may be a block ahead in a change of keys.
func (c *Courier) Receive(e p2p.Envelope) {
	message, _ := e.Message.(*gogotypes.BytesValue)
	allowance, ok := e.Src.Get(allowanceKey).(*rate.Limiter)
	if !ok || !allowance.AllowN(time.Now(), max(len(message.GetValue()), lateBytesPerSecond/latePerSecond)) {
		return
	}
	if news, err := c.reports.Take(message.GetValue()); err != nil {
		c.Logger.Debug("dropped a late report", "peer", e.Src.ID(), "err", err)
	} else if news && c.reports.Relays() {
		c.send(message, e.Src)
	}
}

// send gives up on a peer whose queue is full. The next vote will do instead.
func (c *Courier) send(message *gogotypes.BytesValue, except p2p.Peer) {
	for _, peer := range c.Switch.Peers().Copy() {
		if except == nil || peer.ID() != except.ID() {
			peer.TrySend(p2p.Envelope{ChannelID: lateChannel, Message: message})
		}
	}
}

// OnStart implements service.Service.
func (c *Courier) OnStart() error {
	go func() {
		for {
			select {
			case <-c.Quit():
				return
			case <-c.reports.Grown():
			}
			// An error has failed the application, which stops the node.
			if message, _ := c.reports.Next(); message != nil {
				c.send(&gogotypes.BytesValue{Value: message}, nil)
				time.Sleep(lateGap)
			}
		}
	}()
	return nil
}
