package tests

import (
	"crypto/ed25519"
	"fmt"
	"sync/atomic"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

const (
	// A market has this many units for races, and as many resources for load.
	marketSize = 512
	// In a race, agent early sends before agent late.
	early, late, marketAgents = 0, 1, 3
)

// marketKey is the key of an agent, or of the owner, who comes after them.
func marketKey(agent int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", agent))
}

// capacityOf makes every other resource for load a budget.
func capacityOf(resource int) int { return 1 + resource%2*3 }

// A market is a cluster with a published policy of many resources.
type market struct {
	*cluster
	agents *client.Client
	policy *issuer.Policy
	// units and resources count those that have been handed out.
	units     int
	resources atomic.Int64
}

func openMarket(c *cluster) *market {
	c.t.Helper()
	return openMarketAs(c, "market")
}

func openMarketAs(c *cluster, policy string) *market {
	c.t.Helper()
	for i, n := range c.nodes {
		// A node stores a block before its application has it.
		c.await(i, "answers queries", func(s rpc.Status) bool {
			_, err := n.Query(c.t.Context(), rpc.Query{Path: rpc.PathHead})
			return err == nil && !s.CatchingUp
		})
	}
	m := &market{cluster: c, agents: c.clientOf(everyNode...)}
	text := fmt.Appendf(nil, "policy: %s\nagents: {a: \"%x\", b: \"%x\", c: \"%x\"}\nresources:\n", policy, marketKey(0).Public(), marketKey(1).Public(), marketKey(2).Public())
	for i := range marketSize {
		text = fmt.Appendf(text, "  unit%d: {allow: [{agents: [a, b], action: go}]}\n", i)
		text = fmt.Appendf(text, "  load%d: {capacity: %d, allow: [{agents: [a, b, c], action: go}]}\n", i, capacityOf(i))
	}
	file, err := policyfile.Parse("market.yaml", text)
	check(c.t, err)
	var result client.Result
	m.policy, result, err = issuer.Owner{Home: c.t.TempDir(), Client: m.agents}.Publish(c.t.Context(), file, marketKey(marketAgents))
	check(c.t, err)
	if result.Outcome != authz.Published {
		c.t.Fatalf("publishing the policy: %+v", result)
	}
	c.reach(result.Height+1, everyNode...)
	return m
}

func (m *market) request(agent int, resource string) (client.Request, error) {
	grant, err := m.policy.Grant(m.policy.File.Agents[string(rune('a'+agent))], resource, "")
	return client.Request{Key: marketKey(agent), Grant: grant}, err
}

// rivals signs two reserves for each of n new units.
func (m *market) rivals(n int) (firsts, seconds []*authz.Command) {
	m.t.Helper()
	sign := func(agent int) *authz.Command {
		request, err := m.request(agent, fmt.Sprint("unit", m.units))
		check(m.t, err)
		command, err := m.agents.Sign(m.t.Context(), client.Reserve, request)
		check(m.t, err)
		return command
	}
	for range n {
		firsts, seconds = append(firsts, sign(early)), append(seconds, sign(late))
		m.units++
	}
	return firsts, seconds
}

// admit sends each command once to each node, which must admit it.
func (m *market) admit(commands []*authz.Command, nodes ...int) {
	m.t.Helper()
	for _, i := range nodes {
		for _, command := range commands {
			if answer, err := m.nodes[i].Broadcast(m.t.Context(), command.Tx); err != nil || answer.Code != 0 {
				m.t.Fatalf("node %d does not admit %X: %v %s", i, command.ID, err, answer.Log)
			}
		}
	}
}

// decided waits until each command has the given verdict on chain. It sends
// none of them again.
func (m *market) decided(commands []*authz.Command, want authz.Outcome) []client.Result {
	m.t.Helper()
	results := make([]client.Result, len(commands))
	for i, command := range commands {
		eventually(m.t, fmt.Sprintf("%X has a verdict", command.ID), func() bool {
			results[i] = m.agents.Lookup(m.t.Context(), client.ID(command.ID))
			return results[i].Proven
		})
		if results[i].Outcome != want {
			m.t.Fatalf("%X is %s at height %d, want %s", command.ID, results[i].Outcome, results[i].Height, want)
		}
	}
	return results
}
