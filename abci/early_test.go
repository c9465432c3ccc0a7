package abci_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

func keeps(node *abcitest.Node, c *authz.Command) bool {
	return strings.Contains(node.CheckTx(c.Tx).Log, "keeps the command's place")
}

// fillUnknown has strangers take all the room for early commands that nothing accounts for.
func fillUnknown(node *abcitest.Node, p *abcitest.Policy) (next *authz.Command) {
	permit := p.Permit("alice", unit)
	permit.Epoch = 99
	for i := uint64(0); next == nil || keeps(node, next); i++ {
		next = abcitest.Sign(fmt.Sprint("stranger ", i/8), i, &pb.Command{Kind: &pb.Command_Claim{Claim: permit}})
	}
	return next
}

// stepWith decides a block that publishes only what it is given, and executes nothing.
func stepWith(net *abcitest.Net, proposer *abcitest.Node, commands ...*authz.Command) {
	envelope := &fairpb.Envelope{Version: 1}
	for _, c := range commands {
		envelope.Published = append(envelope.Published, c.Tx)
	}
	b := proposer.Propose(net.LastCommit())
	b.Txs = [][]byte{proposer.Envelope(b.Height, envelope)}
	net.Decide(b, net.Vote(b, 0))
}

func TestANodeBehindARestoreKeepsThePlace(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	run(t, net, abcitest.Govern(&pb.Govern{Sequence: 1, Suspend: []string{"api"}}), authz.Governed)
	if keeps(net.Nodes[0], p.Reserve("carol", unit)) {
		t.Fatal("a place is kept with no restore in sight")
	}
	late := behind(net, abcitest.Govern(&pb.Govern{Sequence: 2, Restore: []string{"api"}}))
	first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(first, net.Nodes[:2]...)
	for _, node := range late {
		if !keeps(node, first) {
			t.Fatalf("%v keeps no place", node)
		}
		node.CatchUp()
	}
	net.Send(second)
	b := late[0].Propose(net.LastCommit())
	b.Txs = [][]byte{late[0].Envelope(b.Height, &fairpb.Envelope{Version: 1, Published: [][]byte{second.Tx}})}
	net.Decide(b, net.Vote(b, 0, net.Nodes[1:]...))
	net.Settle()
	want(t, net, first, authz.Reserved)
}

func TestAnUncheckedUpdateHoldsRivalsOnlyIfItIsEntitled(t *testing.T) {
	forge := func(c *authz.Command) *authz.Command {
		c.Tx[len(c.Tx)-1] ^= 1
		return c
	}
	suspend := &pb.Govern{Sequence: 1, Suspend: []string{"api"}}
	net, p := start(t, abcitest.Options{})
	p = p.Next(abcitest.Permission{Agent: "alice", Resource: unit, Ceiling: 100})
	p.Epoch.Owner = abcitest.Public("heir")
	run(t, net, p.Publish(), authz.Published)
	for _, test := range []struct {
		name  string
		c     *authz.Command
		holds bool
	}{
		{"the owner's update", publishAs("heir", p.Next()), true},
		{"a forged update", forge(publishAs("heir", p.Next())), false},
		{"a stranger's update", publishAs("stranger", p.Next()), false},
		{"a stranger's later update", publishAs("stranger", p.Next().Next()), false},
		{"a former owner's update", p.Next().Publish(), false},
		{"the admins' suspension", abcitest.Govern(suspend), true},
		{"a forged suspension", forge(abcitest.Govern(suspend)), false},
		{"a stranger's suspension", abcitest.Sign("stranger", 1, &pb.Command{Kind: &pb.Command_Govern{Govern: suspend}}), false},
	} {
		unchecked, reserve := arrive(net, test.c, time.Time{}), p.Reserve("alice", unit)
		net.Send(reserve)
		for _, node := range net.Nodes {
			net.Step(node)
		}
		if held := net.Outcome(reserve) == authz.Unknown; held != test.holds {
			t.Errorf("%s holds a reserve back: %t", test.name, held)
		}
		for _, a := range unchecked {
			a.Abandon()
		}
		net.Settle()
	}
}

func TestAnUnknownCommandIsPromotedOnceItsEpochIsPending(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	node, next := net.Nodes[0], p.Next(abcitest.OneShot(unit, "alice")...)
	first := next.Reserve("alice", unit)
	if !keeps(node, first) {
		t.Fatal("no place is kept")
	}
	stranger := fillUnknown(node, p)
	stepWith(net, net.Nodes[1], next.Publish())
	if !keeps(node, stranger) {
		t.Error("the command still takes the room of the unknown")
	}
	net.Settle()
	want(t, net, first, authz.Reserved)
}

func TestAKeptCommandWaitsForRoomAndIsSpread(t *testing.T) {
	var spread [][]byte
	net, p := start(t, abcitest.Options{
		Powers: []int64{1}, Admission: config.Admission{AgentLimit: 1},
		Build: abcitest.Using(func(opts abci.Options) (*abci.App, error) {
			opts.Spread = func(tx []byte) { spread = append(spread, tx) }
			return abci.New(opts)
		}),
	})
	next := p.Next(abcitest.Permission{Agent: "alice", Resource: unit, Ceiling: 2})
	first, second := next.Reserve("alice", unit), next.Reserve("alice", unit)
	if !keeps(net.Nodes[0], first) || !keeps(net.Nodes[0], second) {
		t.Fatal("no place is kept")
	}
	run(t, net, next.Publish(), authz.Published)
	net.Settle()
	want(t, net, first, authz.Reserved)
	want(t, net, second, authz.Reserved)
	if !slices.EqualFunc(spread, [][]byte{first.Tx, second.Tx}, bytes.Equal) {
		t.Errorf("%d commands were spread, which are not the two in their order", len(spread))
	}
}

func TestAFormerOwnerCannotDisplaceAPendingEpoch(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	p = p.Next(abcitest.OneShot(unit, "alice")...)
	p.Epoch.Owner = abcitest.Public("heir")
	run(t, net, p.Publish(), authz.Published)
	node, genuine, bogus := net.Nodes[0], p.Next(abcitest.OneShot(unit, "alice")...), p.Next(abcitest.OneShot(unit, "bob")...)
	stepWith(net, net.Nodes[1], publishAs("heir", genuine))
	stepWith(net, net.Nodes[2], bogus.Publish())
	fillUnknown(node, p)
	if !keeps(node, genuine.Reserve("alice", unit)) {
		t.Error("a witness for the owner's epoch is not expected")
	}
	if keeps(node, bogus.Reserve("bob", unit)) {
		t.Error("a witness for the former owner's epoch is expected")
	}
}
