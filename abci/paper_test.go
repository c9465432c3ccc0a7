package abci_test

// Each test here is a statement of "Fair Binding for Hidden-State Authorization
// in Byzantine SMR", played on the real application. Alice is always first.

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// unfairChain has binding but no fair order.
func unfairChain(t *testing.T) (*abcitest.Net, *abcitest.Policy) {
	return start(t, abcitest.Options{Build: abcitest.Using(testnet.Unfair)})
}

// leadBackwards has node 0 propose its next block's commands in reverse, and
// reports whether the others took the block.
func leadBackwards(t *testing.T, net *abcitest.Net) bool {
	t.Helper()
	b := net.Nodes[0].Propose(net.LastCommit())
	_, commands := testnet.SplitBlock(b.Txs)
	if len(commands) < 2 {
		t.Fatalf("the leader has %d commands to reorder", len(commands))
	}
	slices.Reverse(commands)
	if !slices.ContainsFunc(net.Nodes[1:], func(n *abcitest.Node) bool { return n.Process(b) }) {
		return false
	}
	net.Decide(b, net.Vote(b, 0))
	return true
}

// Figure 1(a).
func bindingWithoutFairOrder(t *testing.T) {
	net, p := unfairChain(t)
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice)
	net.Send(bob)
	if !leadBackwards(t, net) {
		t.Fatal("without reports, nothing should tell the validators that the order is wrong")
	}
	want(t, net, bob, authz.Reserved)
	want(t, net, alice, authz.Conflict)
	// Safety holds, and that is just what costs Alice her turn.
	wantRefused(t, net, p.Use("alice", alice), authz.NoReservation)
	run(t, net, p.Use("bob", bob), authz.Used)
}

// Figure 1(b).
func fairOrderWithoutBinding(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice, bob := p.Claim("alice", unit), p.Claim("bob", unit)
	net.Send(alice)
	net.Send(bob)
	net.Step(net.Nodes[0])
	if leadBackwards(t, net) {
		t.Fatal("the claims were reordered")
	}
	wantExecuted(t, net.Step(net.Nodes[1]), alice, bob)
	want(t, net, alice, authz.Claimed)
	want(t, net, bob, authz.Claimed)

	// Her claim is first, and the prefix still holds nothing against him.
	reserve := p.Reserve("bob", unit)
	run(t, net, reserve, authz.Reserved)
	run(t, net, p.Use("bob", reserve), authz.Used)
	wantRefused(t, net, p.Reserve("alice", unit), authz.Conflict)
}

// Figure 1(c).
func fairOrderWithBinding(t *testing.T) {
	liar := abcitest.Using(testnet.Cheats{Lie: true}.Wrap(node.Fair))
	net, p := start(t, abcitest.Options{Special: map[int]abcitest.Builder{0: liar}})
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice)
	net.Send(bob)
	// The liar's report is one of only three.
	b := net.Nodes[0].Propose(net.LastCommit())
	net.Decide(b, net.Vote(b, 0, net.Nodes[:3]...))
	if leadBackwards(t, net) {
		t.Fatal("the reserves were reordered")
	}
	wantExecuted(t, net.Step(net.Nodes[1]), alice, bob)
	want(t, net, alice, authz.Reserved)
	want(t, net, bob, authz.Conflict)

	// Her reservation binds for as long as she likes to wait.
	wantRefused(t, net, p.Take("bob", unit, 1, true), authz.Conflict)
	wantRefused(t, net, p.Use("bob", alice), authz.NoReservation)
	run(t, net, p.Use("alice", alice), authz.Used)
	wantRefused(t, net, p.Use("alice", alice), authz.AlreadyUsed)
}

// One trusted server admits in order and executes at once, so the first request
// wins with no reports, and no reservation is ever left open.
func TestPropositionTrustedFIFOBaseline(t *testing.T) {
	for _, agents := range [][]string{{"alice", "bob"}, {"bob", "alice"}} {
		net, p := start(t, abcitest.Options{Powers: []int64{1}, Build: abcitest.Using(testnet.Unfair)})
		first, second := p.Take(agents[0], unit, 1, true), p.Take(agents[1], unit, 1, true)
		net.Send(first)
		net.Send(second)
		d := net.Step(net.Nodes[0])
		wantExecuted(t, d, first, second)
		want(t, net, first, authz.Used)
		want(t, net, second, authz.Conflict)
		if used := net.Nodes[0].Fact(authz.SettlementKey(first.ID)); used.GetHeight() != d.Height {
			t.Errorf("admitted at height %d, but the use is %v", d.Height, used)
		}
	}
}

func TestLemmaFairOrderIsNecessaryForFirstArrivalLiveness(t *testing.T) { bindingWithoutFairOrder(t) }

func TestLemmaHistoricalAttestationsAreInsufficient(t *testing.T) { fairOrderWithoutBinding(t) }

// Each property can hold while the other fails.
func TestObservationOrthogonality(t *testing.T) {
	for _, fairOrder := range []bool{false, true} {
		for _, binding := range []bool{false, true} {
			t.Run(fmt.Sprintf("fair order %t, binding %t", fairOrder, binding), func(t *testing.T) {
				net, p := unfairChain(t)
				if fairOrder {
					net, p = start(t, abcitest.Options{})
				}
				ask := p.Claim
				if binding {
					ask = p.Reserve
				}
				alice, bob := ask("alice", unit), ask("bob", unit)
				net.Send(alice)
				net.Send(bob)
				if fairOrder {
					net.Step(net.Nodes[0])
				}
				if reordered := leadBackwards(t, net); reordered == fairOrder {
					t.Errorf("the leader reordered: %t", reordered)
				}
				net.Settle()
				if excluded := net.Nodes[1].CheckTx(p.Reserve("carol", unit).Tx).Code != 0; excluded != binding {
					t.Errorf("a later reserve is excluded: %t", excluded)
				}
			})
		}
	}
}

func TestPropositionFairReserveUse(t *testing.T) {
	t.Run("a leader that reorders", fairOrderWithBinding)

	t.Run("a leader that leaves the first out", func(t *testing.T) {
		net, p := start(t, abcitest.Options{})
		alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
		net.Send(alice, net.Nodes[1:]...)
		net.Send(bob)
		for range 3 {
			net.Step(net.Nodes[0])
			want(t, net, bob, authz.Unknown)
		}
		net.Settle()
		want(t, net, alice, authz.Reserved)
		want(t, net, bob, authz.Conflict)
	})

	t.Run("evidence that must be refreshed", func(t *testing.T) {
		net, old := start(t, abcitest.Options{})
		p := old.Next(abcitest.OneShot(unit, "alice")...)
		stale := old.Reserve("alice", unit)
		net.Send(p.Publish())
		run(t, net, stale, authz.StaleWitness)
		fresh := p.Reserve("alice", unit)
		run(t, net, fresh, authz.Reserved)
		// From here on the policy has no say.
		run(t, net, p.Next().Publish(), authz.Published)
		run(t, net, p.Use("alice", fresh), authz.Used)
	})
}

func TestTheoremOneResourceCharacterization(t *testing.T) {
	t.Run("i: fair commit order is required", bindingWithoutFairOrder)
	t.Run("ii: fairly ordered claims are insufficient", fairOrderWithoutBinding)

	// Node 3 lies and leads first. Bit i of bobFirst says that correct node i
	// got Bob's reserve first, and one correct node's vote comes too late.
	t.Run("iii: reserve and use is safe and live", func(t *testing.T) {
		liar := abcitest.Using(testnet.Cheats{Lie: true}.Wrap(node.Fair))
		for bobFirst := range 8 {
			for late := range 3 {
				net, p := start(t, abcitest.Options{Special: map[int]abcitest.Builder{3: liar}})
				alice, bob := p.Take("alice", unit, 1, true), p.Take("bob", unit, 1, true)
				for i, n := range net.Nodes {
					order := []*authz.Command{alice, bob}
					if bobFirst>>i&1 == 1 || (i == 3 && bobFirst == 7) {
						slices.Reverse(order)
					}
					net.Send(order[0], n)
					net.Send(order[1], n)
				}
				b := net.Nodes[3].Propose(net.LastCommit())
				net.Decide(b, net.Vote(b, 0, slices.Delete(net.Voters(), late, late+1)...))
				net.Step(net.Nodes[3])
				got := [2]authz.Outcome{net.Outcome(alice), net.Outcome(bob)}
				aliceWon, bobWon := got == [2]authz.Outcome{authz.Used, authz.Conflict}, got == [2]authz.Outcome{authz.Conflict, authz.Used}
				if aliceWon == bobWon || (bobFirst == 0 && bobWon) || (bobFirst == 7 && aliceWon) {
					t.Errorf("arrivals %03b, node %d late: Alice and Bob got %v", bobFirst, late, got)
				}
			}
		}
	})
}
