package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/policy"
	"github.com/fairbind/fairbind/internal/policyfile"
	"github.com/fairbind/fairbind/internal/userfile"
)

func (c *cli) policyCommand() *cobra.Command {
	return parent("policy", "Publish a hidden policy, and make grants from it", c.publishCommand(), c.grantCommand())
}

func (c *cli) owner(path string) (policy.Owner, *policyfile.File, error) {
	file, err := policyfile.Load(path)
	if err != nil {
		return policy.Owner{}, nil, badInput(err)
	}
	chain, err := c.client()
	return policy.Owner{Home: c.home(), Client: chain}, file, err
}

func (c *cli) publishCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "publish FILE --key NAME",
		Short: "Register a policy, or start a new epoch if the file has changed",
		Args:  takes("the policy file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			owner, file, err := c.owner(args[0])
			if err != nil {
				return err
			}
			key, err := c.key()
			if err != nil {
				return err
			}
			p, result, err := owner.Publish(ctx, file, key)
			if err != nil {
				return policyError(err)
			}
			if p == nil {
				return c.report(result, "")
			}
			outcome := result.Outcome.String()
			if result.Repeat {
				outcome += " (already: the file has not changed)"
			}
			return emit(c, struct {
				client.Result
				Policy  string `json:"policy"`
				Epoch   uint64 `json:"epoch"`
				Changed bool   `json:"changed"`
			}{result, file.Name, result.Receipt.Epoch, !result.Repeat}, fields(
				"outcome", outcome, "policy", fmt.Sprintf("%s, epoch %d", file.Name, result.Receipt.Epoch),
				"hidden", fmt.Sprintf("resources: %d, permissions: %d", len(file.Resources), p.Permissions()),
				"tx", shown(result.Tx), "height", shown(result.Height),
			))
		}),
	}
	c.keyFlag(command, "owner's")
	c.chainFlags(command)
	return command
}

func policyError(err error) error {
	switch {
	case errors.Is(err, policy.ErrUnpublished):
		return badInput(err).withHint(`run "fairbind policy publish" first`)
	case errors.Is(err, policy.ErrSecret):
		return badInput(err).withHint("copy it from the owner's home, or from a backup")
	}
	return err
}

type grantFlags struct{ agent, resource, action, out string }

func (c *cli) grantCommand() *cobra.Command {
	var f grantFlags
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
		return badInput(fmt.Errorf("%s has no agent %q", path, f.agent))
	}
	if !slices.ContainsFunc(file.Resources, func(r policyfile.Resource) bool { return r.Name == policyfile.Normalize(f.resource) }) {
		return badInput(fmt.Errorf("%s has no resource %q", path, f.resource))
	}
	p, err := owner.Current(ctx, file)
	if err != nil {
		return policyError(err)
	}
	g, err := p.Grant(agent, f.resource, f.action)
	if errors.Is(err, policy.ErrDenied) {
		return refused(fmt.Errorf("%s does not allow agent %q that action on resource %q", path, f.agent, f.resource))
	}
	if err != nil {
		return badInput(err).withHint("add --action")
	}
	if f.out == "" {
		return emit(c, json.RawMessage(g.Encode()), string(g.Encode()))
	}
	if err := saveGrant(f.out, g); err != nil {
		return err
	}
	return emit(c, struct {
		File   string `json:"file"`
		Policy string `json:"policy"`
		Epoch  uint64 `json:"epoch"`
	}{f.out, g.Policy, g.Epoch}, fields("wrote", f.out, "allows", fmt.Sprintf("%q to %q on %q, at epoch %d", f.agent, g.Action, g.Resource, g.Epoch)))
}

// saveGrant replaces only an earlier form of the same grant, which can do
// nothing that the new one cannot.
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
