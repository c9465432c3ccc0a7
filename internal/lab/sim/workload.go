package sim

import (
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Most scenes are for the agents. One more joins them in a flood, and the quiet
// one does nothing but come after it.
var (
	agents   = []string{"agent-a", "agent-b", "agent-c"}
	flooders = append(slices.Clone(agents), "agent-d")
)

const quietAgent = "agent-q"

// A side is what the dishonest validators want for a command.
type side int

const (
	favourite side = iota - 1
	bystander
	victim
)

// A command is the checker's view of one, with the attackers'.
type command struct {
	*checker.Command
	// policy is nil for the admins' commands.
	policy  *policy
	signed  *authz.Command
	ordered *fairmempool.Command
	side    side
	// costly makes its checks slow.
	costly bool
}

type resource struct {
	name            string
	ceiling, holdMs uint64
	per             pb.Per
	within          string
}

// A policy makes its owner's and its agents' commands, and plays their scenes.
type policy struct {
	*world
	name, owner string
	// These three are kept for queue, flood and deadline.
	quota, crowded, held resource
	// team has the budgets that are periodic, nested or metered.
	team []resource
	// touched counts the resources that other scenes have used.
	resources []resource
	touched   int
	queued    bool
	epochs    []*abcitest.Policy
}

type workload struct {
	// The first policy is the busiest, and the last never floods.
	policies []*policy
	commands []*command
	byTx     map[string]*command
}

// register makes a policy for each owner that is named, and puts them on chain,
// undisturbed.
func (w *world) register(owners []string) {
	w.byTx = map[string]*command{}
	for i, owner := range owners {
		p := &policy{
			world: w, name: fmt.Sprint("p", i), owner: owner,
			quota: resource{name: "quota", ceiling: pick[uint64](w, 2, 3)}, crowded: resource{name: "crowded", ceiling: 1000},
			held: resource{name: "held", ceiling: 1, holdMs: pick[uint64](w, 500, 2000)},
		}
		for j := range max(7-5*i, 2) {
			p.resources = append(p.resources, resource{name: fmt.Sprint("r", j), ceiling: pick[uint64](w, 1, 1, 2, 3), holdMs: pick[uint64](w, 0, 0, 30, 150, 2000)})
		}
		if i == 0 {
			p.plantTeam()
		}
		w.policies = append(w.policies, p)
		p.update(1)
	}
	w.calm = true
	proposer := w.voters()[0]
	var votes poll
	for slices.ContainsFunc(w.commands, func(c *command) bool { return c.Executed == 0 }) {
		if w.net.Height() > int64(4*len(owners)) {
			panic(halt("the policies were not registered"))
		}
		for _, c := range w.where(func(c *command) bool { return c.Published == 0 }) {
			w.offer(c, proposer)
		}
		b := w.propose(proposer, votes)
		votes = poll{}
		w.polls[b.Height] = []poll{votes}
		w.precommit(b, 0, w.nodes(w.active))
		w.decide(b)
	}
	w.calm = false
}

// epoch returns a version of the policy.
func (p *policy) epoch(number uint64) *abcitest.Policy {
	for n := uint64(len(p.epochs)); n < number; n++ {
		var permissions []abcitest.Permission
		for _, r := range slices.Concat([]resource{p.quota, p.crowded, p.held}, p.resources, p.team) {
			allowed := agents
			if r == p.crowded {
				allowed = append(slices.Clone(flooders), quietAgent)
			}
			for _, agent := range allowed {
				permissions = append(permissions, p.permission(agent, r, n+1))
			}
		}
		if n == 0 {
			p.epochs = append(p.epochs, abcitest.NewPolicyOf(p.owner, p.name, permissions...))
		} else {
			p.epochs = append(p.epochs, p.epochs[n-1].Next(permissions...))
		}
		if p.team != nil && p.check.Protocol(p.net.Height()) > 1 {
			p.epochs[n].Gateways(gateway)
		}
	}
	return p.epochs[number-1]
}

func (p *policy) current() uint64 { return p.check.Epoch(p.name) }

func (w *world) add(signed *authz.Command, meant checker.Command) *command {
	meant.Tx = signed.Tx
	c := &command{Command: &meant, signed: signed, ordered: &fairmempool.Command{ID: string(signed.ID), Tx: signed.Tx, Weight: 1}}
	c.ordered.Exclusive, c.ordered.Shared = signed.ConflictKeys()
	if signed.Holder() == nil {
		c.ordered.Weight = config.UpdatePlaces
	}
	w.check.Add(c.Command)
	w.commands, w.byTx[string(c.Tx)] = append(w.commands, c), c
	w.logf("new %v", c)
	return c
}

func (p *policy) own(signed *authz.Command, meant checker.Command) *command {
	meant.Owner, meant.Policy = p.owner, p.name
	c := p.add(signed, meant)
	c.policy = p
	return c
}

func (p *policy) take(epoch uint64, agent, name string, amount uint64, use bool) *command {
	return p.metered(epoch, agent, name, amount, use, "")
}

func (p *policy) metered(epoch uint64, agent, name string, amount uint64, use bool, gateway string) *command {
	reserve := &pb.Reserve{Permit: p.epoch(epoch).Permit(agent, name), Amount: amount, Use: use}
	if gateway != "" {
		reserve.Meter = abcitest.Meter(gateway)
	}
	meant := checker.Command{
		Kind: checker.Reserve, Resource: name, Agent: agent, Number: epoch, Amount: amount, Ceiling: reserve.Permit.Ceiling,
		HoldMs: reserve.Permit.HoldMs, WithUse: use, Per: reserve.Permit.Per, Offset: reserve.Permit.UtcOffset, Gateway: gateway,
	}
	for _, parent := range p.permission(agent, p.member(name), epoch).Within {
		meant.Within = append(meant.Within, checker.Level(parent))
	}
	return p.own(p.epoch(epoch).Sign(agent, &pb.Command{Kind: &pb.Command_Reserve{Reserve: reserve}}), meant)
}

func (p *policy) reserveAt(epoch uint64, name string, amount uint64) *command {
	return p.take(epoch, pick(p.world, agents...), name, amount, p.chance(20))
}

func (p *policy) reserve(name string) *command {
	budget := slices.ContainsFunc(p.resources, func(r resource) bool { return r.name == name && r.ceiling > 1 })
	if budget && p.chance(30) || p.chance(3) {
		return p.reserveAt(p.current(), name, 2)
	}
	return p.reserveAt(p.current(), name, 1)
}

func (p *policy) claim(name string) *command {
	agent, epoch := pick(p.world, agents[:2]...), 1+p.rng.Uint64N(p.current())
	return p.own(p.epoch(epoch).Claim(agent, name), checker.Command{Kind: checker.Claim, Resource: name, Agent: agent, Number: epoch})
}

// settle returns a use or release of what a reserve made.
func (c *command) settle(kind checker.Kind, agent string) *command {
	sign := c.policy.epoch(1).Use
	if kind == checker.Release {
		sign = c.policy.epoch(1).Release
	}
	return c.policy.own(sign(agent, c.signed), checker.Command{Kind: kind, Resource: c.Resource, Within: c.Within, Agent: agent, Target: c.Command})
}

func (p *policy) update(number uint64) *command {
	meant := checker.Command{Kind: checker.Publish, Number: number}
	if number == 1 {
		meant.Kind = checker.Register
	}
	if p.epoch(number).Epoch.Gateways != nil {
		meant.Gateway = gateway
	}
	return p.own(p.epoch(number).Publish(), meant)
}

// ballast has the owner register a policy that nobody uses. It takes many places
// in a share for the price of one signature.
func (p *policy) ballast() *command {
	epoch := *p.epoch(1).Epoch
	epoch.Policy, epoch.Gateways = fmt.Sprint("ballast-", len(p.commands)), nil
	signed := p.epoch(1).Sign(p.owner, &pb.Command{Kind: &pb.Command_Publish{Publish: &epoch}})
	return p.add(signed, checker.Command{Kind: checker.Register, Owner: p.owner, Policy: epoch.Policy, Number: 1})
}

// govern returns the admins' next change.
func (w *world) govern(g *pb.Govern, meant checker.Command) *command {
	g.Sequence = w.check.Changes() + 1
	meant.Kind, meant.Number = checker.Govern, g.Sequence
	return w.add(abcitest.Sign("admin", uint64(len(w.commands)), &pb.Command{Kind: &pb.Command_Govern{Govern: g}}), meant)
}

// suspension suspends the policy, or restores it.
func (p *policy) suspension() *command {
	if p.check.Suspended(p.name) {
		return p.govern(&pb.Govern{Restore: []string{p.name}}, checker.Command{Policy: p.name})
	}
	return p.govern(&pb.Govern{Suspend: []string{p.name}}, checker.Command{Policy: p.name, Suspend: true})
}

// fresh returns a resource that no scene has used, while there is one.
func (p *policy) fresh() resource {
	p.touched++
	return p.resources[(p.touched-1)%len(p.resources)]
}

func (p *policy) anyResource() resource {
	if p.touched == 0 || p.chance(65) {
		return p.fresh()
	}
	return p.resources[p.rng.IntN(min(p.touched, len(p.resources)))]
}

// where returns the commands that pass a test, oldest first.
func (w *world) where(keep func(*command) bool) []*command {
	return slices.DeleteFunc(slices.Clone(w.commands), func(c *command) bool { return !keep(c) })
}

func (w *world) reservations() []*command {
	return w.where(func(c *command) bool { return w.check.Reserved(c.Command) })
}
