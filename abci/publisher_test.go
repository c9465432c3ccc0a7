package abci_test

import (
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// CometBFT accepts any validator's address in a header, whoever proposes.
func TestAProposerCannotSpendAnothersShare(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	p := abcitest.NewPolicy("api", abcitest.OneShot(unit, "bob")...)
	run(t, net, p.Publish(), authz.Published)
	faulty, victim := net.Nodes[3], net.Nodes[0]
	net.Send(p.Reserve("bob", unit), faulty)
	b := faulty.Propose(net.LastCommit())
	if !victim.Process(b) {
		t.Fatal("the block is refused in its proposer's own name")
	}
	if b.Proposer = victim.Address; net.Nodes[1].Process(b) {
		t.Error("the block is accepted in the victim's name")
	}
}

func TestASeparatePublisherKey(t *testing.T) {
	separate := ed25519.GenPrivKeyFromSecret([]byte("publisher"))
	net := abcitest.New(t, abcitest.Options{Special: map[int]abcitest.Builder{0: func(opts abci.Options) (abcitypes.Application, error) {
		opts.Keys = []crypto.PrivKey{separate}
		return abci.New(opts)
	}}})
	remote := net.Nodes[0]
	publishes := func(policy string) bool {
		net.Send(abcitest.NewPolicy(policy).Publish())
		envelope, _ := testnet.SplitBlock(net.Step(remote).Txs)
		net.Settle()
		return len(envelope.GetPublished()) > 0
	}
	govern := func(sequence uint64, power int64, key []byte) {
		change := &pb.Validator{PublicKey: remote.Key.PubKey().Bytes(), Power: power, PublisherKey: key}
		run(t, net, abcitest.Govern(&pb.Govern{Sequence: sequence, Validators: []*pb.Validator{change}}), authz.Governed)
	}
	if publishes("a") {
		t.Error("it publishes with a key that is not on record")
	}
	if govern(1, 10, separate.PubKey().Bytes()); !publishes("b") {
		t.Error("it does not publish with the key on record")
	}
	if govern(2, 11, nil); !publishes("c") {
		t.Error("a change of power has lost its key")
	}
}
