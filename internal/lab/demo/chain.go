package demo

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

const policyText = `policy: ops
agents:
  alice: %x
  bob: %x
resources:
  last-call:
    allow:
      - agents: [alice, bob]
        action: POST /v1/deploy
`

// A chain is a network of four with one unit that alice and bob may both ask
// for.
type chain struct {
	stage   stage
	network *testnet.Network
	client  *client.Client
	web     *http.Client
	nodes   []*rpc.Node
	agents  map[string]client.Request
}

func newKey() (ed25519.PublicKey, ed25519.PrivateKey) {
	public, private, _ := ed25519.GenerateKey(nil) // crypto/rand does not fail
	return public, private
}

func startChain(ctx context.Context, home string, build node.Builder) (c *chain, err error) {
	c = &chain{web: rpc.NewHTTPClient()}
	c.stage.rejected = map[int]bool{}
	if c.network, err = testnet.Start(ctx, testnet.Options{Home: home, Build: c.stage.cast(build)}); err != nil {
		return nil, err
	}
	if err := c.publish(ctx, home); err != nil {
		return nil, errors.Join(err, c.stop())
	}
	return c, nil
}

func (c *chain) stop() error {
	if c.client != nil {
		c.client.Close()
	}
	c.web.CloseIdleConnections()
	return c.network.Stop()
}

func (c *chain) publish(ctx context.Context, home string) (err error) {
	if c.client, err = client.New(c.network.Client); err != nil {
		return err
	}
	alice, aliceKey := newKey()
	bob, bobKey := newKey()
	_, ownerKey := newKey()
	file, err := policyfile.Parse("ops.yaml", fmt.Appendf(nil, policyText, []byte(alice), []byte(bob)))
	if err != nil {
		return err
	}
	p, result, err := issuer.Owner{Home: home, Client: c.client}.Publish(ctx, file, ownerKey)
	if err != nil || p == nil {
		return errors.Join(err, fmt.Errorf("publishing the policy: %s: %s", result.Outcome, result.Reason))
	}
	c.agents = map[string]client.Request{}
	for name, key := range map[string]ed25519.PrivateKey{"alice": aliceKey, "bob": bobKey} {
		grant, err := p.Grant(file.Agents[name], "last-call", "")
		if err != nil {
			return err
		}
		c.agents[name] = client.Request{Key: key, Grant: grant}
	}
	for _, url := range c.network.Client.Nodes {
		n, err := rpc.NewNode(url, c.web)
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, n)
	}
	return nil
}

// race lets alice's command reach every validator before bob's reaches any,
// hands the turn to the cheat, and returns both results.
func (c *chain) race(ctx context.Context, kind client.Kind) (map[string]client.Result, error) {
	c.stage.set(arriving)
	defer c.stage.set(free)
	commands := map[string]*authz.Command{}
	for _, name := range []string{"alice", "bob"} {
		command, err := c.client.Sign(ctx, kind, c.agents[name])
		if err != nil {
			return nil, err
		}
		for _, n := range c.nodes {
			if err := deliver(ctx, n, command.Tx); err != nil {
				return nil, err
			}
		}
		commands[name] = command
	}
	c.stage.set(cheatsTurn)
	results := map[string]client.Result{}
	for name, command := range commands {
		result, err := c.client.Submit(ctx, command.Tx)
		if err != nil || !result.Proven {
			return nil, errors.Join(err, fmt.Errorf("%s got no verdict: %s", name, result.Reason))
		}
		results[name] = result
	}
	return results, nil
}

// deliver returns once a node has admitted a command, which one that is a block
// behind does not at first.
func deliver(ctx context.Context, n *rpc.Node, tx []byte) error {
	for {
		answer, err := n.Broadcast(ctx, tx)
		if err == nil && answer.Code == 0 {
			return nil
		}
		select {
		case <-ctx.Done():
			return errors.Join(err, fmt.Errorf("%s does not admit the command: %s", n.URL, answer.Log))
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// log reads the agents' commands back from the blocks, with their proven
// verdicts.
func (c *chain) log(ctx context.Context, through int64) ([]Entry, error) {
	var entries []Entry
	for height := int64(1); height <= through; height++ {
		block, err := c.nodes[0].Block(ctx, height)
		// The node that proved the last verdict has every block; others may not.
		for i := 1; errors.Is(err, rpc.ErrNotYet) && i < len(c.nodes); i++ {
			block, err = c.nodes[i].Block(ctx, height)
		}
		if err != nil {
			return nil, err
		}
		_, txs := testnet.SplitBlock(block.Txs.ToSliceOfBytes())
		for _, tx := range txs {
			command, err := authz.Parse(tx)
			if err != nil {
				return nil, err
			}
			for name, agent := range c.agents {
				if ed25519.PublicKey(command.Signer()).Equal(agent.Key.Public()) {
					result := c.client.Lookup(ctx, client.ID(command.ID))
					entries = append(entries, Entry{height, command.Kind(), name, result.Outcome, result.Tx})
				}
			}
		}
	}
	return entries, nil
}
