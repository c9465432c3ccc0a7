package abci_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// arrive has every node read a command, and check nothing yet.
func arrive(net *abcitest.Net, c *authz.Command, at time.Time) (arrivals []abci.Arrival) {
	for _, node := range net.Up() {
		arrivals = append(arrivals, node.App.(*abci.App).Arrive(c.Tx, at, abci.FromClient))
	}
	net.Advance(time.Millisecond)
	return arrivals
}

func checkAll(t *testing.T, arrivals []abci.Arrival) {
	t.Helper()
	for _, a := range arrivals {
		if res := a.Check(); !res.IsOK() {
			t.Fatal(res.Log)
		}
	}
}

func TestAPlaceIsFixedBeforeTheCheck(t *testing.T) {
	for _, blocksMeanwhile := range []int{0, 1, 6} {
		net, p := start(t, abcitest.Options{})
		first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
		slow := arrive(net, first, time.Time{})
		net.Send(second)
		for i := range blocksMeanwhile {
			net.Step(net.Nodes[i%4])
		}
		want(t, net, second, authz.Unknown)
		checkAll(t, slow)
		net.Settle()
		want(t, net, first, authz.Reserved)
		want(t, net, second, authz.Conflict)
	}
}

func TestACommandThatABlockOvertakesKeepsItsPlace(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
	slow := arrive(net, first, time.Time{})
	net.Send(second)
	checkAll(t, slow[:1])
	net.Step(net.Nodes[0])
	for _, node := range net.Nodes[1:] {
		node.Stop()
		node.Journal.LosePower()
		node.Restart()
	}
	// This block carries no reports, so the next ones come from the journals.
	b := net.Nodes[0].Propose(net.LastCommit())
	b.Txs = nil
	net.Decide(b, net.Vote(b, 0))
	net.Settle()
	want(t, net, first, authz.Reserved)
}

func TestTheEarliestCopyCounts(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	first, second, received := p.Reserve("alice", unit), p.Reserve("bob", unit), net.Now
	net.Advance(time.Second)
	net.Send(second)
	net.Send(first)
	checkAll(t, arrive(net, first, received))
	net.Nodes[2].Restart()
	net.Settle()
	want(t, net, first, authz.Reserved)
}

func TestAPlaceThatIsGivenUpHoldsNothing(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	forged, second := *p.Reserve("alice", unit), p.Reserve("bob", unit)
	forged.Tx[len(forged.Tx)-1] ^= 1
	junk, dropped := arrive(net, &forged, time.Time{}), arrive(net, p.Reserve("carol", unit), time.Time{})
	net.Send(second)
	for i := range junk {
		if dropped[i].Abandon(); junk[i].Check().IsOK() {
			t.Fatal("a forgery is admitted")
		}
	}
	net.Settle()
	want(t, net, second, authz.Reserved)
}

// behind decides a command on every node but the last two, which lag by a block.
func behind(net *abcitest.Net, c *authz.Command) []*abcitest.Node {
	late := net.Nodes[2:]
	net.Send(c, net.Nodes[:2]...)
	net.Step(net.Nodes[0])
	b := net.Nodes[0].Propose(net.LastCommit())
	commit := net.Vote(b, 0)
	late[0].Lagging, late[1].Lagging = true, true
	net.Decide(b, commit)
	return late
}

func TestANodeThatIsBehindKeepsThePlace(t *testing.T) {
	everyone := abcitest.OneShot(unit, "alice", "bob")
	for name, scene := range map[string]func(*abcitest.Net, *abcitest.Policy) (before, first, second *authz.Command, won authz.Outcome){
		"a fresh epoch": func(_ *abcitest.Net, p *abcitest.Policy) (_, _, _ *authz.Command, _ authz.Outcome) {
			next := p.Next(everyone...)
			return next.Publish(), next.Reserve("alice", unit), next.Reserve("bob", unit), authz.Reserved
		},
		"a fresh policy": func(*abcitest.Net, *abcitest.Policy) (_, _, _ *authz.Command, _ authz.Outcome) {
			p := abcitest.NewPolicy("new", everyone...)
			return p.Publish(), p.Reserve("alice", unit), p.Reserve("bob", unit), authz.Reserved
		},
		"a fresh reservation": func(_ *abcitest.Net, p *abcitest.Policy) (_, _, _ *authz.Command, _ authz.Outcome) {
			reserve := p.Reserve("alice", unit)
			return reserve, p.Use("alice", reserve), p.Use("alice", reserve), authz.Used
		},
		"the next revocation": func(_ *abcitest.Net, p *abcitest.Policy) (_, _, _ *authz.Command, _ authz.Outcome) {
			next := p.Next(everyone...)
			return next.Publish(), next.Next().Publish(), next.Next(everyone...).Publish(), authz.Published
		},
		"the next change": func(*abcitest.Net, *abcitest.Policy) (_, _, _ *authz.Command, _ authz.Outcome) {
			change := func(sequence uint64, policy string) *authz.Command {
				return abcitest.Govern(&pb.Govern{Sequence: sequence, Suspend: []string{policy}})
			}
			return change(1, "a"), change(2, "b"), change(2, "c"), authz.Governed
		},
	} {
		t.Run(name, func(t *testing.T) {
			net, p := start(t, abcitest.Options{})
			before, first, second, won := scene(net, p)
			late := behind(net, before)
			net.Send(first, net.Nodes[:2]...)
			for _, node := range late {
				if res := node.CheckTx(first.Tx); res.IsOK() || !strings.Contains(res.Log, "keeps the command's place") {
					t.Fatalf("a node that is behind answers %v", res)
				}
				node.CatchUp()
			}
			net.Send(second)
			// The quorum has one node that was not behind, and the proposer favours the second.
			b := late[0].Propose(net.LastCommit())
			b.Txs = [][]byte{late[0].Envelope(b.Height, &fairpb.Envelope{Version: 1, Published: [][]byte{second.Tx}})}
			net.Decide(b, net.Vote(b, 0, net.Nodes[1:]...))
			net.Settle()
			want(t, net, first, won)
		})
	}
}

func TestStrangersCannotFillTheLobby(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	next := p.Next(abcitest.OneShot(unit, "alice", "bob")...)
	node, kept := behind(net, next.Publish())[0], 0
	junk := func(i int) *authz.Command {
		permit := *p.Permit("alice", unit)
		permit.Epoch = 9
		return abcitest.Sign(fmt.Sprint("stranger ", i/8), uint64(i), &pb.Command{Kind: &pb.Command_Reserve{Reserve: &pb.Reserve{Permit: &permit, Amount: 1}}})
	}
	keeps := func(c *authz.Command) bool { return strings.Contains(node.CheckTx(c.Tx).Log, "keeps") }
	for keeps(junk(kept)) {
		if kept++; kept > 256 {
			t.Fatal("there is no limit")
		}
	}
	first := next.Reserve("alice", unit)
	if !keeps(first) {
		t.Fatal("a command that the next block makes valid finds no room")
	}
	for _, n := range net.Nodes {
		n.CatchUp()
	}
	// The strangers' commands came first and name the same resource, and hold nothing.
	net.Settle()
	want(t, net, first, authz.Reserved)
	if keeps(junk(kept)) {
		t.Fatal("the strangers were let go at once")
	}
	net.Advance(11 * time.Second)
	if net.Settle(); !keeps(junk(kept)) {
		t.Error("the strangers are kept for ever")
	}
}

func TestStampsFollowAClockThatIsCorrected(t *testing.T) {
	for _, restart := range []bool{false, true} {
		net, p := start(t, abcitest.Options{})
		for _, node := range net.Nodes {
			node.Skew = time.Hour
		}
		first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
		net.Send(first)
		for _, node := range net.Nodes {
			if node.Skew = 0; restart {
				node.Restart()
			}
		}
		ahead := func() time.Duration { return net.Nodes[0].App.(*abci.App).StampsAhead() }
		if ahead() < 59*time.Minute {
			t.Fatalf("the stamps are said to be %s ahead", ahead())
		}
		b := net.Nodes[0].Propose(net.LastCommit())
		b.Txs = nil
		net.Decide(b, net.Vote(b, 0))
		if net.Nodes[0].Restart(); ahead() > time.Millisecond {
			t.Fatalf("after a block and a restart, the stamps are %s ahead", ahead())
		}
		net.Send(second)
		net.Settle()
		want(t, net, first, authz.Reserved)
	}
}
