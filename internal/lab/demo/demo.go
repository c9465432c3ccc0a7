// Package demo plays the paper's Figure 1 on real networks, against a
// dishonest proposer.
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// An Entry is one executed command, as read back from a chain.
type Entry struct {
	Height  int64         `json:"height"`
	Command string        `json:"command"`
	Agent   string        `json:"agent"`
	Outcome authz.Outcome `json:"outcome"`
	Tx      client.ID     `json:"tx"`
}

// A Scenario is one row of the figure, as it turned out.
type Scenario struct {
	Name  string `json:"name"`
	Title string `json:"title"`
	// Winner is the agent whose use is in the log.
	Winner string  `json:"winner"`
	Log    []Entry `json:"log"`
	// Rejections is how many honest validators refused the cheat's proposal.
	Rejections int `json:"rejections"`
	// Loser is what the other agent's reserve was told.
	Loser           authz.Outcome `json:"loser_outcome"`
	ReceiptVerified bool          `json:"receipt_verified"`
}

type script struct {
	name, title string
	build       node.Builder
	// priority is the command whose order is meant to decide who is first.
	priority client.Kind
}

// Run plays the three scenarios, each on a chain of its own, and removes the
// chains.
func Run(ctx context.Context) (_ []Scenario, err error) {
	dir, err := os.MkdirTemp("", "fairbind-demo-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	scripts := []script{
		{"binding-only", "Binding without fair order", testnet.Unfair, client.Reserve},
		{"claims-only", "Fair claims without binding", node.Fair, client.Claim},
		{"fair-binding", "Fair order and binding: Fairbind", node.Fair, client.Reserve},
	}
	scenarios, faults := make([]Scenario, len(scripts)), make([]error, len(scripts))
	var wg sync.WaitGroup
	for i, s := range scripts {
		wg.Go(func() {
			c, err := startChain(ctx, filepath.Join(dir, s.name), s.build)
			if err == nil {
				scenarios[i], err = s.play(ctx, c)
				err = errors.Join(err, c.stop())
			}
			if err != nil {
				faults[i] = fmt.Errorf("%s: %w", s.name, err)
			}
		})
	}
	wg.Wait()
	return scenarios, errors.Join(faults...)
}

func (s script) play(ctx context.Context, c *chain) (Scenario, error) {
	out := Scenario{Name: s.name, Title: s.title}
	results, err := c.race(ctx, s.priority)
	if err != nil {
		return out, err
	}
	out.Rejections = c.stage.rejections()
	if s.priority == client.Claim {
		// Nothing ties the reserves to the order of the claims, and bob is quicker.
		for _, name := range []string{"bob", "alice"} {
			if results[name], err = c.client.Reserve(ctx, c.agents[name]); err != nil {
				return out, err
			}
		}
	}
	var last int64
	for name, reserved := range results {
		if reserved.Outcome != authz.Reserved {
			out.Loser = reserved.Outcome
			continue
		}
		used, err := c.client.Use(ctx, c.agents[name])
		if err != nil || used.Outcome != authz.Used {
			return out, errors.Join(err, fmt.Errorf("%s's use ended as %s: %s", name, used.Outcome, used.Reason))
		}
		receipt, err := client.ParseReceipt(used.Receipt.Encode())
		out.ReceiptVerified, last = err == nil && c.client.Verify(receipt) == nil, used.Height
	}
	if out.Log, err = c.log(ctx, last); err != nil {
		return out, err
	}
	for _, e := range out.Log {
		if e.Outcome == authz.Used {
			out.Winner = e.Agent
			return out, nil
		}
	}
	return out, errors.New("the log holds no use")
}
