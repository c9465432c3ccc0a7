package abci_test

// Each test here is a fault that another CometBFT application shipped, with its
// public report. One more, TestTheLargestBlockCommitsInBadger, is in
// internal/state/ledger.

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// field is a length-delimited protobuf field.
func field(number protowire.Number, parts ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), slices.Concat(parts...))
}

// cosmos-sdk 18893 and 19550: validators took the proposer's word for who had
// voted, in which round and with what power.
func TestARepeatedSignerOrAnAlteredCommitIsRejected(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice, liar, judge := p.Reserve("alice", unit), net.Nodes[0], net.Nodes[1]
	net.Send(alice)
	last := liar.Propose(net.LastCommit())
	earlier := net.Vote(last, 0)
	heavy, unflagged := liar.Extend(last, 1), net.Nodes[3].Extend(last, 1)
	heavy.Validator.Power = 1000
	net.Decide(last, net.Vote(last, 1, net.Nodes[:3]...))
	honest := liar.Propose(net.LastCommit())
	if !judge.Process(honest) {
		t.Fatal("the honest block was rejected")
	}

	for name, claimed := range map[string]abcitypes.ExtendedCommitInfo{
		"power": net.Commit(last.Height, 1, heavy),
		"round": earlier,
		"flag":  net.Commit(last.Height, 1, append(net.LastCommit().Votes, unflagged)...),
	} {
		b := liar.Propose(claimed)
		wantExecuted(t, &abcitest.Decided{Block: b}, alice)
		// CometBFT gives the other validators the commit that it has verified.
		if b.LastCommit = honest.LastCommit; judge.Process(b) {
			t.Errorf("a block built on an altered %s was accepted", name)
		}
	}

	envelope, _ := testnet.SplitBlock(honest.Txs)
	envelope.Reports[2] = envelope.Reports[0]
	if honest.Txs[0] = wire.Encode(envelope); judge.Process(honest) {
		t.Error("one signer counted twice")
	}
}

// cosmos-sdk 17393: a vote without an extension made a correct block invalid.
func TestANilOrAbsentVoteDoesNotSpoilACommit(t *testing.T) {
	for _, flag := range []cmtproto.BlockIDFlag{cmtproto.BlockIDFlagNil, cmtproto.BlockIDFlagAbsent} {
		net, p := start(t, abcitest.Options{})
		alice := p.Reserve("alice", unit)
		net.Send(alice)
		b := net.Nodes[0].Propose(net.LastCommit())
		commit := net.Vote(b, 0)
		commit.Votes[0] = abcitypes.ExtendedVoteInfo{Validator: commit.Votes[0].Validator, BlockIdFlag: flag}
		net.Decide(b, commit)
		wantExecuted(t, net.Step(net.Nodes[1]), alice)
	}
}

// cosmos-sdk 17517: votes were checked against the wrong height's validators.
func TestValidatorSetChangesWithANodeDown(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	down, joiner := net.Nodes[3], net.AddNode(nil)
	down.Stop()
	changes := []*pb.Validator{{PublicKey: down.Key.PubKey().Bytes()}, {PublicKey: joiner.Key.PubKey().Bytes(), Power: 25}}
	slices.SortFunc(changes, func(a, b *pb.Validator) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	net.Send(abcitest.Govern(&pb.Govern{Sequence: 1, Validators: changes}))
	// A command waits at every height around the change.
	var waiting []*authz.Command
	for i := range 6 {
		c := abcitest.NewPolicy(fmt.Sprint("p", i)).Publish()
		net.Send(c)
		net.Step(net.Nodes[i%3])
		waiting = append(waiting, c)
	}
	for _, c := range waiting[:5] {
		want(t, net, c, authz.Published)
	}
	if h := net.Height(); down.Power(h) != 0 || joiner.Power(h) != 25 {
		t.Fatalf("the set is %v", net.Validators(h))
	}
	down.Restart()
	run(t, net, p.Reserve("alice", unit), authz.Reserved)
}

// seda-chain 531: a late precommit skips VerifyVoteExtension, and its extension
// then made a correct proposer's block invalid.
func TestJunkExtensionsDoNotSpoilAProposal(t *testing.T) {
	for _, junk := range [][]byte{nil, []byte("junk"), make([]byte, 900<<10)} {
		for honest := 2; honest <= 3; honest++ {
			net, p := start(t, abcitest.Options{})
			alice := p.Reserve("alice", unit)
			net.Send(alice)
			b := net.Nodes[0].Propose(net.LastCommit())
			votes := []abcitypes.ExtendedVoteInfo{net.Nodes[3].Sign(b.Height, 0, junk)}
			if len(junk) > 0 && net.Nodes[0].Verify(b, votes[0]) {
				t.Errorf("%d bytes of junk passed VerifyVoteExtension", len(junk))
			}
			for _, n := range net.Nodes[:honest] {
				votes = append(votes, n.Extend(b, 0))
			}
			net.Decide(b, net.Commit(b.Height, 0, votes...))
			wantExecuted(t, net.Step(net.Nodes[1]), alice)
		}
	}
}

// cometbft 5204: a node panics when it rejects its own extension. Here the
// reports are the longest that a block allows, on clocks that are far apart, and
// the verifier has never seen the block.
func TestTheVerifierAcceptsWhateverExtendVoteProduces(t *testing.T) {
	const share = config.UpdatePlaces
	net, p := start(t, abcitest.Options{
		Tune:      func(p *config.Params) { p.Share, p.ResourceShare = share, share },
		Admission: config.Admission{AgentLimit: share, PolicyLimit: share},
	})
	stranger := net.AddNode(nil)
	for i, skew := range []time.Duration{0, math.MaxInt64, math.MinInt64, -time.Hour} {
		net.Nodes[i].Skew = skew
	}
	// Without reports nothing executes, so each block adds a whole share.
	for i, proposer := range net.Voters() {
		b, whole := proposer.Propose(abcitypes.ExtendedCommitInfo{}), &fairpb.Envelope{Version: 1}
		for range share {
			whole.Published = append(whole.Published, p.Reserve("alice", unit).Tx)
			proposer.CheckTx(whole.Published[len(whole.Published)-1])
			net.Advance(time.Millisecond)
		}
		b.Txs = [][]byte{proposer.Envelope(b.Height, whole)}
		commit := net.Vote(b, 0)
		for _, vote := range commit.Votes {
			var report fairpb.Report
			if err := wire.Decode(vote.VoteExtension, &report); err != nil || len(report.Deltas) != (i+1)*share {
				t.Fatalf("the report on block %d has %d stamps, %v", b.Height, len(report.Deltas), err)
			}
			if !stranger.Verify(b, vote) {
				t.Errorf("a correct report on block %d was rejected", b.Height)
			}
		}
		net.Decide(b, commit)
	}
}

// cometbft 1018: what an application kept from one round leaked into the block
// of another. Decide and AddNode fail the test if any node's results differ.
func TestOnlyTheDecidedBlockCounts(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice, net.Nodes[0])
	net.Send(bob, net.Nodes[1])
	decided, lost := net.Nodes[0].Propose(net.LastCommit()), net.Nodes[1].Propose(net.LastCommit())
	net.Vote(lost, 0)
	net.Decide(decided, net.Vote(decided, 1, net.Nodes[0], net.Nodes[2], net.Nodes[3]))

	// The same again, now that the blocks differ in what they execute.
	decided = net.Nodes[2].Propose(net.LastCommit())
	net.Nodes[1].Propose(abcitypes.ExtendedCommitInfo{})
	wantExecuted(t, net.Decide(decided, net.Vote(decided, 1)), alice)
	net.Settle()
	if net.AddNode(nil).Fact(authz.VerdictKey(bob.ID)).GetVerdict().GetOutcome() != pb.Outcome(authz.Conflict) {
		t.Error("a node that only replayed the blocks lacks Bob's verdict")
	}
}

// mezod 687: bytes that the decoder skipped let a validator bloat blocks.
func TestUnknownFieldsPaddingAndTrailingBytesAreRefused(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n, bob := net.Nodes[0], p.Reserve("bob", unit)
	net.Send(p.Reserve("alice", unit))
	vote := net.Step(n).Commit.Votes[0]
	b := n.Propose(net.LastCommit())
	envelope, _ := testnet.SplitBlock(b.Txs)
	first, rest := wire.Encode(envelope.Reports[0]), wire.Encode(&fairpb.Envelope{Reports: envelope.Reports[1:], Version: 1})
	process := func(envelope []byte) bool {
		b.Txs[0] = envelope
		return n.Process(b)
	}
	for what, tc := range map[string]struct {
		good    []byte
		accepts func([]byte) bool
	}{
		"an envelope":     {b.Txs[0], process},
		"a signed report": {first, func(data []byte) bool { return process(append(field(1, data), rest...)) }},
		"a published command": {bob.Tx, func(data []byte) bool {
			return process(n.Envelope(b.Height, &fairpb.Envelope{Reports: envelope.Reports, Published: [][]byte{data}, Version: 1}))
		}},
		"a submitted command": {bob.Tx, func(data []byte) bool { return n.CheckTx(data).Code == 0 }},
		"an extension": {vote.VoteExtension, func(data []byte) bool {
			return n.Verify(b, abcitypes.ExtendedVoteInfo{Validator: vote.Validator, VoteExtension: data})
		}},
	} {
		if !tc.accepts(tc.good) {
			t.Errorf("%s is refused as it is", what)
		}
		_, _, firstField := protowire.ConsumeField(tc.good)
		for how, data := range map[string][]byte{
			"an unknown field": slices.Concat(tc.good, field(14, []byte("padding"))),
			"an empty group":   slices.Concat(tc.good, []byte{14<<3 | 3, 14<<3 | 4}),
			"a padded tag":     slices.Concat([]byte{tc.good[0] | 0x80, 0}, tc.good[1:]),
			"a repeated field": slices.Concat(tc.good[:firstField], tc.good),
			"a trailing byte":  slices.Concat(tc.good, []byte{0}),
		} {
			if tc.accepts(data) {
				t.Errorf("%s is accepted with %s", what, how)
			}
		}
	}
}

// heimdall-v2 608: the proposer summed the lengths of its transactions, without
// the bytes that frame each. Propose fails the test if a block is over the limit.
func TestManyTinyCommandsFitMaxTxBytes(t *testing.T) {
	const each = 100
	net, p := start(t, abcitest.Options{
		Admission: config.Admission{AgentLimit: 2 * each, PolicyLimit: 2 * each}, Tune: func(p *config.Params) { p.ResourceShare = p.Share },
	})
	n, reserve := net.Nodes[0], p.Reserve("alice", unit)
	run(t, net, reserve, authz.Reserved)
	// A use is the smallest command that takes one place.
	send := func() {
		for range each {
			net.Send(p.Use("alice", reserve), n)
		}
	}
	send()
	net.Step(n)
	send()
	whole := cmttypes.ComputeProtoSizeForTxs(cmttypes.ToTxs(n.Propose(net.LastCommit()).Txs))
	one := cmttypes.ComputeProtoSizeForTxs([]cmttypes.Tx{p.Use("alice", reserve).Tx})
	// The limits fall at every offset within a command.
	for cut := range one {
		net.MaxTxBytes = whole - 1 - cut*(one+1)%(each*one/2)
		b := n.Propose(net.LastCommit())
		spare := net.MaxTxBytes - cmttypes.ComputeProtoSizeForTxs(cmttypes.ToTxs(b.Txs))
		if len(b.Txs) != 1+each || spare > one+8 || !net.Nodes[1].Process(b) {
			t.Fatalf("in %d bytes, %d transactions leave %d unused, or are rejected", net.MaxTxBytes, len(b.Txs), spare)
		}
	}
}

// namada 641 and cosmos-sdk 26703: execution leaned on what an earlier phase or
// the node's own pool had left behind.
func TestFinalizeBlockAloneGivesTheSameHashes(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	follower := net.AddNode(nil)
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(p.Reserve("carol", unit), follower)
	net.Send(bob, follower)
	net.Send(alice, net.Voters()...)
	net.Send(bob, net.Voters()...)
	follower.Stop()
	blocks := []*abcitest.Decided{net.Step(net.Nodes[0]), net.Step(net.Nodes[1])}
	wantExecuted(t, blocks[1], alice, bob)

	// Restart gives the follower FinalizeBlock and Commit, and nothing else. It
	// fails the test if a result differs.
	follower.Restart()
	info, err := follower.App.Info(t.Context(), &abcitypes.RequestInfo{})
	if err != nil || !bytes.Equal(info.LastBlockAppHash, blocks[1].Result.AppHash) {
		t.Fatalf("the follower is at %v, %v", info, err)
	}
	if len(follower.App.(*abci.App).Unpublished()) != 1 {
		t.Error("the follower's pool should differ by Carol's reserve")
	}
}
