package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/authz"
)

// minRequestBytes holds the largest command in hex, and the call around it.
const minRequestBytes = 4 * authz.MaxCommand

// checkEngine refuses the settings that CometBFT accepts, and that would break a
// promise on any chain.
func (s *Settings) checkEngine() error {
	c := s.Consensus
	switch {
	case s.BlockSync.AdaptiveSync:
		return errors.New("blocksync.adaptive_sync must be false: it can make a validator sign twice")
	case s.P2P.LibP2PEnabled():
		return errors.New("p2p.libp2p.enabled must be false: that transport is experimental, and cannot reach nodes that use the usual one")
	case s.P2P.TestFuzz || s.P2P.TestDialFail:
		return errors.New("p2p.test_fuzz and p2p.test_dial_fail must be false: they break connections on purpose")
	case s.P2P.MaxPacketMsgPayloadSize == 0:
		return errors.New("p2p.max_packet_msg_payload_size must be above 0, or no peer could be heard")
	case s.FilterPeers:
		return errors.New("filter_peers must be false: the application has no filter, so every peer would be refused")
	case !s.Mempool.Broadcast:
		return errors.New("mempool.broadcast must be true, or a command sent to this node would take no place in line at the others")
	case c.TimeoutProposeDelta == 0 || c.TimeoutPrevoteDelta == 0 || c.TimeoutPrecommitDelta == 0:
		return errors.New("consensus.timeout_propose_delta, timeout_prevote_delta and timeout_precommit_delta must be above 0, or a slow network could fail every round")
	case s.RPC.MaxBodyBytes < minRequestBytes || (s.RPC.MaxHeaderBytes != 0 && s.RPC.MaxHeaderBytes < minRequestBytes):
		return fmt.Errorf("rpc.max_body_bytes and rpc.max_header_bytes must be at least %d, or the largest command could not be sent", minRequestBytes)
	case s.DBBackend == "memdb":
		return errors.New("db_backend must not be memdb: the node would forget its blocks, and keep their results")
	case s.DBBackend != "goleveldb":
		return fmt.Errorf(`db_backend is %.80q, and must be "goleveldb": no other is built in`, s.DBBackend)
	case !slices.Contains([]string{"kv", "null", "psql"}, s.TxIndex.Indexer):
		return fmt.Errorf(`tx_index.indexer is %.80q, and must be "kv", "null" or "psql": CometBFT would index nothing`, s.TxIndex.Indexer)
	}
	return nil
}
