package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/validator/govern"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func (c *cli) upgradeCommand() *cobra.Command {
	var height int64
	command := &cobra.Command{Use: "upgrade", Short: "Move the chain to the newest protocol, once its validators support that", Args: takes()}
	command.Flags().Int64Var(&height, "height", 0, "the first `block` under the new protocol (default: the one after the change)")
	return c.changeCommand(command, func(govern.Roster, []string) (edit, error) {
		if command.Flags().Changed("height") && height < 1 {
			return edit{}, fmt.Errorf("--height is %d, and blocks count from 1", height)
		}
		return edit{
			Govern:     pb.Govern{Upgrade: &pb.Upgrade{Protocol: authz.NewestProtocol, Height: height}},
			afterwards: `next: "fairbind validator list" shows when the protocol is in force`,
		}, nil
	})
}

// checkUpgrade refuses an upgrade that would halt the chain, and warns of the
// validators that it would stop. A new change must also name a height to come.
func (c *cli) checkUpgrade(ctx context.Context, change *govern.Change, now *govern.State, isNew bool) error {
	u := change.Upgrade()
	if u == nil {
		return nil
	}
	if _, err := change.After(now); err != nil {
		return changeError(err)
	}
	config, err := c.clientConfig()
	if err != nil {
		return err
	}
	readiness, err := govern.Survey(ctx, config.ChainID, slices.Concat(config.Nodes, config.SendTo), now, u.Protocol)
	if err != nil {
		return badInput(err)
	}
	if err := readiness.Err(); err != nil {
		return refused(err).withHint("restart those validators with this version of fairbind, one at a time, and see that client.toml has a node of each")
	}
	if isNew && u.Height != 0 && u.Height <= readiness.Height() {
		return badInput(fmt.Errorf("--height is %d, and the chain has reached %d", u.Height, readiness.Height()))
	}
	for _, line := range readiness.Warnings() {
		c.progress(plain("warning: " + line))
	}
	return nil
}

// protocolFlag is for a command that founds a chain.
func protocolFlag(command *cobra.Command, protocol *int) {
	command.Flags().IntVar(protocol, "protocol", authz.NewestProtocol, "the protocol that a new chain starts at, a `number`; lower it for validators on an older version")
}

func checkProtocol(protocol int) error {
	if protocol < 1 || protocol > authz.NewestProtocol {
		return badInput(fmt.Errorf("--protocol is %d, and must be between 1 and %d", protocol, authz.NewestProtocol))
	}
	return nil
}
