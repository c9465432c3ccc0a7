package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/validator/catchup"
)

// nodeHome reads the settings of the node in the home, and the client.toml beside them.
func (c *cli) nodeHome() (*config.Settings, client.Config, error) {
	settings, err := config.LoadSettings(c.home(), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, client.Config{}, badInput(err).withHint(`--home must be a node's home, as "fairbind init" makes`)
	}
	if err != nil {
		return nil, client.Config{}, badInput(err)
	}
	if _, err := c.client(); err != nil {
		return nil, client.Config{}, err
	}
	chain, err := c.clientConfig()
	return settings, chain, err
}

func joinError(err error) error {
	if errors.Is(err, catchup.ErrUnfit) {
		return badInput(err)
	}
	return err
}

func (c *cli) syncCommand() *cobra.Command {
	var peers []string
	command := &cobra.Command{
		Use:   "sync",
		Short: "Set a new node up to start from a snapshot of a running chain",
		Long: `Set a new node up to start from a snapshot of a running chain.

The home needs "fairbind init" and the network's client.toml. This fetches genesis
and a recent header, verifies both against the validators that file trusts, and
turns state sync on in config.toml. Run "fairbind start" straight afterwards.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			settings, chain, err := c.nodeHome()
			if err != nil {
				return err
			}
			plan, err := catchup.Sync(ctx, settings, chain, peers)
			if err != nil {
				return joinError(err)
			}
			return emit(c, plan, fields(
				"chain", plan.ChainID, "trusted", fmt.Sprintf("block %d, %s", plan.TrustHeight, plan.TrustHash),
				"peers", strings.Join(plan.Peers, " "), "next", fmt.Sprintf("fairbind start --home %q", c.home()),
			))
		}),
	}
	command.Flags().StringArrayVar(&peers, "peer", nil, "dial this `ID@HOST:PORT` (repeatable; default: those in config.toml, or else the nodes of client.toml)")
	return command
}

func (c *cli) fenceCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "fence",
		Short: "Keep a restored validator from signing anything twice",
		Long: `Keep a restored validator from signing anything twice.

This asks the nodes in client.toml how far the chain is, and raises
priv_validator_state.json above every height at which the key may have signed.
Run it before the node starts, once no other copy of the validator can be running.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			settings, chain, err := c.nodeHome()
			if err != nil {
				return err
			}
			first, err := catchup.Fence(ctx, settings, chain)
			if err != nil {
				return joinError(err)
			}
			return emit(c, struct {
				FirstHeight int64 `json:"first_height"`
			}{first}, fmt.Sprintf("the validator will sign nothing below height %d\n", first))
		}),
	}
}
