package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// fetchCommand is the agent's way to a grant.
func (c *cli) fetchCommand() *cobra.Command {
	var request client.GrantRequest
	var out string
	command := &cobra.Command{
		Use:   "grant --authority URL --policy NAME --resource NAME --key NAME",
		Short: "Fetch your grant from a policy's authority",
		Args:  takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			key, err := c.key()
			if err != nil {
				return err
			}
			chain, err := c.client()
			if err != nil {
				return err
			}
			g, err := chain.FetchGrant(ctx, key, request)
			if err != nil {
				return grantError(err)
			}
			return c.printGrant(g, out)
		}),
	}
	command.Flags().StringVar(&request.Authority, "authority", "", "the authority's `URL`")
	command.Flags().StringVar(&request.Policy, "policy", "", "the policy's `name`")
	command.Flags().StringVar(&request.Resource, "resource", "", "the resource's `name`, unless the action is enough")
	command.Flags().StringVar(&request.Action, "action", "", "the action's `text`, unless the resource is enough")
	amountFlag(command, &request.Amount, "amount", "the `number` that you mean to reserve (default 1)")
	command.Flags().StringVar(&out, "out", "", "write the grant to this `file`, not to stdout")
	required(command, "authority", "policy")
	c.keyFlag(command, "agent's")
	c.chainFlags(command)
	return command
}

// grantError gives an authority's refusals their exit codes.
func grantError(err error) error {
	switch {
	case errors.Is(err, client.ErrDenied), errors.Is(err, client.ErrSpent):
		return refused(err)
	case errors.Is(err, client.ErrAmbiguous), errors.Is(err, client.ErrBadURL):
		return badInput(err)
	}
	return err
}

type grantFlags struct {
	agent, resource, action, out, authority string
	amount, ceiling                         uint64
	// parents has the ceilings that were chosen for outer budgets, by name.
	parents map[string]uint64
}

// grantCommand is the owner's way.
func (c *cli) grantCommand() *cobra.Command {
	f := grantFlags{parents: map[string]uint64{}}
	command := &cobra.Command{
		Use:   "grant FILE --agent NAME --resource NAME",
		Short: "Make the grant that lets an agent reserve a resource",
		Args:  takes("the policy file"),
		RunE:  c.action(func(ctx context.Context, args []string) error { return c.grant(ctx, args[0], f) }),
	}
	command.Flags().StringVar(&f.agent, "agent", "", "the agent's `name` in the policy file")
	command.Flags().StringVar(&f.resource, "resource", "", "the resource's `name` in the policy file")
	command.Flags().StringVar(&f.action, "action", "", "the action's `text`, if the agent may take several")
	command.Flags().StringVar(&f.out, "out", "", "write the grant to this `file`, not to stdout")
	command.Flags().StringVar(&f.authority, "authority", "", "the `URL` at which the agent can renew the grant")
	amountFlag(command, &f.amount, "amount", "with a hidden capacity, the `number` that the ceiling must leave room for (default 1)")
	amountFlag(command, &f.ceiling, "ceiling", "with a hidden capacity, attest this very `number`")
	command.Flags().Func("parent-ceiling", "as --ceiling, for a budget that the resource lies within: `NAME=N` (repeatable)", f.addParent)
	command.MarkFlagsMutuallyExclusive("amount", "ceiling")
	required(command, "agent", "resource")
	c.chainFlags(command)
	return command
}

func (c *cli) grant(ctx context.Context, path string, f grantFlags) error {
	owner, file, err := c.owner(path)
	if err != nil {
		return err
	}
	agent, ok := file.Agents[policyfile.Normalize(f.agent)]
	if !ok {
		return badInput(fmt.Errorf("%s has no agent %q; %s", path, f.agent, spelling.Suggest(f.agent, slices.Sorted(maps.Keys(file.Agents)), `use a name under "agents"`)))
	}
	if file.Resource(policyfile.Normalize(f.resource)) == nil {
		return badInput(fmt.Errorf("%s has no resource %q", path, f.resource))
	}
	p, err := owner.Current(ctx, file)
	if err != nil {
		return policyError(err)
	}
	c.warn(file.Warnings...)
	permission, err := p.Find(agent, f.resource, f.action)
	if errors.Is(err, issuer.ErrDenied) {
		return refused(fmt.Errorf("agent %q on resource %q: %w", f.agent, f.resource, err))
	}
	if err != nil {
		return badInput(err).withHint("add --action")
	}
	ceilings, err := c.ceilings(ctx, owner.Client, permission, f)
	if err != nil {
		return err
	}
	g, err := permission.Grant(ceilings...)
	if err != nil {
		return badInput(err)
	}
	g.Authority = f.authority
	if _, err := client.ParseGrant(g.Encode()); err != nil {
		return badInput(err)
	}
	return c.printGrant(g, f.out)
}

func (c *cli) printGrant(g *client.Grant, out string) error {
	if out == "" {
		return emit(c, json.RawMessage(g.Encode()), string(g.Encode()))
	}
	if err := saveGrant(out, g); err != nil {
		return err
	}
	var ceiling string
	if !g.OneShot() {
		ceiling = shown(g.Ceiling) + perText(g.Per)
	}
	for _, parent := range g.Within {
		ceiling += fmt.Sprintf(", within %d%s of %q", parent.Ceiling, perText(parent.Per), parent.Resource)
	}
	return emit(c, struct {
		File    string `json:"file"`
		Policy  string `json:"policy"`
		Epoch   uint64 `json:"epoch"`
		Ceiling uint64 `json:"ceiling"`
	}{out, g.Policy, g.Epoch, g.Ceiling}, fields("wrote", out, "allows", fmt.Sprintf("%q on %q, at epoch %d", g.Action, g.Resource, g.Epoch), "ceiling", ceiling))
}

// saveGrant replaces only an earlier form of the same grant.
func saveGrant(path string, g *client.Grant) error {
	err := checkOutput(path, "an earlier form of this grant", func(data []byte) bool {
		old, err := client.ParseGrant(data)
		return err == nil && old.Agent == g.Agent && old.Resource == g.Resource && old.Action == g.Action && old.Policy == g.Policy
	})
	if err != nil {
		return err
	}
	return userfile.Replace(path, g.Encode(), 0o600)
}

// keepGrant saves a grant that was renewed on the way to a result. Failing to
// costs only another renewal.
func (c *cli) keepGrant(path string, renewed *client.Grant) {
	if renewed == nil {
		return
	}
	if err := saveGrant(path, renewed); err != nil {
		c.progress("the renewed grant was not saved: " + plain(err.Error()))
	}
}
