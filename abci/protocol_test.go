package abci_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"strings"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

func atProtocol1(p *config.Params) { p.Protocol = 1 }

func protocolOf(t *testing.T, node *abcitest.Node) uint64 {
	t.Helper()
	info, err := node.App.Info(t.Context(), &abcitypes.RequestInfo{})
	if err != nil {
		t.Fatal(err)
	}
	return info.AppVersion
}

func latest(t *testing.T, node *abcitest.Node, series string) *pb.Fact {
	t.Helper()
	f := new(pb.Fact)
	if err := wire.Decode(node.Query(rpc.PathLatest, []byte(series), 0).Value, f); err != nil {
		t.Fatal(err)
	}
	return f
}

func mustRefuse(t *testing.T, node *abcitest.Node, c *authz.Command, want authz.Outcome, words string) {
	t.Helper()
	if res := node.CheckTx(c.Tx); res.Code != want.Code() || !strings.Contains(res.Log, words) {
		t.Fatalf("the %s was answered with %q, want %s with %q", c.Kind(), res.Log, want, words)
	}
}

// forcePublish has a proposer publish a command that no correct node admits.
func forcePublish(net *abcitest.Net, txs ...[]byte) {
	proposer := net.Nodes[0]
	b := proposer.Propose(net.LastCommit())
	b.Txs = [][]byte{proposer.Envelope(b.Height, &fairpb.Envelope{Version: 1, Published: txs})}
	net.Decide(b, net.Vote(b, 0))
	net.Settle()
}

func TestANewChainStartsAtTheNewestProtocol(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	if got := protocolOf(t, net.Nodes[0]); got != authz.NewestProtocol {
		t.Errorf("the first block would have protocol %d", got)
	}
	net.Settle()
	mustRefuse(t, net.Nodes[0], abcitest.Govern(&pb.Govern{Sequence: 1, Upgrade: &pb.Upgrade{Protocol: authz.NewestProtocol}}), authz.InvalidChange, "already at protocol")
}

// The switch falls at each stage of a race: before its commands are published,
// while they wait, and after.
func TestARaceKeepsItsOrderAcrossAnUpgrade(t *testing.T) {
	for lead := range int64(4) {
		net := abcitest.New(t, abcitest.Options{Tune: atProtocol1})
		policy := abcitest.NewPolicy("ops", abcitest.OneShot("r", "alice", "bob")...)
		run(t, net, policy.Publish(), authz.Published)
		from := net.Height() + 20
		run(t, net, abcitest.Govern(&pb.Govern{Sequence: 1, Upgrade: &pb.Upgrade{Protocol: 2, Height: from}}), authz.Governed)
		suspend := abcitest.Govern(&pb.Govern{Sequence: 2, Suspend: []string{"other"}})
		mustRefuse(t, net.Nodes[0], suspend, authz.NeedsUpgrade, "it moves on at height")
		for net.Height() < from-lead {
			net.Step(net.Nodes[0])
		}
		first, second := policy.Reserve("alice", "r"), policy.Reserve("bob", "r")
		net.Send(first)
		net.Send(second)
		for i := range 5 {
			d := net.Step(net.Nodes[i%4])
			net.Nodes[1].Restart()
			if got := d.Result.ConsensusParamUpdates.GetVersion().GetApp(); (got == 2) != (d.Height == from-1) {
				t.Fatalf("block %d sets version %d, and the switch is at %d", d.Height, got, from)
			}
		}
		if a, b := net.Outcome(first), net.Outcome(second); a != authz.Reserved || b != authz.Conflict {
			t.Errorf("%d blocks before the switch, the race ends %s, %s", lead, a, b)
		}
		if charter := latest(t, net.Nodes[0], "charter").GetCharter(); protocolOf(t, net.AddNode(nil)) != 2 || charter.Since != from || charter.Upgrade != nil {
			t.Errorf("a new node is not at protocol 2, or the charter is %v", charter)
		}
		// It was refused as early, and has kept its place.
		net.Settle()
		want(t, net, suspend, authz.Governed)
	}
}

func TestProtocol1RefusesWhatItLacks(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Tune: atProtocol1})
	for _, g := range []*pb.Govern{
		{Admins: &pb.Admins{Keys: [][]byte{abcitest.Public("heir")}, Threshold: 1}},
		{Names: []*pb.ValidatorName{{PublicKey: net.Nodes[0].Key.PubKey().Bytes(), Name: "ash"}}},
		{Suspend: []string{"ops"}}, {Restore: []string{"ops"}},
	} {
		g.Sequence = 1
		c := abcitest.Govern(g)
		mustRefuse(t, net.Nodes[0], c, authz.NeedsUpgrade, "fairbind validator upgrade")
		b := net.Nodes[0].Propose(net.LastCommit())
		if b.Txs = [][]byte{net.Nodes[0].Envelope(b.Height, &fairpb.Envelope{Version: 1, Published: [][]byte{c.Tx}})}; net.Nodes[1].Process(b) {
			t.Errorf("a block may publish %v", g)
		}
	}
}

func TestANodeThatIsTooOldStopsAtTheSwitch(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	const from = 12
	run(t, net, abcitest.Govern(&pb.Govern{Sequence: 1, Upgrade: &pb.Upgrade{Protocol: authz.NewestProtocol + 1, Height: from}}), authz.Governed)
	node := net.Nodes[0]
	app := node.App.(*abci.App)
	for net.Height() < from {
		if err := app.Err(); err != nil {
			t.Fatalf("it stopped before block %d: %v", net.Height(), err)
		}
		net.Step(node)
	}
	_, again := abci.New(abci.Options{Genesis: net.Genesis, DB: node.DB, Journal: node.Journal})
	for _, err := range []error{app.Err(), again} {
		if err == nil || !strings.Contains(err.Error(), "upgrade fairbind") {
			t.Errorf("got %v", err)
		}
	}
}

func signedBy(g *pb.Govern, admins ...string) *authz.Command {
	body := &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Govern{Govern: g}}
	tx := &pb.Tx{Command: wire.Encode(body)}
	for _, admin := range admins {
		tx.Signatures = append(tx.Signatures, &pb.Signature{PublicKey: abcitest.Public(admin), Signature: ed25519.Sign(abcitest.Key(admin), authz.SignBytes(abcitest.ChainID, body))})
	}
	slices.SortFunc(tx.Signatures, func(a, b *pb.Signature) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	c, err := authz.Parse(wire.Encode(tx))
	if err != nil {
		panic(err)
	}
	return c
}

func TestAChainOutlivesItsFirstAdmins(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	heirs := [][]byte{abcitest.Public("x"), abcitest.Public("y")}
	slices.SortFunc(heirs, bytes.Compare)
	run(t, net, signedBy(&pb.Govern{Sequence: 1, Admins: &pb.Admins{Keys: heirs, Threshold: 2}}, "admin"), authz.Governed)
	next := &pb.Govern{Sequence: 2, Registrars: &pb.Registrars{}}
	for _, signers := range [][]string{{"admin"}, {"x"}, {"admin", "x"}} {
		c := signedBy(next, signers...)
		mustRefuse(t, net.Nodes[0], c, authz.Unauthorized, "admin")
		if refusal, conclusive := authz.Refute(abcitest.ChainID, c, net.Nodes[0].Fact(authz.GovernanceKey(1))); !conclusive || refusal.Outcome != authz.Unauthorized {
			t.Errorf("a client cannot prove the refusal of %v", signers)
		}
		// It may have been admitted before the change, so it stays publishable.
		if forcePublish(net, c.Tx); net.Outcome(c) != authz.Unauthorized {
			t.Errorf("the change by %v got %s", signers, net.Outcome(c))
		}
	}
	run(t, net, signedBy(next, "x", "y"), authz.Governed)
}

func TestValidatorsHaveNamesOfTheirOwn(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	key, other := net.AddNode(nil).Key.PubKey().Bytes(), net.Nodes[0].Key.PubKey().Bytes()
	name := []*pb.ValidatorName{{PublicKey: key, Name: "elm"}}
	mustRefuse(t, net.Nodes[0], abcitest.Govern(&pb.Govern{Sequence: 1, Names: name}), authz.InvalidChange, "is not a validator")
	run(t, net, abcitest.Govern(&pb.Govern{Sequence: 1, Validators: []*pb.Validator{{PublicKey: key, Power: 1}}, Names: name}), authz.Governed)
	if got := latest(t, net.Nodes[0], "charter").GetCharter().Names; len(got) != 1 || got[0].Name != "elm" {
		t.Errorf("the names are %v", got)
	}
	mustRefuse(t, net.Nodes[0], abcitest.Govern(&pb.Govern{Sequence: 2, Names: []*pb.ValidatorName{{PublicKey: other, Name: "ELM"}}}), authz.InvalidChange, "two validators")
	run(t, net, abcitest.Govern(&pb.Govern{Sequence: 2, Validators: []*pb.Validator{{PublicKey: key}}}), authz.Governed)
	if got := latest(t, net.Nodes[0], "charter").GetCharter().Names; len(got) != 0 {
		t.Errorf("a validator that has left keeps its name: %v", got)
	}
}

func TestASuspendedPolicyKeepsWhatItHolds(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	policy := abcitest.NewPolicy("ops", abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 9})
	run(t, net, policy.Publish(), authz.Published)
	earlier, later := policy.Reserve("alice", "r"), policy.Reserve("alice", "r")
	net.Send(earlier)
	net.Send(abcitest.Govern(&pb.Govern{Sequence: 1, Suspend: []string{"ops"}}))
	net.Send(later)
	if net.Settle(); net.Outcome(earlier) != authz.Reserved || net.Outcome(later) != authz.Unauthorized {
		t.Fatalf("the reserves on either side of the suspension got %s and %s", net.Outcome(earlier), net.Outcome(later))
	}
	again := policy.Reserve("alice", "r")
	mustRefuse(t, net.Nodes[0], again, authz.Busy, `suspended policy "ops"`)
	mustRefuse(t, net.Nodes[0], policy.Claim("alice", "r"), authz.Busy, "suspended")
	run(t, net, policy.Use("alice", earlier), authz.Used)
	run(t, net, abcitest.Govern(&pb.Govern{Sequence: 2, Restore: []string{"ops"}}), authz.Governed)
	run(t, net, again, authz.Reserved)
}

func TestAnAttestationIsOneValidatorsWord(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	c := abcitest.NewPolicy("ops", abcitest.OneShot("r", "alice")...).Publish()
	node, set := net.Nodes[2], net.Genesis.Governance()
	for _, decided := range []bool{false, true} {
		if decided {
			net.Run(c)
		}
		encoded := node.Query(rpc.PathAttest, c.ID, 0).Value
		word, signer, err := proof.CheckAttestation(abcitest.ChainID, encoded, c.ID, set)
		if err != nil || word.Decided != decided || word.Height != net.Height()-1 || !bytes.Equal(signer.PublicKey, node.Key.PubKey().Bytes()) {
			t.Fatalf("got %v, %v", word, err)
		}
		for i := range encoded {
			altered := slices.Clone(encoded)
			altered[i] ^= 1
			if _, _, err := proof.CheckAttestation(abcitest.ChainID, altered, c.ID, set); err == nil {
				t.Fatalf("it holds with byte %d altered", i)
			}
		}
	}
	if res := net.AddNode(nil).Query(rpc.PathAttest, c.ID, 0); res.Code == 0 {
		t.Error("a node that is no validator attests")
	}
}
