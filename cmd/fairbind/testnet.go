package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/engine"
)

func (c *cli) testnetCommand() *cobra.Command {
	var opts testnet.Options
	var protocol int
	command := &cobra.Command{
		Use:   "testnet",
		Short: "Run a network of real validators on this machine, until interrupted",
		Long: `Run a network of real validators on this machine, until interrupted.

It creates or reopens HOME/node0, HOME/node1 and so on, and writes HOME/client.toml.
Node i has p2p on the base port + 10i, RPC on the next port, and its web page,
metrics and health check on the one after that.
On a testnet any key may register a policy.`,
		Args: takes(),
	}
	command.RunE = c.action(func(ctx context.Context, _ []string) error {
		if !command.Flags().Changed("validators") {
			opts.Validators = 0
		} else if opts.Validators == 0 {
			return badInput(errors.New("a testnet needs at least 1 validator"))
		}
		if err := checkProtocol(protocol); err != nil {
			return err
		}
		opts.Home, opts.Params = c.home(), func(p *config.Params) { p.Protocol = protocol }
		return c.runTestnet(ctx, opts)
	})
	command.Flags().IntVar(&opts.Validators, "validators", testnet.DefaultValidators, "how many validators a new testnet has")
	command.Flags().IntVar(&opts.BasePort, "base-port", 26600, "the first port; 0 picks free ones")
	protocolFlag(command, &protocol)
	return command
}

func (c *cli) runTestnet(ctx context.Context, opts testnet.Options) error {
	network, err := testnet.Start(ctx, opts)
	switch {
	case errors.Is(err, testnet.ErrMismatch):
		return badInput(err)
	case errors.Is(err, engine.ErrPortInUse):
		return &exitError{exitFailure, err, "stop what holds it, or choose other ports with --base-port"}
	case errors.Is(err, context.Canceled):
		return nil
	case err != nil:
		return err
	}
	chain := network.Client
	line := fmt.Sprintf("ready: chain %s, validators: %d, RPC at %s", chain.ChainID, len(chain.Nodes), strings.Join(chain.Nodes, " "))
	page := network.Page(0)
	if page != "" {
		line += ", web page at " + page
	}
	if c.json {
		c.progress(line)
	}
	err = emit(c, struct {
		Status  string   `json:"status"`
		ChainID string   `json:"chain_id"`
		Nodes   []string `json:"nodes"`
		Page    string   `json:"page,omitzero"`
	}{"ready", chain.ChainID, chain.Nodes, page}, line+"\n")
	if err == nil {
		select {
		case <-ctx.Done():
		case <-network.Done():
		}
	}
	return errors.Join(err, network.Stop())
}
