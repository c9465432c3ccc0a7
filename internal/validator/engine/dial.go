// CometBFT waits up to 3 s before it first dials a persistent peer, and 5 s to
// 8 s between later dials, for all of which a restarted validator is missing
// from consensus. This file relies on its switch refusing a second connection.

package engine

import (
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/p2p"

	"github.com/fairbind/fairbind/internal/base/address"
)

// redialEvery is the mean time between two dials of an absent peer.
const redialEvery = time.Second

// keepPeers dials each persistent peer at once, and again while it is absent.
func (e *Engine) keepPeers() {
	for _, peer := range address.List(e.Settings.P2P.PersistentPeers) {
		id, err := address.PeerID(peer)
		if err != nil || p2p.ID(id) == e.node.NodeInfo().ID() {
			continue
		}
		go func() {
			for {
				if !e.node.Switch().Peers().Has(p2p.ID(id)) {
					// The name is looked up each time: CometBFT does so once, and
					// loses a peer that moves, or that had no address yet.
					if at, err := p2p.NewNetAddressString(peer); err == nil {
						_ = e.node.Switch().DialPeerWithAddress(at) // CometBFT's own dials log failures
					}
				}
				select {
				case <-e.Stopping:
					return
				// Two peers that dial in step would drop both connections every time.
				case <-time.After(redialEvery/2 + rand.N(redialEvery)):
				}
			}
		}()
	}
}
