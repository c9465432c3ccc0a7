package abci_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// busyChain has one validator and facts of each usual kind. It also returns a
// command of each kind that could come next, by signer.
func busyChain(tb testing.TB) (*abcitest.Net, map[string][]*authz.Command) {
	net := abcitest.New(tb, abcitest.Options{Powers: []int64{10}})
	permissions := append(abcitest.OneShot(unit, "alice"), abcitest.Permission{Agent: "alice", Resource: "budget", Ceiling: 10, HoldMs: 1000})
	p := abcitest.NewPolicy("api", permissions...)
	net.Run(p.Publish())
	held := p.Take("alice", "budget", 3, false)
	net.Send(held)
	net.Send(p.Take("alice", "budget", 2, true))
	net.Run(p.Claim("alice", "budget"))
	return net, map[string][]*authz.Command{
		"alice": {p.Reserve("alice", unit), p.Take("alice", "budget", 5, true), p.Use("alice", held), p.Release("alice", held), p.Claim("alice", unit)},
		"owner": {p.Next(permissions...).Publish(), abcitest.NewPolicy("other").Publish()},
		"admin": {abcitest.Govern(&pb.Govern{
			Sequence: 1, Validators: []*pb.Validator{{PublicKey: net.Nodes[0].Key.PubKey().Bytes(), Power: 7}}, Registrars: &pb.Registrars{Anyone: true},
		})},
	}
}

// The target signs whatever it is given, so that it gets past the signature.
// What CheckTx admits must get a verdict, and what it refuses must leave no trace.
func FuzzSignedCommand(f *testing.F) {
	_, next := busyChain(f)
	for signer, commands := range next {
		for _, c := range commands {
			f.Add(signer, wire.Encode(c.Body))
		}
	}
	f.Fuzz(func(t *testing.T, signer string, body []byte) {
		signature := ed25519.Sign(abcitest.Key(signer), wire.Frame("fairbind/command/v1", []byte(abcitest.ChainID), body))
		c, err := authz.Parse(wire.Encode(&pb.Tx{Command: body, Signatures: []*pb.Signature{{PublicKey: abcitest.Public(signer), Signature: signature}}}))
		if err != nil {
			return
		}
		net, _ := busyChain(t)
		n := net.Nodes[0]
		res := n.CheckTx(c.Tx)
		if res.Code == authz.BadSignature.Code() {
			t.Fatal(res.Log)
		}
		if published := len(net.Step(n).Txs) > 0; published != (res.Code == 0) {
			t.Fatalf("CheckTx said %d %q, and published is %t", res.Code, res.Log, published)
		}
		if net.Step(n); res.Code == 0 && net.Outcome(c) == authz.Unknown {
			t.Fatal("an admitted command got no verdict")
		}
		n.Restart()
	})
}

// contest returns a chain on which Alice's reserve waits ahead of Bob's, and the
// block that publishes them, not yet decided.
func contest(tb testing.TB) (net *abcitest.Net, p *abcitest.Policy, waiting [][]byte, b *abcitest.Block) {
	net, p = abcitest.New(tb, abcitest.Options{}), abcitest.NewPolicy("api", abcitest.OneShot(unit, "alice", "bob", "carol")...)
	net.Send(p.Publish())
	net.Step(net.Nodes[0])
	net.Step(net.Nodes[0])
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice)
	net.Send(bob)
	return net, p, [][]byte{alice.Tx, bob.Tx}, net.Nodes[0].Propose(net.LastCommit())
}

func processRequest(b *abcitest.Block) *abcitypes.RequestProcessProposal {
	return &abcitypes.RequestProcessProposal{
		Height: b.Height, Time: b.Time, Hash: b.Hash(), ProposerAddress: b.Proposer, ProposedLastCommit: b.LastCommit, Txs: b.Txs,
	}
}

// Each byte of picks names a command to execute. The verdict must not depend on
// a node's pool, and an accepted block must be one that a correct node could build.
func FuzzProcessProposal(f *testing.F) {
	net, p, waiting, last := contest(f)
	net.Decide(last, net.Vote(last, 0))
	carol := p.Reserve("carol", unit)
	net.Send(carol, net.Nodes[0])
	honest := net.Nodes[0].Propose(net.LastCommit())
	whole, _ := testnet.SplitBlock(honest.Txs)
	commands := append(slices.Clone(waiting), carol.Tx, nil)
	f.Add(honest.Txs[0], []byte{0, 1})
	f.Add(honest.Txs[0], []byte{1, 0})
	f.Add(wire.Encode(&fairpb.Envelope{Version: 1, Reports: whole.Reports[1:]}), []byte{0, 1})
	f.Add(wire.Encode(&fairpb.Envelope{Version: 1, Reports: whole.Reports[2:]}), []byte{0, 1})
	f.Add(wire.Encode(&fairpb.Envelope{Version: 1, Published: whole.Published, Signature: whole.Signature}), []byte{})
	f.Add(last.Txs[0], []byte{})
	f.Fuzz(func(t *testing.T, data, picks []byte) {
		b := *honest
		b.Txs = [][]byte{data}
		for _, i := range picks {
			b.Txs = append(b.Txs, commands[int(i)%len(commands)])
		}
		var accepted [2]bool
		for i := range accepted {
			res, err := net.Nodes[i].App.ProcessProposal(t.Context(), processRequest(&b))
			if err != nil {
				t.Fatal(err)
			}
			accepted[i] = res.IsAccepted()
		}
		if accepted[0] != accepted[1] || (!accepted[0] && slices.EqualFunc(b.Txs, honest.Txs, bytes.Equal)) {
			t.Fatalf("the verdicts are %v", accepted)
		}
		if !accepted[0] {
			return
		}
		envelope, executed := testnet.SplitBlock(b.Txs)
		if !bytes.Equal(wire.Encode(envelope), data) {
			t.Fatal("the envelope has a second encoding")
		}
		signers := 0
		for _, genuine := range whole.Reports {
			if slices.ContainsFunc(envelope.Reports, func(r *fairpb.SignedReport) bool { return bytes.Equal(wire.Encode(r), wire.Encode(genuine)) }) {
				signers++
			}
		}
		if signers != len(envelope.Reports) || (signers+len(executed) > 0 && (signers < 3 || !slices.EqualFunc(executed, waiting, bytes.Equal))) {
			t.Fatalf("%d reports, of which %d are genuine, execute %v", len(envelope.Reports), signers, picks)
		}
		if len(envelope.Published) > 0 && !slices.EqualFunc(envelope.Published, whole.Published, bytes.Equal) {
			t.Fatal("a command is published twice, or nobody signed it")
		}
		if _, err := net.Nodes[2].App.FinalizeBlock(t.Context(), b.FinalizeRequest()); err != nil {
			t.Fatal(err)
		}
	})
}

// One validator of the barest quorum signs anything at all. The next block must
// still be valid, and keep the order that the other two saw.
func FuzzSignedReport(f *testing.F) {
	net, _, _, b := contest(f)
	f.Add(net.Nodes[3].Extend(b, 0).VoteExtension)
	f.Add(wire.Encode(&fairpb.Report{Deltas: []int64{1<<63 - 1, 1}, Held: []byte{1}}))
	f.Add(wire.Encode(&fairpb.Report{Deltas: []int64{5}}))
	f.Fuzz(func(t *testing.T, report []byte) {
		net, _, waiting, b := contest(t)
		net.Decide(b, net.Commit(b.Height, 0, net.Nodes[0].Extend(b, 0), net.Nodes[1].Extend(b, 0), net.Nodes[3].Sign(b.Height, 0, report)))
		if _, executed := testnet.SplitBlock(net.Step(net.Nodes[1]).Txs); !slices.EqualFunc(executed, waiting, bytes.Equal) {
			t.Fatalf("the block executes %d commands, and not Alice's and then Bob's", len(executed))
		}
	})
}

// No query may stop the node, and every fact that it returns must be proved.
func FuzzQuery(f *testing.F) {
	net, next := busyChain(f)
	app, reserve := net.Nodes[0].App.(*abci.App), next["alice"][1]
	f.Add(rpc.PathFact, []byte(authz.EpochKey("api", 1)), int64(0))
	f.Add(rpc.PathFact, []byte(authz.GovernanceKey(0)), int64(1))
	f.Add(rpc.PathFact, []byte(authz.ReservationKey(next["alice"][2].Body.GetUse().Reservation)), net.Height()-1)
	f.Add(rpc.PathLatest, []byte("epoch/api"), int64(2))
	f.Add(rpc.PathLatest, []byte("governance"), int64(0))
	f.Add(rpc.PathStanding, wire.Encode(reserve.Holder()), int64(0))
	f.Add(rpc.PathStanding, []byte{}, int64(0))
	f.Add(rpc.PathHead, []byte{}, int64(3))
	f.Add(rpc.PathPending, reserve.ID, int64(0))
	f.Fuzz(func(t *testing.T, path string, data []byte, height int64) {
		res, err := app.Query(t.Context(), &abcitypes.RequestQuery{Path: path, Data: data, Height: height, Prove: true})
		if err != nil || app.Err() != nil {
			t.Fatalf("the query failed with %v, and the node with %v", err, app.Err())
		}
		if refused := res.Code != 0; refused != (res.Log != "") || len(res.Log) > 1024 || (refused && res.Value != nil) {
			t.Fatalf("the answer is %v", res)
		}
		if res.Value == nil {
			return
		}
		switch path {
		case rpc.PathFact, rpc.PathLatest:
			fact := new(pb.Fact)
			if err := wire.Decode(res.Value, fact); err != nil || authz.Key(fact) != string(res.Key) ||
				(path == rpc.PathFact && !bytes.Equal(res.Key, data)) || (height != 0 && res.Height != height) {
				t.Fatalf("the answer is to another question: %v, %v", res, err)
			}
			p, err := proof.FromOps(res.ProofOps)
			if err == nil {
				err = proof.CheckFact(p, string(res.Key), res.Value, net.Chain[res.Height-1].Result.AppHash)
			}
			if err != nil {
				t.Fatal(err)
			}
		case rpc.PathHead:
			head := new(pb.Head)
			if err := wire.Decode(res.Value, head); err != nil || !bytes.Equal(proof.AppHash(head), net.Chain[res.Height-1].Result.AppHash) {
				t.Fatalf("the head %v is not the chain's, %v", head, err)
			}
		case rpc.PathStanding:
			var s pb.Standing
			if err := wire.Decode(res.Value, &s); err != nil || s.Account.GetHeld()+s.Account.GetUsed() > 5 {
				t.Fatalf("the standing is %v, %v", &s, err)
			}
		default:
			t.Fatalf("%q answers %v", path, res)
		}
	})
}

// Nothing that a validator signs as a late report keeps a correct block from passing.
func FuzzLateReport(f *testing.F) {
	net, p := couriered(f, abcitest.Options{})
	c, liar, proposer := p.Reserve("alice", unit), net.Nodes[3], net.Nodes[0]
	net.Send(c)
	f.Add(reportAll(net, liar)[0].Report)
	f.Add(fairmempool.Report{Named: []fairmempool.Named{{ID: string(c.ID), Behind: 2}, {ID: string(c.ID)}}}.Encode())
	others := [][]byte{net.Nodes[1].ReportLate(), net.Nodes[2].ReportLate()}
	f.Fuzz(func(t *testing.T, report []byte) {
		late, err := fairmempool.SignLate(abcitest.ChainID, net.Height(), liar.Address, report, liar.Key)
		if err != nil {
			t.Fatal(err)
		}
		proposer.Restart()
		if news, _ := proposer.Late.Take(report); news {
			t.Fatal("a report without a signature is taken")
		}
		for _, message := range append(others, wire.Encode(late)) {
			_, _ = proposer.Late.Take(message) // the liar's may be too long
		}
		proposer.ReportLate()
		if b := proposer.Propose(net.LastCommit()); !net.Nodes[1].Process(b) || len(b.Txs) != 2 {
			t.Fatalf("the block of %d transactions is refused, or leaves the command out", len(b.Txs))
		}
	})
}
