package node

import (
	"math/rand/v2"
	"strings"
	"time"

	"github.com/cometbft/cometbft/p2p"
)

// redialEvery is the mean time between two dials of an absent peer.
const redialEvery = time.Second

// keepPeers dials each persistent peer at once, and again while it is absent.
// CometBFT alone waits up to 3 s before its first dial, and 5 s to 8 s between
// later ones, for all of which a restarted validator is missing from consensus.
func (n *Node) keepPeers() {
	if n.settings.P2P.LibP2PEnabled() {
		return
	}
	for peer := range strings.SplitSeq(n.settings.P2P.PersistentPeers, ",") {
		go func() {
			address, err := p2p.NewNetAddressString(strings.TrimSpace(peer))
			if err != nil || address.ID == n.engine.NodeInfo().ID() {
				return
			}
			for {
				// This does nothing for a connected peer. CometBFT's own dials log failures.
				_ = n.engine.Switch().DialPeerWithAddress(address)
				select {
				case <-n.stopping:
					return
				// Two peers that dial in step would drop both connections every time.
				case <-time.After(redialEvery/2 + rand.N(redialEvery)):
				}
			}
		}()
	}
}
