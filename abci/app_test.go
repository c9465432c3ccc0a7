package abci_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestCheckTxRefusesBadInputAndKeepsNothing(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	claim := p.Claim("alice", unit)
	run(t, net, claim, authz.Claimed)
	good := p.Reserve("alice", unit)
	altered := bytes.Clone(good.Tx)
	altered[len(altered)-40] ^= 1
	foreign, err := authz.Sign("another-chain", good.Body, abcitest.Key("alice"))
	if err != nil {
		t.Fatal(err)
	}
	n := net.Nodes[0]
	for name, tc := range map[string]struct {
		tx   []byte
		want authz.Outcome
	}{
		"empty":                  {nil, authz.Malformed},
		"text":                   {[]byte("name=value"), authz.Malformed},
		"oversized":              {make([]byte, authz.MaxCommand+1), authz.Malformed},
		"an unknown field":       {append(bytes.Clone(good.Tx), 0x18, 1), authz.Malformed},
		"an envelope":            {net.Chain[0].Txs[0], authz.Malformed},
		"altered":                {altered, authz.BadSignature},
		"another chain's":        {foreign.Tx, authz.BadSignature},
		"someone else's witness": {p.Sign("bob", &pb.Command{Kind: good.Body.Kind}).Tx, authz.BadWitness},
		"replayed":               {claim.Tx, authz.Duplicate},
		"a repeated claim":       {p.Claim("alice", unit).Tx, authz.Duplicate},
		"an epoch out of turn":   {p.Next().Next().Publish().Tx, authz.InvalidChange},
	} {
		if res := n.CheckTx(tc.tx); res.Code != tc.want.Code() || !strings.HasPrefix(res.Log, tc.want.String()+": ") {
			t.Errorf("%s: code %d %q, want %v", name, res.Code, res.Log, tc.want)
		}
	}
	if b := n.Propose(net.LastCommit()); len(b.Txs) > 0 {
		t.Error("a refused command was proposed")
	}
}

func TestProbeAdmitsNothing(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	probe := func(n *abcitest.Node, c *authz.Command) uint32 {
		res, err := n.App.(*abci.App).Probe(t.Context(), &abcitypes.RequestCheckTx{Tx: c.Tx})
		if err != nil {
			t.Fatal(err)
		}
		return res.Code
	}
	for _, n := range net.Nodes {
		if code := probe(n, bob); code != 0 || n.Query(rpc.PathPending, bob.ID, 0).Value != nil {
			t.Fatalf("%v answered the probe with code %d, or kept the command", n, code)
		}
	}
	net.Send(alice)
	if net.Nodes[0].Query(rpc.PathPending, alice.ID, 0).Value == nil {
		t.Error("an admitted command is not pending")
	}
	run(t, net, bob, authz.Conflict)
	if code := probe(net.Nodes[0], p.Reserve("carol", unit)); code != authz.Conflict.Code() {
		t.Errorf("a probe of a doomed reserve has code %d", code)
	}
}

func TestAdmissionLimitsEachAgentAndPolicy(t *testing.T) {
	net, p := start(t, abcitest.Options{Admission: config.Admission{AgentLimit: 2, PolicyLimit: 3}})
	net.Send(p.Reserve("alice", unit))
	net.Send(p.Reserve("alice", unit))
	wantRefused(t, net, p.Claim("alice", unit), authz.Busy)
	net.Send(p.Reserve("bob", unit))
	later := p.Claim("carol", unit)
	wantRefused(t, net, later, authz.Busy)
	run(t, net, p.Next().Publish(), authz.Published)
	run(t, net, later, authz.Claimed)
}

func TestResultsTellTheVerdict(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice)
	net.Send(bob)
	net.Step(net.Nodes[0])
	results := net.Step(net.Nodes[1]).Result.TxResults[1:]
	for i, outcome := range []authz.Outcome{authz.Reserved, authz.Conflict} {
		res := results[i]
		indexed := slices.Contains(res.Events[0].Attributes, abcitypes.EventAttribute{Key: "outcome", Value: outcome.String(), Index: true})
		if res.Code != outcome.Code() || string(res.Data) != authz.ReservationKey(alice.ID) || !indexed {
			t.Errorf("result %d is %v, want %v on Alice's reservation", i, res, outcome)
		}
	}
	wantRefused(t, net, bob, authz.Conflict)
	wantRefused(t, net, alice, authz.Duplicate)
}

func TestAnUpdateKeepsItsPlaceAmongReserves(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	early, revoke, late := p.Reserve("alice", unit), p.Next().Publish(), p.Reserve("bob", unit)
	net.Send(early, net.Nodes[1:]...)
	net.Send(revoke, net.Nodes[1:]...)
	net.Send(late)
	net.Send(revoke, net.Nodes[0])
	net.Step(net.Nodes[0])
	wantExecuted(t, net.Step(net.Nodes[0]))
	wantExecuted(t, net.Step(net.Nodes[1]), early, revoke, late)
	want(t, net, early, authz.Reserved)
	want(t, net, late, authz.StaleWitness)
}

func TestIdleBlocksKeepTheAppHash(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	idle := net.Step(net.Nodes[0]).Result.AppHash
	net.Advance(time.Hour)
	if d := net.Step(net.Nodes[1]); len(d.Txs) > 0 || !bytes.Equal(d.Result.AppHash, idle) {
		t.Fatal("an idle block has transactions, or changed the app hash")
	}
	net.Send(p.Reserve("alice", unit))
	if bytes.Equal(net.Step(net.Nodes[2]).Result.AppHash, idle) {
		t.Error("the app hash does not cover the waiting list")
	}
}

func TestInitChainTwice(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{})
	n, req := net.Nodes[0], abcitest.InitChainRequest(net.Genesis)
	before := maps.Clone(n.DB.(store.Memory))
	n.Restart()
	res, err := n.App.InitChain(t.Context(), req)
	if err != nil || !maps.EqualFunc(before, n.DB.(store.Memory), bytes.Equal) {
		t.Fatalf("a second InitChain failed or wrote: %v", err)
	}
	if first := net.Step(n).Result.AppHash; !bytes.Equal(res.AppHash, first) {
		t.Errorf("genesis has app hash %X, and the idle block after it %X", res.AppHash, first)
	}
	req.ChainId = "another-chain"
	if _, err := n.App.InitChain(t.Context(), req); err == nil {
		t.Error("InitChain took another chain's genesis")
	}
}

func TestQueryBetweenFinalizeAndCommit(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n, alice := net.Nodes[0], p.Reserve("alice", unit)
	net.Send(alice)
	net.Step(n)
	disk, head := maps.Clone(n.DB.(store.Memory)), n.Query(rpc.PathHead, nil, 0).Value
	n.Finalize(n.Propose(net.LastCommit()))
	if n.Fact(authz.VerdictKey(alice.ID)) != nil || !bytes.Equal(n.Query(rpc.PathHead, nil, 0).Value, head) {
		t.Error("a query saw a block that is not committed")
	}
	if !maps.EqualFunc(disk, n.DB.(store.Memory), bytes.Equal) {
		t.Error("FinalizeBlock wrote to the store")
	}
	net.Send(p.Reserve("bob", unit), n)
	n.Commit()
	want(t, net, alice, authz.Reserved)
}

func TestRestartAtEveryStepKeepsPlaces(t *testing.T) {
	for crash := range 5 {
		net, p := start(t, abcitest.Options{})
		step := 0
		next := func() {
			if step++; step-1 == crash {
				for _, n := range net.Nodes {
					n.Skew -= time.Hour
					n.Restart()
				}
			}
		}
		alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
		net.Send(alice, net.Nodes[1:]...)
		next()
		net.Send(bob)
		next()
		b := net.Nodes[0].Propose(net.LastCommit())
		commit := net.Vote(b, 0)
		next()
		net.Nodes[1].Finalize(b)
		next()
		net.Decide(b, commit)
		next()
		net.Settle()
		if a, b := net.Outcome(alice), net.Outcome(bob); a != authz.Reserved || b != authz.Conflict {
			t.Errorf("after a restart at step %d Alice is %v and Bob is %v", crash, a, b)
		}
	}
}

func wantStopped(t *testing.T, n *abcitest.Node, cause string) {
	t.Helper()
	app := n.App.(*abci.App)
	select {
	case <-app.Failed():
	default:
		t.Fatal("the application goes on")
	}
	if !strings.Contains(app.Err().Error(), cause) {
		t.Errorf("it stopped for %q, want %q", app.Err(), cause)
	}
	if res := n.CheckTx(abcitest.NewPolicy("other").Publish().Tx); res.Code != authz.Busy.Code() {
		t.Errorf("it still answers CheckTx with code %d", res.Code)
	}
}

func TestADecidedBlockThatBreaksTheRulesStopsTheNode(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n := net.Nodes[0]
	b := n.Propose(net.LastCommit())
	b.Txs = [][]byte{p.Reserve("bob", unit).Tx}
	if n.Process(b) || n.App.(*abci.App).Err() != nil {
		t.Fatal("a mere proposal must be rejected, and no more")
	}
	if _, err := n.App.FinalizeBlock(t.Context(), b.FinalizeRequest()); err == nil {
		t.Fatal("the block was executed")
	}
	wantStopped(t, n, "breaks the rules")
}

func TestAJournalFaultStopsTheNode(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n := net.Nodes[0]
	n.Journal.Fail(errors.New("disk full"))
	if n.CheckTx(p.Reserve("alice", unit).Tx).Code == 0 {
		t.Error("a command was admitted without a record")
	}
	wantStopped(t, n, "disk full")
}

// failingDB fails each write, before or after it reaches the disk.
type failingDB struct {
	store.DB
	persist bool
}

func (f failingDB) Write(entries map[string][]byte) (err error) {
	if f.persist {
		err = f.DB.Write(entries)
	}
	return errors.Join(err, errors.New("disk full"))
}

func TestAFailedCommitIsRepairedByARestart(t *testing.T) {
	for _, persist := range []bool{false, true} {
		net, p := start(t, abcitest.Options{})
		n, alice := net.Nodes[0], p.Reserve("alice", unit)
		net.Send(alice, net.Nodes[1])
		for range 2 {
			disk := n.DB
			n.DB = failingDB{disk, persist}
			n.Restart()
			b := net.Nodes[1].Propose(net.LastCommit())
			commit := net.Vote(b, 0)
			n.Finalize(b)
			if _, err := n.App.Commit(t.Context(), &abcitypes.RequestCommit{}); err == nil {
				t.Fatal("Commit hid a failed write")
			}
			wantStopped(t, n, "disk full")
			n.Stop()
			net.Decide(b, commit)
			n.DB = disk
			n.Restart()
		}
		want(t, net, alice, authz.Reserved)
		wantExecuted(t, net.Step(n))
	}
}

func TestNewRefusesAForeignOrDamagedStore(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	net.Send(p.Reserve("alice", unit))
	net.Step(net.Nodes[0])
	db := net.Nodes[0].DB.(store.Memory)
	other := abcitest.NewGenesis(t, abcitest.Options{Powers: []int64{1}})
	if _, err := abci.New(abci.Options{Genesis: other, DB: db, Journal: new(abcitest.Journal)}); err == nil || !strings.Contains(err.Error(), "another genesis") {
		t.Errorf("another genesis: %v", err)
	}
	maps.DeleteFunc(db, func(key string, _ []byte) bool { return key[0] == 'w' })
	if _, err := abci.New(abci.Options{Genesis: net.Genesis, DB: db, Journal: new(abcitest.Journal)}); err == nil || !strings.Contains(err.Error(), "waiting list") {
		t.Errorf("a lost waiting list: %v", err)
	}
}

func TestConnectionsRunAtOnce(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Powers: []int64{1}, Build: func(opts abci.Options) (abcitypes.Application, error) {
		opts.Now = time.Now
		return abci.New(opts)
	}})
	agents := []string{"alice", "bob", "carol"}
	var permissions []abcitest.Permission
	for i := range 30 {
		permissions = append(permissions, abcitest.OneShot(fmt.Sprint(i), agents...)...)
	}
	n, p := net.Nodes[0], abcitest.NewPolicy("api", permissions...)
	run(t, net, p.Publish(), authz.Published)
	var all []*authz.Command
	var senders sync.WaitGroup
	for _, agent := range agents {
		var mine []*authz.Command
		for i := range 30 {
			mine = append(mine, p.Reserve(agent, fmt.Sprint(i)))
		}
		all = append(all, mine...)
		senders.Go(func() {
			for _, c := range mine {
				if _, err := n.App.CheckTx(t.Context(), &abcitypes.RequestCheckTx{Tx: c.Tx}); err != nil {
					t.Error(err)
				}
				n.Query(rpc.PathStanding, wire.Encode(c.Holder()), 0)
				n.Query(rpc.PathLatest, []byte("epoch/api"), 0)
			}
		})
	}
	for range 30 {
		net.Step(n)
	}
	senders.Wait()
	net.Settle()
	if won := slices.DeleteFunc(all, func(c *authz.Command) bool { return net.Outcome(c) != authz.Reserved }); len(won) != 30 {
		t.Errorf("%d reserves won 30 resources", len(won))
	}
}
