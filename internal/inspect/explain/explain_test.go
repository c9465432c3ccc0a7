package explain_test

import (
	"context"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/inspect/explain"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

type chain struct {
	*abcitest.Net
	policy *abcitest.Policy
}

func newChain(t *testing.T, permissions ...abcitest.Permission) chain {
	t.Helper()
	c := chain{abcitest.New(t, abcitest.Options{}), abcitest.NewPolicy("ops", permissions...)}
	c.Run(c.policy.Publish())
	return c
}

func (c chain) Block(_ context.Context, height int64) (*cmttypes.Block, []*cmttypes.Validator, error) {
	if height >= c.Height() {
		return nil, nil, rpc.ErrNotYet
	}
	var validators []*cmttypes.Validator
	for _, v := range c.Validators(height) {
		validators = append(validators, &cmttypes.Validator{Address: v.Address, VotingPower: v.Power})
	}
	return c.Chain[height-1].Engine(), validators, nil
}

func (c chain) explain(t *testing.T, command *authz.Command, want ...string) *explain.Race {
	t.Helper()
	race, err := explain.Explain(t.Context(), c, func(_ context.Context, key string) (*pb.Fact, error) {
		if f := c.Nodes[0].Fact(key); f != nil {
			return f, nil
		}
		return nil, client.ErrNotFound
	}, client.ID(command.ID))
	if err != nil {
		t.Fatal(err)
	}
	t.Log("\n" + race.String())
	for _, pattern := range want {
		if !regexp.MustCompile(pattern).MatchString(race.String()) {
			t.Errorf("no match for %s", pattern)
		}
	}
	return race
}

func TestWinnerAndLoser(t *testing.T) {
	c := newChain(t, slices.Concat(abcitest.OneShot("r", "alice", "bob"), abcitest.OneShot("s", "carol"))...)
	alice, bob, carol := c.policy.Reserve("alice", "r"), c.policy.Reserve("bob", "r"), c.policy.Reserve("carol", "s")
	c.Send(alice, c.Nodes[:3]...)
	c.Send(bob)
	c.Send(alice, c.Nodes[3])
	c.Send(carol)
	c.Settle()
	c.explain(t, alice, `^reserved: reserve A`, `30 of 40 voting power received A before B\.`)
	race := c.explain(t, bob, `^conflict: reserve B`, `A took it first`, `> B .* conflict `, `10  A-+B +over 1ms`, `10  B-+A +over 1ms`)
	if len(race.Commands) != 2 || len(race.Validators) != 4 || len(race.Waits) != 0 || race.Published != race.Height-1 {
		t.Errorf("the race is %+v", race)
	}
	c.explain(t, carol, `It had no rival`)
}

func TestACensoredRivalMakesItWait(t *testing.T) {
	c := newChain(t, abcitest.OneShot("r", "alice", "bob")...)
	alice, bob := c.policy.Reserve("alice", "r"), c.policy.Reserve("bob", "r")
	c.Send(alice, c.Nodes[1:]...)
	c.Send(bob)
	c.Step(c.Nodes[0])
	c.Step(c.Nodes[0])
	c.Settle()
	race := c.explain(t, bob, `^conflict`, `waited in block \d+: validators with 30 of 40 voting power held it`)
	if len(race.Waits) < 2 {
		t.Errorf("the waits are %v", race.Waits)
	}
}

func TestCycleAndTie(t *testing.T) {
	c := newChain(t, slices.Concat(abcitest.OneShot("r", "a", "b", "c"), abcitest.OneShot("s", "a", "b"))...)
	cycle := []*authz.Command{c.policy.Reserve("a", "r"), c.policy.Reserve("b", "r"), c.policy.Reserve("c", "r")}
	tie := []*authz.Command{c.policy.Reserve("a", "s"), c.policy.Reserve("b", "s")}
	for i, n := range c.Nodes {
		c.Send(tie[i%2], n)
		c.Send(tie[(i+1)%2], n)
	}
	c.Settle()
	c.explain(t, tie[0], `20 of 40 .* and as much the reverse`)

	c.Nodes[3].Stop()
	for i, n := range c.Nodes[:3] {
		for j := range cycle {
			c.Send(cycle[(i+j)%3], n)
		}
	}
	c.Settle()
	c.explain(t, cycle[0], `form a cycle, one batch of 3`, `no report in the block`)
}

func TestAWinnerFromAnEarlierBlock(t *testing.T) {
	c := newChain(t, abcitest.OneShot("r", "alice", "bob")...)
	alice, bob := c.policy.Reserve("alice", "r"), c.policy.Reserve("bob", "r")
	c.Send(alice)
	c.Step(c.Nodes[0])
	c.Send(bob)
	c.Settle()
	if race := c.explain(t, bob, `A took it first. Validators with 40 of 40`); race.Commands[0].Height >= race.Height {
		t.Errorf("the commands are %+v", race.Commands)
	}
	c.explain(t, alice, `received A before B`)
}

func TestAnUpdateThatCameFirst(t *testing.T) {
	c := newChain(t, abcitest.OneShot("r", "alice")...)
	alice := c.policy.Reserve("alice", "r")
	c.Send(c.policy.Next().Publish())
	c.Send(alice)
	c.Settle()
	c.explain(t, alice, `^stale_witness`, `A had changed the policy`, `A .* publish `)
}

func TestABudgetWithManyRivals(t *testing.T) {
	c := newChain(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 100})
	var last *authz.Command
	for range 20 {
		last = c.policy.Take("alice", "r", 30, false)
		c.Send(last)
	}
	c.Settle()
	race := c.explain(t, last, `^exhausted`, `A was the last to fit`, `reserve 30`, `and 12 more rivals`)
	if race.Commands[0].Outcome != authz.Reserved || race.Self().Label != "H" {
		t.Errorf("the commands are %+v", race.Commands)
	}
}

func TestHostileReports(t *testing.T) {
	extremes := fairmempool.Report{Arrivals: []int64{math.MaxInt64, math.MinInt64}, Held: make([]bool, 2)}
	for want, extension := range map[string][]byte{"abstained": []byte("junk"), `B-+A`: extremes.Encode()} {
		c := newChain(t, abcitest.OneShot("r", "alice", "bob")...)
		alice := c.policy.Reserve("alice", "r")
		c.Send(alice)
		c.Send(c.policy.Reserve("bob", "r"))
		b := c.Nodes[0].Propose(c.LastCommit())
		votes := c.Vote(b, 0, c.Nodes[:3]...).Votes
		votes = append(votes, c.Nodes[3].Sign(b.Height, 0, extension))
		c.Decide(b, c.Commit(b.Height, 0, votes...))
		c.Settle()
		for line := range strings.Lines(c.explain(t, alice, want, `^reserved`).String()) {
			if len(line) > 100 {
				t.Errorf("a line is too long: %s", line)
			}
		}
	}
}

func TestASiblingFillsTheTeamAndAChargeMakesRoom(t *testing.T) {
	team := []abcitest.Parent{{Resource: "team", Ceiling: 10, Per: pb.Per_PER_DAY}}
	c := chain{abcitest.New(t, abcitest.Options{}), abcitest.NewPolicy("ops",
		abcitest.Permission{Agent: "alice", Resource: "a", Ceiling: 8, Within: team}, abcitest.Permission{Agent: "bob", Resource: "b", Ceiling: 8, Within: team}).Gateways("llm")}
	c.Run(c.policy.Publish())
	alice, bob := c.policy.Metered("alice", "a", 7, true, "llm"), c.policy.Metered("bob", "b", 5, true, "llm")
	c.Send(alice)
	c.Send(bob)
	c.Settle()
	race := c.explain(t, bob, `^exhausted: reserve B`, `A was the last to fit`, `which it lies within, had 7 taken under a ceiling of 10, of which 7 could yet return`, `until 2027-01-16T00:00:00Z`)
	if race.Full.Level != 1 || race.Full.Resource != client.ID(c.policy.ResourceID("team")) {
		t.Errorf("the full level is %+v", race.Full)
	}
	charge := c.policy.Charge("llm", alice, 0)
	c.Run(charge)
	c.explain(t, charge, `^charged: charge A`, `spent 7 and cost 0, so 7 returned`, `charge 0 +by`)
}
