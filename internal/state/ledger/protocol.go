package ledger

import (
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/fairbind/fairbind/authz"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Supported returns an error for a protocol that is too new for this version.
func Supported(protocol uint32) error {
	if protocol <= authz.NewestProtocol {
		return nil
	}
	return fmt.Errorf("the chain has moved to protocol %d, and this version supports up to %d: upgrade fairbind; its data needs no change", protocol, authz.NewestProtocol)
}

// Charter returns the committed charter, which has the protocol of the next
// block. Any goroutine may call it, and none may change what it returns.
func (l *Ledger) Charter() *pb.Charter { return l.charter.Load() }

func (l *Ledger) readCharter() error {
	view := l.store.View()
	charter := authz.CurrentCharter(view)
	// CometBFT asks for the first block's protocol before it gives genesis.
	if l.store.Head().Size_ == 0 {
		charter = &pb.Charter{Protocol: max(l.machine.Params.Protocol, 1), Since: 1}
	}
	l.charter.Store(charter)
	return view.Err()
}

// versionUpdate has CometBFT put a new protocol in the headers from the next on.
func (b *Block) versionUpdate() *cmtproto.ConsensusParams {
	if next := authz.ProtocolOf(b.View); next != b.protocol {
		return &cmtproto.ConsensusParams{Version: &cmtproto.VersionParams{App: uint64(next)}}
	}
	return nil
}
