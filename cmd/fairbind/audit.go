package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/inspect/audit"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

func (c *cli) auditCommand() *cobra.Command {
	var genesisPath, url string
	command := &cobra.Command{
		Use:   "audit",
		Short: "Replay the chain from a node, trusting only genesis",
		Long: `Replay the chain from a node, trusting only genesis.

It verifies every header and report signature, recomputes each order, verdict and
app hash, and names the first block that is wrong. Without --genesis it takes the
node's genesis, provided that has the chain id and validators of client.toml.

The other nodes in client.toml say how far the audit must reach. With both --node
and --genesis that file is not read, and the height is the one node's word.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			source, genesis, bounds, err := c.auditSource(ctx, url, genesisPath)
			if err != nil {
				return err
			}
			var shownAt time.Time
			report, err := audit.Run(ctx, genesis, source, bounds, func(done, total int64) {
				if done == total || time.Since(shownAt) > time.Second {
					shownAt = time.Now()
					c.progress(fmt.Sprintf("replayed block %d of %d", done, total))
				}
			})
			if err != nil {
				return fmt.Errorf("%s, after %d blocks: %w", source.URL, report.Blocks, err)
			}
			text := fmt.Sprintf("%d blocks and %d commands follow the rules\n", report.Blocks, report.Commands)
			if last := report.Last; last.Height > 0 {
				text += fields("last block", fmt.Sprintf("%d, at %s", last.Height, last.Time.UTC().Format(time.RFC3339)), "hash", last.Hash)
			}
			for _, policy := range slices.Sorted(maps.Keys(report.Charges)) {
				sum := report.Charges[policy]
				text += fields("charges", fmt.Sprintf("%d in policy %s, for %d units, of which %d are overage", sum.Count, policy, sum.Cost, sum.Overage))
			}
			if report.Compared > 0 {
				text += fields("compared", fmt.Sprintf("with the heights of %d other nodes", report.Compared))
			} else {
				text += fields("compared", "with no other node: the chain may be longer than this one says")
			}
			if err := emit(c, report, text); err != nil || report.First == nil {
				return err
			}
			if report.First.Rule == "header" {
				return refused(report.First).withHint("the fault may be this node's alone: audit another with --node")
			}
			return refused(report.First)
		}),
	}
	command.Flags().StringVar(&url, "node", "", "read from this RPC `URL` (default: the first in client.toml that has all blocks)")
	command.Flags().StringVar(&genesisPath, "genesis", "", "the genesis `file` to trust")
	return command
}

func (c *cli) auditSource(ctx context.Context, url, genesisPath string) (source *rpc.Node, genesis *config.Genesis, bounds audit.Bounds, err error) {
	if genesisPath != "" {
		if genesis, err = config.LoadGenesis(genesisPath); err != nil {
			return nil, nil, bounds, badInput(err)
		}
	}
	web := rpc.NewHTTPClient()
	web.Timeout = 2 * time.Minute
	if url != "" {
		if source, err = rpc.NewNode(url, web); err != nil {
			return nil, nil, bounds, badInput(err)
		}
		if genesis != nil {
			return source, genesis, bounds, nil
		}
	}
	trusted, err := c.clientConfig()
	if err != nil {
		return nil, nil, bounds, err
	}
	survey, err := audit.TakeSurvey(ctx, trusted.Nodes, web)
	if err != nil {
		return nil, nil, bounds, badInput(err)
	}
	if source == nil {
		if source, err = survey.Choose(); err != nil {
			return nil, nil, bounds, err
		}
	}
	if genesis == nil {
		genesis, err = audit.FetchGenesis(ctx, source, trusted.ChainID, trusted.Trust)
	}
	return source, genesis, survey.Bounds(source), err
}
