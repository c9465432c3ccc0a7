package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	credentialVariable = "FAIRBIND_UPSTREAM_CREDENTIAL"
	// lastCharges is how long a gateway that is stopping waits for its charges' verdicts.
	lastCharges = 5 * time.Second
)

type gatewayFlags struct {
	gateway.Options
	meter  meter.Options
	serve  httpserve.Options
	owners []string
	dir    string
}

func (c *cli) gatewayCommand() *cobra.Command {
	f := gatewayFlags{Options: gateway.Options{Limits: gateway.DefaultLimits()}}
	command := &cobra.Command{
		Use:   "gateway --id NAME --policy NAME --upstream URL",
		Short: "Guard an HTTP API: forward each use's request at most once",
		Long: `Forward a request to the upstream only with the receipt of a use that is bound to it,
and at most once, until interrupted. Agents reach it with "fairbind call".

The upstream's credential comes from --credential-file or $` + credentialVariable + `.
It is the header's whole value, such as "Bearer abc123". With the meter of OpenAI,
Anthropic or Gemini, the API key alone will do.

With --meter and --key, an agent spends the most that a call should cost, and the gateway
then charges what it really did. The policy must list that key under "gateways".`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error { return c.gateway(ctx, f) }),
	}
	flags := command.Flags()
	flags.StringVar(&f.ID, "id", "", "this gateway's `name`")
	flags.StringVar(&f.Policy, "policy", "", "`name` of the policy whose uses it honours")
	flags.Func("owner", "public `key` of an owner to honour (repeatable; default: as last time, or at first the policy's publisher)", func(text string) error {
		key, err := keyring.ParsePublic(text)
		f.owners = append(f.owners, hex.EncodeToString(key))
		return err
	})
	flags.StringVar(&f.dir, "data-dir", "", "`folder` of records and answers (default HOME/gateways/POLICY/ID)")
	flags.StringVar(&f.BasePath, "base-path", "", "`path` that a proxy in front leaves before each request, such as /guard")
	flags.StringVar(&c.keyName, "key", "", "`name` of the key that signs a meter's charges")
	f.apiFlags(command)
	required(command, "id", "policy", "upstream")
	listenFlags(command, &f.serve, "127.0.0.1:8800")
	metricsFlag(command, &f.PublicMetrics)
	return command
}

// apiFlags adds the flags that concern the upstream, its costs and the limits.
func (f *gatewayFlags) apiFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.Upstream, "upstream", "", "the API's base `URL`")
	flags.Func("cost", "a `route=amount`, such as 'POST /v1/chat=60' (repeatable; the narrowest counts, and the default is 1); with a meter, the maximum of a route that it cannot read", func(text string) error {
		cost, err := gateway.ParseCost(text)
		f.Costs = append(f.Costs, cost)
		return err
	})
	flags.StringVar(&f.CredentialFile, "credential-file", "", "`file` that holds the upstream's credential; read again when it changes")
	flags.StringVar(&f.CredentialHeader, "credential-header", "", "`header` that carries the credential (default Authorization, or the one that the meter's API wants)")
	flags.StringArrayVar(&f.PassHeaders, "pass-header", nil, "also forward the agent's `header` of this name (repeatable)")
	flags.Var((*byteSize)(&f.MaxBodyBytes), "max-body", "the longest request body")
	flags.Var((*byteSize)(&f.MaxAnswerBytes), "max-answer", "the longest answer to store; a longer one is only passed on")
	flags.Var((*byteSize)(&f.MaxStoredBytes), "max-stored", "the total of stored answers; the oldest make room")
	flags.IntVar(&f.MaxInFlight, "max-in-flight", f.MaxInFlight, "the most dispatches under way")
	flags.IntVar(&f.MaxPerAgent, "max-per-agent", f.MaxPerAgent, "the most dispatches under way for one agent")
	flags.DurationVar(&f.AnswerAge, "keep-answers", f.AnswerAge, "how long to keep an answer")
	flags.DurationVar(&f.Timeout, "upstream-timeout", f.Timeout, "how long the upstream has for its whole answer")
	flags.StringVar(&f.meter.Kind, "meter", "", "charge what calls really cost, by this `kind`: openai, anthropic, gemini, header:NAME, json:PATH or fixed")
	flags.StringVar(&f.meter.Prices, "prices", "", "`file` of the models' prices, as LiteLLM's; a unit is then $0.000001, and not a token")
	flags.StringVar(&f.meter.Refund, "refund", "", "the `statuses` on which a call without usage costs nothing, such as 429,5xx (default 300,301,304-599, or none for the fixed meter)")
	flags.Uint64Var(&f.meter.MaxInput, "max-input-tokens", 0, fmt.Sprintf("the `number` to allow for input that a request does not show, if the prices give none (default %d)", meter.DefaultMaxInput))
	flags.Uint64Var(&f.meter.MaxOutput, "max-output-tokens", 0, fmt.Sprintf("the `number` to allow for a request that sets no bound, if the prices give none (default %d)", meter.DefaultMaxOutput))
	flags.DurationVar(&f.UseAge, "max-use-age", f.UseAge, "how old a metered use may be at its dispatch; one that never comes is then charged 0")
	flags.Func("max-tab", fmt.Sprintf("the most that one tab may hold, as an `amount` such as 50000 or $0.25; 0 opens no tabs (default %d)", f.MaxTab), func(text string) (err error) {
		if f.MaxTab = 0; text != "0" {
			f.MaxTab, err = parseAmount(text)
		}
		return err
	})
	flags.DurationVar(&f.TabAge, "max-tab-age", f.TabAge, "how long a tab takes calls, within --max-use-age")
	flags.DurationVar(&f.RecordAge, "keep-records", 0, "how long to keep the record of a use that is not metered; any use as old is then never dispatched (default for ever)")
}

func (c *cli) gateway(ctx context.Context, f gatewayFlags) (err error) {
	if f.CredentialFile == "" {
		f.Credential = os.Getenv(credentialVariable)
	}
	f.PassHeaders = address.List(strings.Join(f.PassHeaders, ","))
	f.Log = c.logger()
	if err := c.setMeter(&f); err != nil {
		return err
	}
	if err := f.Validate(); err != nil {
		return badInput(err)
	}
	if f.Chain, err = c.clientConfig(); err != nil {
		return err
	}
	chain, err := client.New(f.Chain)
	if err != nil {
		return badInput(err)
	}
	if f.dir == "" {
		f.dir = filepath.Join(c.home(), "gateways", f.Policy, f.ID)
	}
	folder, err := gateway.OpenFolder(f.dir, f.Options)
	if err != nil {
		return &exitError{exitFailure, err, "each gateway needs a folder of its own: see --id and --data-dir"}
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	if err := pinOwners(ctx, folder, chain, f.owners); err != nil {
		return err
	}
	g, err := gateway.New(f.Options, folder)
	if err != nil {
		return badInput(err)
	}
	// Stopping in the middle of a dispatch would leave its outcome unknown.
	f.serve.MaxHeaderBytes, f.serve.Drain = gatewayapi.MaxHeaderBytes, f.Timeout
	server, err := c.listen(ctx, f.serve)
	if err != nil {
		return err
	}
	f.Log.Info("guarding", "policy", f.Policy, "owners", strings.Join(folder.Identity().Owners, ","), "folder", f.dir)
	if err := c.ready(fmt.Sprintf("gateway %s of policy %s", f.ID, f.Policy), server.URL); err != nil {
		return errors.Join(err, server.Close())
	}
	// The calls that are still under way at an interrupt are charged too.
	var running sync.WaitGroup
	defer running.Wait()
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	running.Go(func() { g.Run(background) })
	err = server.Serve(ctx, g)
	last, cancel := context.WithTimeout(background, lastCharges)
	defer cancel()
	if left := g.Settle(last); left > 0 {
		f.Log.Warn("charges have no verdict yet, and will be sent at the next start", "charges", left)
	}
	return err
}

func (c *cli) setMeter(f *gatewayFlags) (err error) {
	switch usual := gateway.DefaultLimits(); {
	case f.meter == meter.Options{} && c.keyName == "" && f.UseAge == usual.UseAge && f.MaxTab == usual.MaxTab && f.TabAge == usual.TabAge:
		return nil
	case f.meter.Kind == "":
		return badInput(errors.New("--key, --prices, --refund, --max-use-age and the bounds on tokens and tabs need --meter"))
	case c.keyName == "":
		return badInput(errors.New("--meter needs --key, to sign its charges")).withHint(`make one with "fairbind key new llm", and list it under "gateways" in the policy`)
	}
	if f.Key, err = c.key(); err != nil {
		return err
	}
	f.meter.Upstream, f.meter.Log = f.Upstream, f.Log
	if err := f.SetMeter(f.meter); err != nil {
		failure := badInput(err)
		if len(f.Costs) == 0 && (f.meter.Kind == "fixed" || strings.Contains(f.meter.Kind, ":")) {
			failure.hint = "give each route its maximum, as in --cost 'POST /*=60'"
		}
		return failure
	}
	return nil
}

// pinOwners asks the chain only at the gateway's first start.
func pinOwners(ctx context.Context, folder *gateway.Folder, chain *client.Client, owners []string) error {
	defer chain.Close()
	self := folder.Identity()
	if len(owners) > 0 {
		return folder.Pin(owners)
	}
	if len(self.Owners) > 0 {
		return nil
	}
	publisher, err := gateway.Publisher(ctx, chain, self.Policy)
	if errors.Is(err, client.ErrNotFound) {
		return badInput(fmt.Errorf("the chain has no policy %q", self.Policy)).withHint("publish it first, or name its owner's public key with --owner")
	}
	if err != nil {
		return &exitError{exitFailure, fmt.Errorf("finding the policy's publisher: %w", err), "with --owner, the gateway starts without a node"}
	}
	return folder.Pin([]string{publisher})
}
