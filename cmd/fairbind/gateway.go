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

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const credentialVariable = "FAIRBIND_UPSTREAM_CREDENTIAL"

type gatewayFlags struct {
	gateway.Options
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
It is the header's whole value, such as "Bearer abc123".`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error { return c.gateway(ctx, f) }),
	}
	flags := command.Flags()
	flags.StringVar(&f.ID, "id", "", "this gateway's `name`")
	flags.StringVar(&f.Policy, "policy", "", "`name` of the policy whose uses it honours")
	flags.StringVar(&f.Upstream, "upstream", "", "the API's base `URL`")
	flags.Func("owner", "public `key` of an owner to honour (repeatable; default: as last time, or at first the policy's publisher)", func(text string) error {
		key, err := keyring.ParsePublic(text)
		f.owners = append(f.owners, hex.EncodeToString(key))
		return err
	})
	flags.Func("cost", "a `route=amount`, such as 'POST /v1/chat=60' (repeatable; the narrowest counts, and the default is 1)", func(text string) error {
		cost, err := gateway.ParseCost(text)
		f.Costs = append(f.Costs, cost)
		return err
	})
	flags.StringVar(&f.dir, "data-dir", "", "`folder` of records and answers (default HOME/gateways/POLICY/ID)")
	flags.StringVar(&f.CredentialFile, "credential-file", "", "`file` that holds the upstream's credential; read again when it changes")
	flags.StringVar(&f.BasePath, "base-path", "", "`path` that a proxy in front leaves before each request, such as /guard")
	flags.StringVar(&f.CredentialHeader, "credential-header", "Authorization", "`header` that carries the credential")
	flags.StringArrayVar(&f.PassHeaders, "pass-header", nil, "also forward the agent's `header` of this name (repeatable)")
	flags.Var((*byteSize)(&f.MaxBodyBytes), "max-body", "the longest request body")
	flags.Var((*byteSize)(&f.MaxAnswerBytes), "max-answer", "the longest answer to store; a longer one is only passed on")
	flags.Var((*byteSize)(&f.MaxStoredBytes), "max-stored", "the total of stored answers; the oldest make room")
	flags.IntVar(&f.MaxInFlight, "max-in-flight", f.MaxInFlight, "the most dispatches under way")
	flags.IntVar(&f.MaxPerAgent, "max-per-agent", f.MaxPerAgent, "the most dispatches under way for one agent")
	flags.DurationVar(&f.AnswerAge, "keep-answers", f.AnswerAge, "how long to keep an answer")
	flags.DurationVar(&f.Timeout, "upstream-timeout", f.Timeout, "how long the upstream has for its whole answer")
	required(command, "id", "policy", "upstream")
	listenFlags(command, &f.serve, "127.0.0.1:8800")
	return command
}

func (c *cli) gateway(ctx context.Context, f gatewayFlags) (err error) {
	if f.CredentialFile == "" {
		f.Credential = os.Getenv(credentialVariable)
	}
	f.PassHeaders = address.List(strings.Join(f.PassHeaders, ","))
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
	if f.Log = c.logger(); f.dir == "" {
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
	var tidying sync.WaitGroup
	defer tidying.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tidying.Go(func() { g.Tidy(ctx) })
	return server.Serve(ctx, g)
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
