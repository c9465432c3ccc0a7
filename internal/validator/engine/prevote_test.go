package engine_test

import (
	"bytes"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/validator/engine"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// A quorum plays all validators but one, which is a real node, through height 1.
type quorum struct {
	t     *testing.T
	node  cmttypes.Address
	keys  []privval.FilePVKey
	state *consensus.State
	round int32
}

func newQuorum(t *testing.T) (*quorum, *member) {
	layout := prepare(t, 3, nil)
	// With 10 of 31 the node leaves block sync alone, and the others are a quorum.
	doc, s := layout.Genesis.Doc, layout.Settings[0]
	doc.Validators[1].Power++
	genesis, err := config.NewGenesis(doc.ChainID, doc.GenesisTime, doc.Validators, layout.Genesis.Params)
	must(t, err)
	data, err := genesis.Encode()
	must(t, err)
	must(t, os.WriteFile(s.GenesisFile(), data, 0o600))
	s.P2P.PersistentPeers, s.App.FixedTimeouts = "", true
	s.Consensus.TimeoutPropose, s.Consensus.TimeoutPrecommit, s.Consensus.TimeoutPrecommitDelta = patience, time.Millisecond, time.Millisecond
	n := start(t, node.Options{Settings: s})
	n.reach(0)

	q := &quorum{t: t, node: privval.LoadFilePVEmptyState(s.PrivValidatorKeyFile(), "").GetAddress()}
	for _, other := range layout.Settings[1:] {
		q.keys = append(q.keys, privval.LoadFilePVEmptyState(other.PrivValidatorKeyFile(), "").Key)
	}
	inside := (*engine.Engine)(reflect.ValueOf(n.Node).Elem().FieldByName("engine").UnsafePointer())
	q.state, _ = inside.Env().ConsensusState.(*consensus.State)
	return q, n
}

func (q *quorum) vote(kind cmtproto.SignedMsgType, round int32, id cmttypes.BlockID) {
	for _, key := range q.keys {
		index, _ := q.state.GetState().Validators.GetByAddress(key.Address)
		vote := &cmttypes.Vote{Type: kind, Height: 1, Round: round, BlockID: id, Timestamp: time.Now(), ValidatorAddress: key.Address, ValidatorIndex: index}
		var err error
		vote.Signature, err = key.PrivKey.Sign(cmttypes.VoteSignBytes(abcitest.ChainID, vote.ToProto()))
		must(q.t, err)
		_, err = q.state.AddVote(vote, "peer")
		must(q.t, err)
	}
}

// proposer returns the index of this round's among the keys, or -1 for the node.
func (q *quorum) proposer() int {
	address := q.state.GetRoundState().Validators.Copy().GetProposer().Address
	return slices.IndexFunc(q.keys, func(key privval.FilePVKey) bool { return bytes.Equal(key.Address, address) })
}

// giveUpUntil ends this round and those after it, until the node proposes, or another does.
func (q *quorum) giveUpUntil(own bool) {
	for {
		q.vote(cmtproto.PrecommitType, q.round, cmttypes.BlockID{})
		q.round++
		eventually(q.t, "the next round begins", func() bool { return q.state.GetRoundState().Round == q.round })
		if own == (q.proposer() < 0) {
			return
		}
	}
}

// prevote returns what the node prevotes for in this round.
func (q *quorum) prevote() cmttypes.BlockID {
	var vote *cmttypes.Vote
	eventually(q.t, "the node prevotes", func() bool {
		vote = q.state.GetRoundState().Votes.Prevotes(q.round).GetByAddress(q.node)
		return vote != nil
	})
	return vote.BlockID
}

// propose names the round in which a quorum has prevoted for the block, or -1.
func (q *quorum) propose(block *cmttypes.Block, prevoted int32) cmttypes.BlockID {
	parts, err := block.MakePartSet(cmttypes.BlockPartSizeBytes)
	must(q.t, err)
	proposal := cmttypes.NewProposal(1, q.round, prevoted, cmttypes.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()})
	proposal.Signature, err = q.keys[q.proposer()].PrivKey.Sign(cmttypes.ProposalSignBytes(abcitest.ChainID, proposal.ToProto()))
	must(q.t, err)
	must(q.t, q.state.SetProposalAndBlock(proposal, block, parts, "peer"))
	return proposal.BlockID
}

// A validator that has locked on a block prevotes for no other. If a faulty one then
// falls silent, the chain stands still until all the correct ones prevote for it.
func TestADoubtedBlockGetsAPrevoteOnceAQuorumHasPrevotedForIt(t *testing.T) {
	t.Parallel()
	q, n := newQuorum(t)
	q.giveUpUntil(true)
	q.prevote()
	own := q.state.GetRoundState().ProposalBlock
	block := &cmttypes.Block{Header: own.Header, Data: cmttypes.Data{Txs: own.Txs}, LastCommit: new(cmttypes.Commit)}
	piece, err := cmttypes.NewMockDuplicateVoteEvidence(1, block.Time, abcitest.ChainID)
	must(t, err)
	block.Evidence.Evidence = cmttypes.EvidenceList{piece}
	block.EvidenceHash = block.Evidence.Hash()

	// A quorum for no block, or for another, vouches for nothing.
	q.giveUpUntil(false)
	q.vote(cmtproto.PrevoteType, 0, cmttypes.BlockID{})
	ownParts, err := own.MakePartSet(cmttypes.BlockPartSizeBytes)
	must(t, err)
	q.vote(cmtproto.PrevoteType, q.round-1, cmttypes.BlockID{Hash: own.Hash(), PartSetHeader: ownParts.Header()})
	id, first := q.propose(block, -1), q.round
	if got := q.prevote(); !got.IsZero() || !strings.Contains(n.logged(), "cannot verify its evidence") {
		t.Fatalf("the node prevotes for %s", got)
	}

	// The quorum's prevotes come too late for that round.
	q.giveUpUntil(false)
	q.vote(cmtproto.PrevoteType, first, id)
	q.propose(block, first)
	if got := q.prevote(); !got.Equals(id) {
		t.Errorf("the node prevotes for %s, and a quorum has for %s", got, id)
	}
}
