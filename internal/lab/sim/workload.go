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

const policyName = "main"

var agents = []string{"agent-a", "agent-b", "agent-c"}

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
	signed  *authz.Command
	ordered *fairmempool.Command
	side    side
}

type resource struct {
	name            string
	ceiling, holdMs uint64
}

type workload struct {
	// The first resource is kept for queue, and touched counts the others that
	// scenes have used.
	resources []resource
	touched   int
	queued    bool
	epochs    []*abcitest.Policy
	commands  []*command
	byTx      map[string]*command
}

// register makes the policy and puts it on chain, undisturbed.
func (w *world) register() {
	w.byTx = map[string]*command{}
	for i := range 8 {
		w.resources = append(w.resources, resource{fmt.Sprint("r", i), pick[uint64](w, 1, 1, 2, 3), pick[uint64](w, 0, 0, 30, 150, 2000)})
	}
	w.resources[0] = resource{"quota", pick[uint64](w, 2, 3), 0}
	w.calm = true
	proposer := w.voters()[0]
	w.offer(w.update(1), proposer)
	var votes poll
	for range 2 {
		b := w.net.Nodes[proposer].Propose(w.lastCommit(votes))
		votes = poll{}
		w.polls[b.Height] = []poll{votes}
		w.precommit(b, 0, w.nodes(w.active))
		w.decide(b)
	}
	w.calm = false
}

// epoch returns a version of the policy. Every other one raises the budgets.
func (w *world) epoch(number uint64) *abcitest.Policy {
	for n := uint64(len(w.epochs)); n < number; n++ {
		var permissions []abcitest.Permission
		for _, r := range w.resources {
			if r.ceiling > 1 {
				r.ceiling += n % 2
			}
			for _, agent := range agents {
				permissions = append(permissions, abcitest.Permission{Agent: agent, Resource: r.name, Ceiling: r.ceiling, HoldMs: r.holdMs})
			}
		}
		if n == 0 {
			w.epochs = append(w.epochs, abcitest.NewPolicy(policyName, permissions...))
		} else {
			w.epochs = append(w.epochs, w.epochs[n-1].Next(permissions...))
		}
	}
	return w.epochs[number-1]
}

func (w *world) current() uint64 { return w.check.Epoch(policyName) }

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

func (w *world) reserveAt(epoch uint64, name string, amount uint64) *command {
	agent, use := pick(w, agents...), w.chance(20)
	signed := w.epoch(epoch).Take(agent, name, amount, use)
	permit := signed.Body.GetReserve().Permit
	return w.add(signed, checker.Command{
		Kind: checker.Reserve, Policy: policyName, Resource: name, Agent: agent, Number: epoch,
		Amount: amount, Ceiling: permit.Ceiling, HoldMs: permit.HoldMs, WithUse: use,
	})
}

func (w *world) reserve(name string) *command {
	budget := slices.ContainsFunc(w.resources, func(r resource) bool { return r.name == name && r.ceiling > 1 })
	if budget && w.chance(30) || w.chance(3) {
		return w.reserveAt(w.current(), name, 2)
	}
	return w.reserveAt(w.current(), name, 1)
}

func (w *world) claim(name string) *command {
	agent, epoch := pick(w, agents[:2]...), 1+w.rng.Uint64N(w.current())
	return w.add(w.epoch(epoch).Claim(agent, name), checker.Command{Kind: checker.Claim, Policy: policyName, Resource: name, Agent: agent, Number: epoch})
}

func (w *world) settle(kind checker.Kind, agent string, target *command) *command {
	sign := w.epoch(1).Use
	if kind == checker.Release {
		sign = w.epoch(1).Release
	}
	return w.add(sign(agent, target.signed), checker.Command{Kind: kind, Policy: policyName, Resource: target.Resource, Agent: agent, Target: target.Command})
}

func (w *world) update(number uint64) *command {
	return w.add(w.epoch(number).Publish(), checker.Command{Kind: checker.Publish, Policy: policyName, Number: number})
}

// ballast registers a policy that nobody uses. It takes many places in a share
// for the price of one signature.
func (w *world) ballast() *command {
	epoch := *w.epoch(1).Epoch
	epoch.Policy = fmt.Sprint("ballast-", len(w.commands))
	signed := w.epoch(1).Sign("owner", &pb.Command{Kind: &pb.Command_Publish{Publish: &epoch}})
	return w.add(signed, checker.Command{Kind: checker.Publish, Policy: epoch.Policy, Number: 1})
}

// fresh returns a resource that no scene has used, while there is one.
func (w *world) fresh() resource {
	w.touched++
	return w.resources[1+(w.touched-1)%(len(w.resources)-1)]
}

func (w *world) anyResource() resource {
	if w.touched == 0 || w.chance(65) {
		return w.fresh()
	}
	return w.resources[1+w.rng.IntN(min(w.touched, len(w.resources)-1))]
}

// where returns the commands that pass a test, oldest first.
func (w *world) where(keep func(*command) bool) []*command {
	return slices.DeleteFunc(slices.Clone(w.commands), func(c *command) bool { return !keep(c) })
}

func (w *world) reservations() []*command {
	return w.where(func(c *command) bool { return w.check.Reserved(c.Command) })
}
