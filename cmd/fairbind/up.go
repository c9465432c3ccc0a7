package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/lab/up"
	"github.com/fairbind/fairbind/internal/owner/authority"
	"github.com/fairbind/fairbind/internal/validator/engine"
)

const noFault = "Validators on one machine tolerate no fault: whoever controls it controls the budgets."

func (c *cli) upCommand() *cobra.Command {
	var opts up.Options
	var verbose bool
	f := gatewayFlags{Options: gateway.Options{Limits: gateway.DefaultLimits()}}
	command := &cobra.Command{
		Use:   "up FILE [--upstream URL]",
		Short: "Run budgets for any SDK on this machine, from one policy file",
		Long: `Run a chain, the authority, a gateway and a proxy from one policy file, until
interrupted. It prints each agent's base URL and API key, and the link to the owner's page.
It follows edits of the file, and starts again where it was.

The file may list agents by name alone, as in "agents: [alice, bob]". Their keys, the
owner's and the gateway's are made in the home.

With no --upstream, the API is a built-in stand-in that needs no account. A real one's
credential comes from --credential-file or $` + credentialVariable + `.

` + noFault,
		Args: takes("the policy file"),
	}
	command.RunE = c.action(func(ctx context.Context, args []string) error {
		// An unset variable must not swap the real API for the stand-in.
		if command.Flags().Changed("upstream") && f.Upstream == "" {
			return badInput(errors.New("--upstream is empty")).withHint("leave it out to try the stand-in API")
		}
		if f.CredentialFile == "" && f.Upstream != "" {
			if f.Credential = os.Getenv(credentialVariable); f.Credential == "" && strings.HasPrefix(f.Upstream, "https:") {
				c.warn("the upstream gets no credential; give --credential-file, or set " + credentialVariable)
			}
		}
		f.PassHeaders = address.List(strings.Join(f.PassHeaders, ","))
		opts.Home, opts.Path, opts.Gateway, opts.Meter = c.home(), args[0], f.Options, f.meter
		opts.Progress = func(line string) { c.progress(plain(line)) }
		if opts.Log = c.loggerFrom(slog.LevelWarn); verbose {
			opts.Log = c.logger()
		}
		return c.up(ctx, opts)
	})
	f.apiFlags(command)
	flags := command.Flags()
	flags.Lookup("upstream").Usage += " (default: a built-in stand-in)"
	flags.Lookup("meter").Usage += " (default: by the upstream's host, or openai)"
	flags.IntVar(&opts.BasePort, "base-port", 26600, "the first of ten ports for each validator; 0 picks free ones")
	flags.IntVar(&opts.Validators, "validators", 0, "how many validators a new chain has (default 1)")
	flags.BoolVar(&verbose, "verbose", false, "log each call and denial too")
	return command
}

func (c *cli) up(ctx context.Context, opts up.Options) error {
	stack, err := up.Start(ctx, opts)
	if err != nil {
		return upError(ctx, err)
	}
	if err = c.upReady(stack); err == nil {
		stack.Run(ctx, func(change up.Change) { c.upChanged(stack, change) })
		c.progress("stopping: calls under way may end, and tabs are charged")
	}
	return errors.Join(err, stack.Stop())
}

func upError(ctx context.Context, err error) error {
	switch input, mistaken := errors.AsType[*up.InputError](err); {
	case mistaken:
		return badInput(err).withHint(input.Hint)
	case errors.Is(err, testnet.ErrMismatch):
		return badInput(err)
	case errors.Is(err, engine.ErrPortInUse), errors.Is(err, up.ErrPort):
		return &exitError{exitFailure, err, "stop what holds it, or choose other ports with --base-port"}
	case errors.Is(err, authority.ErrRefused):
		return refused(err)
	case ctx.Err() != nil:
		return nil
	}
	return policyError(err)
}

// An upStatus is printed when the stack is ready, and again after each edit.
type upStatus struct {
	Status    string                  `json:"status"`
	URL       string                  `json:"url"`
	Agents    map[string]proxy.Access `json:"agents"`
	Page      string                  `json:"page"`
	Authority string                  `json:"authority"`
	Gateway   string                  `json:"gateway"`
	ChainID   string                  `json:"chain_id"`
	StandIn   bool                    `json:"stand_in"`
}

func statusOf(status string, s *up.Stack) upStatus {
	return upStatus{status, s.Proxy, s.Agents(), s.Page, s.Authority, s.Gateway, s.ChainID, s.Upstream == ""}
}

func (c *cli) upReady(s *up.Stack) error {
	api := address.Shown(s.Upstream)
	if s.Upstream == "" {
		api = "a built-in STAND-IN, with no model behind it; give --upstream URL for a real one"
	}
	about := fields(
		"API", api, "counts", s.Unit, "authority", s.Authority, "gateway", s.Gateway,
		"chain", fmt.Sprintf("%s, validators: %d", s.ChainID, s.Validators),
	) + noFault + "\n"
	status, line := statusOf("ready", s), fmt.Sprintf("ready: policy %s at %s", s.Policy, s.Proxy)
	agents := plain(s.Text(slices.Sorted(maps.Keys(status.Agents))))
	err := emit(c, status, about+"\n"+agents+"\n"+fields("owner's page", s.Page)+line+"\n")
	if c.json {
		c.progress(about + line)
	}
	return err
}

func (c *cli) upChanged(s *up.Stack, change up.Change) {
	line := fmt.Sprintf("changed: policy %s is at epoch %d", s.Policy, change.Epoch)
	if len(change.Removed) > 0 {
		line += ", without " + strings.Join(change.Removed, ", ")
	}
	_ = emit(c, statusOf("changed", s), plain(s.Text(change.Added)+line)+"\n") // a lost reader is no reason to stop
}
