package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/guard/mcpserver"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

func (c *cli) mcpCommand() *cobra.Command {
	opts := mcpserver.Options{Keep: c.keepGrant}
	command := &cobra.Command{
		Use:   "mcp --key NAME",
		Short: "Give a model these commands, as an MCP server on stdio",
		Long: `Serve the tools grants, status, reserve, use, release, call and settle over MCP on
stdin and stdout, as one agent.

Without --grant or --authority, it takes the grants in HOME/grants/*.grant. The tool
"call" reaches only the gateways that --gateway names.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) (err error) {
			// Stdout is the protocol's, even after an error with --json.
			c.emitted = true
			if opts.AnswerWithin < time.Second || opts.AnswerWithin > 24*time.Hour {
				return badInput(errors.New("--answer-within is not between 1s and 24h"))
			}
			if opts.Key, err = c.key(); err != nil {
				return err
			}
			if opts.Client, err = c.client(); err != nil {
				return err
			}
			if opts.Authority != "" || opts.Policy != "" {
				if err := authorityapi.CheckURL(opts.Authority); err != nil {
					return badInput(err)
				}
				if !authz.ValidPolicyName(opts.Policy) {
					return badInput(fmt.Errorf("%.80q is not a policy's name", opts.Policy))
				}
			} else if len(opts.Files) == 0 {
				opts.Folder = filepath.Join(c.home(), "grants")
			}
			if err := opts.CheckFiles(); err != nil {
				return badInput(err)
			}
			return mcpserver.Serve(ctx, opts)
		}),
	}
	flags := command.Flags()
	flags.StringArrayVar(&opts.Files, "grant", nil, "a grant `file` (repeatable)")
	flags.StringVar(&opts.Authority, "authority", "", "fetch and renew the policy's grants at this `URL`")
	flags.StringVar(&opts.Policy, "policy", "", "`name` of the authority's policy")
	flags.Func("gateway", "a gateway that the model may call, as `[NAME=]URL` (repeatable)", opts.AddGateway)
	amountFlag(command, &opts.MaxCost, "max-cost", "refuse a reserve or call that would take more than this `number`")
	flags.DurationVar(&opts.AnswerWithin, "answer-within", mcpserver.DefaultAnswerWithin, "how long a tool call may take before it answers with a way to resume; keep it under the client's timeout")
	command.MarkFlagsRequiredTogether("authority", "policy")
	c.keyFlag(command, "agent's")
	c.chainFlags(command)
	return command
}
