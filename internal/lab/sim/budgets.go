package sim

import (
	"slices"
	"time"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The first policy lists one gateway, from its first epoch under protocol 2.
const gateway, stranger = "gateway", "another gateway"

// midnights are where periods turn: into and out of 29 February, and into a year that
// starts on a Monday.
var midnights = []time.Time{
	time.Date(2028, 2, 29, 0, 0, 0, 0, time.UTC), time.Date(2028, 3, 1, 0, 0, 0, 0, time.UTC), time.Date(2029, 1, 1, 0, 0, 0, 0, time.UTC),
}

// chooseCalendar returns a time for genesis that is just before a local midnight.
func (w *world) chooseCalendar() time.Time {
	w.utcOffset = pick[int32](w, 0, 120, -570, 840)
	w.midnight = pick(w, midnights...).Add(-time.Duration(w.utcOffset) * time.Minute)
	return w.midnight.Add(-pick(w, 300*time.Millisecond, 3*time.Second, 8*time.Second))
}

// plantTeam gives the policy a tree of budgets, three levels deep, and a plain one.
func (p *policy) plantTeam() {
	for _, r := range []resource{
		{name: "team", ceiling: 5}, {name: "group", ceiling: 4, within: "team"}, {name: "member", ceiling: 3, within: "group"},
		{name: "sibling", ceiling: 3, within: "team"},
	} {
		r.per = pick(p.world, pb.Per_PER_EVER, pb.Per_PER_EVER, pb.Per_PER_HOUR, pb.Per_PER_DAY, pb.Per_PER_DAY, pb.Per_PER_WEEK, pb.Per_PER_MONTH)
		r.holdMs = pick[uint64](p.world, 0, 0, 30, 10_000)
		p.team = append(p.team, r)
	}
	p.team = append(p.team, resource{name: "metered", ceiling: pick[uint64](p.world, 1, 3, 3), holdMs: pick[uint64](p.world, 0, 150)})
}

// permission is an agent's on a resource. Every other epoch raises the budgets, and
// every third changes a period.
func (p *policy) permission(agent string, r resource, epoch uint64) abcitest.Permission {
	level := func(r resource) abcitest.Parent {
		if r.ceiling > 1 {
			r.ceiling += (epoch + 1) % 2
		}
		if r.name == "group" && epoch%3 == 0 {
			r.per = pb.Per_PER_DAY
		}
		return abcitest.Parent{Resource: r.name, Ceiling: r.ceiling, Per: r.per}
	}
	own := level(r)
	allowed := abcitest.Permission{Agent: agent, Resource: r.name, Ceiling: own.Ceiling, HoldMs: r.holdMs, Per: own.Per}
	for r.within != "" {
		r = p.member(r.within)
		allowed.Within = append(allowed.Within, level(r))
	}
	if slices.ContainsFunc(append(allowed.Within, own), func(l abcitest.Parent) bool { return l.Per != pb.Per_PER_EVER }) {
		allowed.UTCOffset = p.utcOffset
	}
	return allowed
}

// member returns a resource of the team, or the zero value.
func (p *policy) member(name string) resource {
	if i := slices.IndexFunc(p.team, func(r resource) bool { return r.name == name }); i >= 0 {
		return p.team[i]
	}
	return resource{}
}

// draw returns a reserve on a budget of the team, which mostly names a gateway.
func (p *policy) draw(r resource, use bool) *command {
	amount := min(pick[uint64](p.world, 1, 2, 3), r.ceiling)
	return p.metered(p.current(), pick(p.world, agents...), r.name, amount, use, pick(p.world, "", "", gateway, gateway, gateway, gateway, gateway, gateway, gateway, stranger))
}

func (p *policy) anyDraw() *command { return p.draw(pick(p.world, p.team...), p.chance(70)) }

// charge returns a gateway's charge on the use of what a reserve made.
func (c *command) charge(signer string) *command {
	cost := pick(c.policy.world, 0, c.Amount-1, c.Amount, c.Amount+1, c.Amount+2)
	return c.policy.own(c.policy.epoch(1).Charge(signer, c.signed, cost), checker.Command{
		Kind: checker.Charge, Resource: c.Resource, Within: c.Within, Agent: signer, Target: c.Command, Amount: cost,
	})
}

// siblings races reserves that have only a budget above them in common, if that.
func (p *policy) siblings() { p.contest(p.anyDraw(), p.anyDraw(), p.anyDraw()) }

// billing has a call paid for. Its use or charge then races other reserves, often
// at a period's end.
func (p *policy) billing() {
	r := pick(p.world, p.team...)
	paid := p.draw(r, r.holdMs == 0 || p.chance(50))
	if p.await(paid); p.chance(60) || !paid.WithUse {
		p.approachMidnight()
	}
	racers := []*command{paid.charge(pick(p.world, gateway, gateway, gateway, gateway, stranger)), p.anyDraw(), p.draw(r, true)}
	if !paid.WithUse {
		racers = append(racers, paid.settle(checker.Use, paid.Agent))
	}
	if p.chance(30) {
		racers = append(racers, paid.charge(gateway))
	}
	p.rng.Shuffle(len(racers), func(i, j int) { racers[i], racers[j] = racers[j], racers[i] })
	p.contest(racers...)
}

// approachMidnight lets time pass until the clocks disagree on the day, or just after.
func (p *policy) approachMidnight() {
	if left := p.midnight.Sub(p.net.Now); left > 0 {
		p.pass(max(0, left-pick(p.world, p.upTo(p.apart()), -time.Millisecond)))
	}
}

// checkTotals asks a node for the team's totals, after a block that may have changed them.
func (p *policy) checkTotals(node *abcitest.Node, height int64) {
	if !slices.ContainsFunc(p.commands, func(c *command) bool { return c.Executed == height && c.policy == p && p.member(c.Resource).name != "" }) {
		return
	}
	for _, r := range p.team {
		query, usage := &pb.UsageQuery{Policy: p.name, Resource: p.epoch(1).ResourceID(r.name), Agents: true}, new(pb.Usage)
		if err := wire.Decode(node.Query(rpc.PathUsage, wire.Encode(query), 0).Value, usage); err != nil || usage.Lifetime == nil {
			panic(halt("a node gives no usage"))
		}
		p.check.Totals(p.name, r.name, usage)
	}
}
