package main

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// An agentCommand is reserve, use, release or claim, with its flags.
type agentCommand struct {
	*cobra.Command
	cli       *cli
	kind      client.Kind
	request   client.Request
	signOnly  bool
	receipt   string
	authority string
	// gateway is the one that a reserve names, if it has a URL.
	gateway client.Transport
}

func (c *cli) agentCommand(kind client.Kind, name, short string) *agentCommand {
	a := &agentCommand{cli: c, kind: kind}
	a.Command = &cobra.Command{Use: name + " GRANT --key NAME", Short: short, Args: takes("the grant file"), RunE: c.action(a.run)}
	c.keyFlag(a.Command, "agent's")
	c.chainFlags(a.Command)
	a.Flags().BoolVar(&a.signOnly, "sign-only", false, "print the signed command, for any RPC client, and send nothing")
	a.Flags().StringVar(&a.receipt, "receipt", "", "write the receipt of a success to this `file`")
	a.MarkFlagsMutuallyExclusive("sign-only", "receipt")
	return a
}

func (a *agentCommand) reservationFlag() {
	idFlag(a.Command, &a.request.Reservation, "reservation", "`id` of the reservation (default: the open one that is first to lapse, then the oldest)")
}

func (c *cli) reserveCommand() *cobra.Command {
	a := c.agentCommand(client.Reserve, "reserve", "Reserve a resource, if you are first")
	amountFlag(a.Command, &a.request.Amount, "amount", "how much of a budget to reserve, as a whole `number` (default 1)")
	a.Flags().StringVar(&a.authority, "authority", "", "renew the grant at this `URL` if need be (default: the one in the grant)")
	a.Flags().BoolVar(&a.request.Use, "use", false, "also use the reservation, in the same step")
	a.gateway.ProxyHeader = http.Header{}
	a.Flags().StringVar(&a.gateway.Gateway, "gateway", "", "let the gateway at this `URL` charge the use what a call really costs")
	a.Flags().Func("proxy-header", "a `'Name: value'` for a proxy in front of that gateway (repeatable)", addHeader(a.gateway.ProxyHeader))
	return a.Command
}

func (c *cli) useCommand() *cobra.Command {
	a := c.agentCommand(client.Use, "use", "Spend your reservation, once")
	a.reservationFlag()
	return a.Command
}

func (c *cli) releaseCommand() *cobra.Command {
	a := c.agentCommand(client.Release, "release", "Give a hold back before it lapses")
	a.reservationFlag()
	return a.Command
}

func (c *cli) claimCommand() *cobra.Command {
	return c.agentCommand(client.Claim, "claim", "Record that a grant was valid; this reserves nothing").Command
}

func (a *agentCommand) run(ctx context.Context, args []string) (err error) {
	if err := a.cli.checkReceiptPath(a.receipt); err != nil {
		return err
	}
	if a.request.Key, err = a.cli.key(); err != nil {
		return err
	}
	chain, err := a.cli.client()
	if err != nil {
		return err
	}
	if a.request.Grant, err = readGrant(args[0], chain); err != nil {
		return err
	}
	a.request.Grant.Authority = cmp.Or(a.authority, a.request.Grant.Authority)
	if a.gateway.Gateway != "" {
		a.gateway.Client, a.gateway.Key, a.gateway.Grant = chain, a.request.Key, a.request.Grant
		if a.request.Meter, err = a.gateway.Meter(ctx); err != nil {
			return grantError(err)
		}
		if a.request.Meter == (client.Meter{}) {
			a.cli.warn("the gateway has no meter, so a use there spends the whole amount")
		}
	}
	if a.signOnly {
		return a.sign(ctx, chain)
	}
	result, err := chain.Do(ctx, a.kind, a.request)
	if err != nil {
		return grantError(err)
	}
	a.cli.keepGrant(args[0], result.Grant)
	if g := a.request.Grant; result.Outcome == authz.Exhausted && g.Authority == "" {
		result.Reason += "; " + higherCeiling
		if result.Full != nil && result.Full.Level > 0 {
			result.Reason += " and --parent-ceiling"
		}
	}
	if result.Outcome == authz.Unauthorized && a.request.Meter != (client.Meter{}) {
		result.Reason = fmt.Sprintf("the policy does not list this gateway's key, %x, under gateways, or the admins have suspended it", a.request.Meter.Gateway)
	}
	if result.Repeat {
		return a.cli.reportEarlier(ctx, chain, result, a.receipt)
	}
	return a.cli.report(result, a.receipt)
}

func (a *agentCommand) sign(ctx context.Context, chain *client.Client) error {
	command, err := chain.Sign(ctx, a.kind, a.request)
	if errors.Is(err, client.ErrNoReservation) {
		return a.cli.report(client.Result{Outcome: authz.NoReservation, Reason: err.Error()}, "")
	}
	if err != nil {
		return err
	}
	signed := struct {
		Tx     client.ID `json:"tx"`
		Base64 string    `json:"tx_base64"`
	}{client.ID(command.ID), base64.StdEncoding.EncodeToString(command.Tx)}
	return emit(a.cli, signed, fields("tx", signed.Tx.String(), "tx_base64", signed.Base64))
}

func readGrant(path string, chain *client.Client) (*client.Grant, error) {
	grant, err := client.ReadGrant(path)
	if err != nil {
		return nil, badInput(err)
	}
	if grant.ChainID != chain.ChainID() {
		return nil, badInput(fmt.Errorf("%s is for chain %.60q, and client.toml names %q", path, grant.ChainID, chain.ChainID()))
	}
	return grant, nil
}
