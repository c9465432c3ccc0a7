package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// gatewayStart is how long a proxy waits for a gateway that starts at the same time.
const gatewayStart = 3 * time.Second

type proxyFlags struct {
	proxy.Options
	keys   []string
	listen string
}

func (c *cli) proxyCommand() *cobra.Command {
	var f proxyFlags
	command := &cobra.Command{
		Use:   "proxy --key NAME --authority URL --policy NAME --gateway URL",
		Short: "Let any SDK make guarded calls, by changing its base URL",
		Long: `Hold agents' keys, and turn their plain HTTP into calls through a gateway, until
interrupted. It listens only on loopback, and prints each agent's base URL and API key.

The API keys survive a restart. "fairbind key api NAME --new" replaces one at once.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error { return c.proxy(ctx, f) }),
	}
	flags := command.Flags()
	flags.StringArrayVar(&f.keys, "key", nil, "`name` of an agent's key (repeatable)")
	flags.StringVar(&f.Authority, "authority", "", "fetch and renew the policy's grants at this `URL`")
	flags.StringVar(&f.Policy, "policy", "", "`name` of the policy")
	flags.StringVar(&f.Gateway, "gateway", "", "the gateway's base `URL`")
	flags.StringVar(&f.Resource, "resource", "", "`name` of the resource to spend, if several allow a request")
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8900", "loopback `address` to listen on; port 0 picks a free one")
	flags.DurationVar(&f.Patience, "patience", tabs.DefaultPatience, "how long a call waits for room that is tied up")
	flags.BoolVar(&f.NoTabs, "no-tabs", false, "pay for every call by itself, on chain")
	amountFlag(command, &f.MaxTab, "max-tab", "hold no more than this `number` in one tab")
	required(command, "key", "authority", "policy", "gateway")
	c.chainFlags(command)
	return command
}

func (c *cli) proxy(ctx context.Context, f proxyFlags) (err error) {
	if err := proxy.CheckAddress(f.listen); err != nil {
		return badInput(err).withHint("run a proxy on each machine that has agents")
	}
	keys := map[string]ed25519.PrivateKey{}
	for _, name := range f.keys {
		if keys[name], err = keyring.Load(c.home(), name); err != nil {
			return badInput(err)
		}
	}
	if f.Client, err = c.client(); err != nil {
		return err
	}
	defer f.Client.Close()
	f.Home, f.Log = c.home(), c.logger()
	if f.API, err = c.gatewayAPI(ctx, f.Options); err != nil {
		return err
	}
	server, err := httpserve.Listen(ctx, proxy.Serving(f.listen))
	if err != nil {
		return &exitError{exitFailure, err, "choose another port with --listen"}
	}
	defer func() { _ = server.Close() }() // Serve may have been first
	f.URL = server.URL
	p, err := proxy.New(f.Options)
	if err != nil {
		return badInput(err)
	}
	defer func() { err = errors.Join(err, p.Close(context.WithoutCancel(ctx))) }()
	for name, key := range keys {
		if _, err := p.Add(name, key); err != nil {
			return err
		}
	}
	line := fmt.Sprintf("ready: proxy of policy %s at %s", f.Policy, server.URL)
	if err := emit(c, struct {
		Status string                  `json:"status"`
		URL    string                  `json:"url"`
		Agents map[string]proxy.Access `json:"agents"`
	}{"ready", server.URL, p.Agents()}, p.Text()+line+"\n"); err != nil {
		return err
	}
	if c.json {
		c.progress(line)
	}
	return server.Serve(ctx, p)
}

// gatewayAPI returns the API that the gateway meters, or nil. A proxy starts without its
// gateway too, and then takes OpenAI's, whose base URL serves every SDK.
func (c *cli) gatewayAPI(ctx context.Context, opts proxy.Options) (*llmapi.API, error) {
	ctx, cancel := context.WithTimeout(ctx, gatewayStart)
	defer cancel()
	for {
		terms, err := opts.Terms(ctx)
		if err == nil && (terms.Meter == nil || terms.Meter.API == "") {
			return nil, nil
		}
		if err == nil {
			return llmapi.Named(terms.Meter.API)
		}
		if e, ok := errors.AsType[*tabs.Error](err); !ok || e.Kind != tabs.NotReady {
			return nil, badInput(err).withHint("check --gateway, --authority and --policy")
		}
		select {
		case <-time.After(gatewayStart / 10):
		case <-ctx.Done():
			c.warn(err.Error(), "calls fail until the gateway is there; the base URL is for a model's API, and any other takes it without /v1")
			return llmapi.OpenAI, nil
		}
	}
}

func (c *cli) apiKeyCommand() *cobra.Command {
	var replace bool
	command := &cobra.Command{
		Use:   "api NAME",
		Short: "Print the API key with which a proxy spends as this key",
		Args:  takes("the key's name"),
		RunE: c.action(func(_ context.Context, args []string) error {
			if _, err := keyring.Load(c.home(), args[0]); err != nil {
				return badInput(err)
			}
			path, err := keyring.APIKeyPath(c.home(), args[0])
			if err == nil && replace {
				err = keyring.ReplaceAPIKey(path)
			}
			if err != nil {
				return err
			}
			key, err := keyring.APIKey(path)
			if err != nil {
				return err
			}
			return emit(c, struct {
				Name   string `json:"name"`
				APIKey string `json:"api_key"`
			}{args[0], key}, key+"\n")
		}),
	}
	command.Flags().BoolVar(&replace, "new", false, "replace it; a running proxy refuses the old one at once")
	return command
}
