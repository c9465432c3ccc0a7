// CometBFT verifies evidence against the header of its height, which a node that
// was state-synced or pruned may lack. It then halts at the block that carries the
// evidence, and drops each peer that gossips it. This file relies on the fields
// consensus.State.blockExec and BlockExecutor.evpool, as no option sets the pool,
// and on block sync sharing that executor.

package engine

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/evidence"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"
)

// restAfterOffer is how many of a validator's proposals go without evidence after
// one that had some. Others may be unable to verify it, and vote the block down,
// and a faulty validator can make new evidence against itself at will.
const restAfterOffer = 7

// An evidencePool is CometBFT's, as the block executor sees it. Only the goroutine
// that executes blocks uses it.
type evidencePool struct {
	*evidence.Pool
	accuse func([]abcitypes.Misbehavior) error
	fail   func(error)
	// unverified is what is wrong with the evidence of the block last validated.
	unverified error
	// offered holds the hashes of the pending evidence that this node has proposed.
	offered map[string]bool
	rest    int
	// known is the size of the pool when it was last read.
	known uint32
}

// guardEvidence puts this file's pool and reactor in place of CometBFT's.
func (e *Engine) guardEvidence() error {
	executor, err := fieldOf[*sm.BlockExecutor](e.consensus, "blockExec")
	if err != nil {
		return err
	}
	pool, err := fieldOf[sm.EvidencePool](*executor, "evpool")
	if err != nil {
		return err
	}
	e.evidence = evidencePool{Pool: e.node.EvidencePool(), accuse: e.opts.Accuse, fail: e.Fail}
	*pool = &e.evidence

	found, _ := e.node.Switch().Reactor("EVIDENCE")
	reactor, ok := found.(*evidence.Reactor)
	if !ok {
		return errors.New("cannot reach CometBFT's gossip of evidence")
	}
	cmtnode.CustomReactors(map[string]p2p.Reactor{"EVIDENCE": evidenceGossip{reactor, e.node.BlockStore()}})(e.node)
	return nil
}

// fieldOf reaches an unexported field, and fails unless it has the type F.
func fieldOf[F any, S consensus.State | sm.BlockExecutor](of *S, name string) (*F, error) {
	field := reflect.ValueOf(of).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[F]() {
		return nil, fmt.Errorf("CometBFT's %T has no field %s of type %s", of, name, reflect.TypeFor[F]())
	}
	return (*F)(field.Addr().UnsafePointer()), nil
}

// CheckEvidence leaves its finding to the prevote. No block is decided unless a
// correct validator has prevoted for it, and so has verified its evidence.
func (p *evidencePool) CheckEvidence(list cmttypes.EvidenceList) error {
	p.unverified = p.Pool.CheckEvidence(list)
	return nil
}

// PendingEvidence offers each piece once. Every validator that has it does so.
func (p *evidencePool) PendingEvidence(maxBytes int64) (fresh []cmttypes.Evidence, size int64) {
	if p.rest > 0 {
		p.rest--
		return nil, 0
	}
	pending, size := p.Pool.PendingEvidence(maxBytes)
	offered := make(map[string]bool, len(pending))
	for _, piece := range pending {
		hash := string(piece.Hash())
		if offered[hash] = true; !p.offered[hash] {
			fresh = append(fresh, piece)
		}
	}
	if p.offered = offered; len(fresh) == 0 {
		return nil, 0
	}
	p.rest = restAfterOffer
	return fresh, size
}

// Update also passes on the evidence that this node has verified, since it may
// never get into a block.
func (p *evidencePool) Update(state sm.State, committed cmttypes.EvidenceList) {
	p.Pool.Update(state, committed)
	if size := p.Size(); size != p.known || len(committed) > 0 {
		pending, _ := p.Pool.PendingEvidence(state.ConsensusParams.Evidence.MaxBytes)
		if err := p.accuse(cmttypes.EvidenceList(pending).ToABCI()); err != nil {
			p.fail(err)
		}
		p.known = size
	}
}

// evidenceGossip ignores evidence from heights that this node has no block of.
type evidenceGossip struct {
	*evidence.Reactor
	blocks sm.BlockStore
}

func (r evidenceGossip) Receive(e p2p.Envelope) {
	if list, ok := e.Message.(*cmtproto.EvidenceList); ok {
		list.Evidence = slices.DeleteFunc(list.Evidence, func(encoded cmtproto.Evidence) bool {
			piece, err := cmttypes.EvidenceFromProto(&encoded)
			return err == nil && (piece.Height() < r.blocks.Base() || piece.Height() > r.blocks.Height())
		})
	}
	r.Reactor.Receive(e)
}
