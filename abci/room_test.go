package abci_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func publishAs(owner string, p *abcitest.Policy) *authz.Command {
	p.Epoch.Owner = abcitest.Public(owner)
	return p.Sign(owner, &pb.Command{Kind: &pb.Command_Publish{Publish: p.Epoch}})
}

// The flooders go one after another and no block comes, so each takes all that
// it can get.
func TestFloodsLeaveRoomForEveryoneElse(t *testing.T) {
	for _, validators := range []int{8, 16} {
		net := abcitest.New(t, abcitest.Options{Powers: []int64{1}, Tune: func(p *config.Params) {
			sized := config.ParamsFor(validators)
			p.MaxValidators, p.ResourceShare = validators, sized.ResourceShare
		}})
		node, agents := net.Nodes[0], []string{"quiet", "holder", "a", "b", "c", "d", "e", "f", "g", "h"}
		var permissions []abcitest.Permission
		for _, agent := range agents {
			for r := range 3 {
				permissions = append(permissions, abcitest.Permission{Agent: agent, Resource: fmt.Sprint(r), Ceiling: 1 << 20})
			}
		}
		var policies []*abcitest.Policy
		var held []*authz.Command
		ownerOf := func(i int) string { return fmt.Sprint("owner ", min(i*3/10, 3)) }
		for i := range 11 {
			p := abcitest.NewPolicy(fmt.Sprint("p", i), permissions...)
			run(t, net, publishAs(ownerOf(i), p), authz.Published)
			policies, held = append(policies, p), append(held, p.Reserve("holder", "0"))
			run(t, net, held[i], authz.Reserved)
		}
		flood := func(next func() *authz.Command) {
			for node.CheckTx(next().Tx).IsOK() {
				net.Advance(time.Microsecond)
			}
		}
		for i, p := range policies[:10] {
			for r := range 3 {
				for _, agent := range agents[2:] {
					flood(func() *authz.Command { return p.Reserve(agent, fmt.Sprint(r)) })
				}
			}
			next := p.Next(permissions...)
			flood(func() *authz.Command { return publishAs(ownerOf(i), next) })
			flood(func() *authz.Command {
				return publishAs(ownerOf(i), abcitest.NewPolicy(fmt.Sprint("more-", net.Now.UnixMicro())))
			})
		}
		wanted := map[*authz.Command]authz.Outcome{}
		admit := func(c *authz.Command, outcome authz.Outcome) {
			net.Send(c)
			wanted[c] = outcome
		}
		admit(policies[10].Reserve("quiet", "0"), authz.Reserved)
		for i, p := range policies[:10] {
			// Inside a flooding policy, on the flooders' own resource.
			net.Send(p.Reserve("quiet", "0"))
			admit(p.Use("holder", held[i]), authz.Used)
		}
		admit(publishAs(ownerOf(10), policies[10].Next()), authz.Published)
		admit(abcitest.Govern(&pb.Govern{Sequence: 1, Suspend: []string{"p0"}}), authz.Governed)
		net.Settle()
		for c, outcome := range wanted {
			want(t, net, c, outcome)
		}
	}
}

func TestHandingAPolicyOverGainsNoRoom(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Powers: []int64{1}})
	var policies []*abcitest.Policy
	for i := range 7 {
		p := abcitest.NewPolicy(fmt.Sprint("p", i))
		run(t, net, p.Publish(), authz.Published)
		p = p.Next()
		p.Epoch.Owner = abcitest.Public(fmt.Sprint("puppet ", i))
		run(t, net, p.Publish(), authz.Published)
		policies = append(policies, p)
	}
	quiet := abcitest.NewPolicy("quiet")
	run(t, net, publishAs("another", quiet), authz.Published)
	for range 3 {
		for i, p := range policies {
			net.Nodes[0].CheckTx(publishAs(fmt.Sprint("puppet ", i), p.Next()).Tx)
		}
	}
	run(t, net, publishAs("another", quiet.Next()), authz.Published)
}

func TestClientsLeaveRoomAmongRivalsForWhatPeersHaveAdmitted(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Powers: []int64{1}, Tune: func(p *config.Params) { p.ResourceShare = 128 }})
	var permissions []abcitest.Permission
	for agent := range 8 {
		permissions = append(permissions, abcitest.Permission{Agent: fmt.Sprint(agent), Resource: "budget", Ceiling: 1000})
	}
	p := abcitest.NewPolicy("hot", permissions...)
	net.Run(p.Publish())
	held := p.Reserve("0", "budget")
	net.Run(held)
	fill := func(from abci.Source) (admitted int) {
		for net.Nodes[0].App.(*abci.App).Arrive(p.Reserve(fmt.Sprint(admitted%8), "budget").Tx, time.Time{}, from).Check().IsOK() {
			admitted++
		}
		return admitted
	}
	uses := func() {
		for range 15 {
			if res := net.Nodes[0].App.(*abci.App).Arrive(p.Use("0", held).Tx, time.Time{}, abci.FromClient).Check(); !res.IsOK() {
				t.Fatal(res.Log)
			}
		}
	}
	// Uses take nothing from the clients' part, and may go beyond it.
	uses()
	clients := fill(abci.FromClient)
	uses()
	if peers := fill(abci.FromPeer); clients != 60 || peers != 6 {
		t.Errorf("beside 30 uses, clients took %d of 96 places, and peers then %d; want 60 and 6", clients, peers)
	}
}
