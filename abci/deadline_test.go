package abci_test

import (
	"math"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// holding returns a chain on which alice has held the unit for 1 s of 3.
func holding(t *testing.T) (*abcitest.Net, *abcitest.Policy, *authz.Command) {
	t.Helper()
	net := abcitest.New(t, abcitest.Options{})
	p := abcitest.NewPolicy("api", abcitest.Permission{Agent: "alice", Resource: unit, HoldMs: 3000}, abcitest.Permission{Agent: "bob", Resource: unit, HoldMs: 3000})
	run(t, net, p.Publish(), authz.Published)
	reserve := p.Reserve("alice", unit)
	run(t, net, reserve, authz.Reserved)
	net.Advance(time.Second)
	return net, p, reserve
}

// censor decides a block of node 3's that carries the reports of the last, and
// publishes only what it is given. Node 3's own report is a lie.
func censor(net *abcitest.Net, lie func(*fairmempool.Report), publish ...[]byte) {
	cheat := net.Nodes[3]
	b := cheat.Propose(net.LastCommit())
	// The cheat has been sent nothing, and so has nothing direct.
	envelope, executed := testnet.SplitBlock(b.Txs)
	b.Txs = append([][]byte{cheat.Envelope(b.Height, &fairpb.Envelope{Version: 1, Reports: envelope.GetReports(), Published: publish})}, executed...)
	votes := []abcitypes.ExtendedVoteInfo{net.Nodes[0].Extend(b, 0), net.Nodes[1].Extend(b, 0)}
	report, _ := fairmempool.DecodeReport(cheat.Extend(b, 0).VoteExtension, 9)
	lie(&report)
	net.Decide(b, net.Commit(b.Height, 0, append(votes, cheat.Sign(b.Height, 0, report.Encode()))...))
}

func farFuture(r *fairmempool.Report) {
	for i := range r.Arrivals {
		r.Arrivals[i], r.Held[i] = math.MaxInt64/1024, false
	}
	r.Through = math.MaxInt64 / 1024
}

func TestATimelyUseSucceedsWhateverAProposerDoes(t *testing.T) {
	for name, play := range map[string]func(net *abcitest.Net, use, rival *authz.Command){
		"a slow empty block after it is published": func(net *abcitest.Net, use, rival *authz.Command) {
			net.Send(use, net.Nodes[:3]...)
			net.Step(net.Nodes[0])
			net.Advance(5 * time.Second)
			b := net.Nodes[3].Propose(net.LastCommit())
			b.Txs = nil
			net.Decide(b, net.Vote(b, 0))
			net.Send(rival)
		},
		"an hour of censorship": func(net *abcitest.Net, use, rival *authz.Command) {
			net.Send(use, net.Nodes[:3]...)
			for range 6 {
				net.Advance(10 * time.Minute)
				censor(net, farFuture)
			}
			net.Send(rival)
		},
		// One correct report and the liar's let the rival execute first, with a time
		// past the deadline.
		"a rival that one validator saw sooner": func(net *abcitest.Net, use, rival *authz.Command) {
			net.Send(rival, net.Nodes[0])
			net.Send(use, net.Nodes[:3]...)
			net.Advance(5 * time.Second)
			censor(net, farFuture, rival.Tx)
			censor(net, farFuture)
		},
	} {
		t.Run(name, func(t *testing.T) {
			net, p, reserve := holding(t)
			use, rival := p.Use("alice", reserve), p.Reserve("bob", unit)
			play(net, use, rival)
			net.Settle()
			want(t, net, use, authz.Used)
			want(t, net, rival, authz.Conflict)
		})
	}
}

func TestALiarCannotKeepAHoldAlive(t *testing.T) {
	net, p, reserve := holding(t)
	net.Advance(2100 * time.Millisecond)
	late, rival := p.Use("alice", reserve), p.Reserve("bob", unit)
	net.Send(late, net.Nodes[:3]...)
	net.Send(rival, net.Nodes[:3]...)
	censor(net, func(r *fairmempool.Report) { r.Arrivals, r.Through = make([]int64, len(r.Arrivals)), 0 }, late.Tx, rival.Tx)
	net.Settle()
	want(t, net, late, authz.Expired)
	want(t, net, rival, authz.Reserved)
}

func TestAnIdleChainLapsesItsHolds(t *testing.T) {
	net, _, _ := holding(t)
	size := func() int64 {
		var head pb.Head
		if err := head.Unmarshal(net.Nodes[0].Query(rpc.PathHead, nil, 0).Value); err != nil {
			t.Fatal(err)
		}
		return head.Size_
	}
	before := size()
	if net.Settle(); size() != before {
		t.Fatal("the hold lapsed early")
	}
	net.Advance(3 * time.Second)
	if net.Settle(); size() != before+1 {
		t.Errorf("%d facts were written, and not the one lapse", size()-before)
	}
}
