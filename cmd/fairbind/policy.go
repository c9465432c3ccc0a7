package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func (c *cli) policyCommand() *cobra.Command {
	return parent("policy", "Publish a hidden policy, and make grants from it", c.publishCommand(), c.grantCommand(), c.usageCommand(), c.rotateCommand())
}

func (c *cli) owner(path string) (issuer.Owner, *policyfile.File, error) {
	file, err := homekeys.Home(c.home()).Load(path)
	if err != nil {
		return issuer.Owner{}, nil, badInput(err)
	}
	chain, err := c.client()
	return issuer.Owner{Home: c.home(), Client: chain, Progress: func(line string) { c.progress(plain(line)) }}, file, err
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
				Policy   string   `json:"policy"`
				Epoch    uint64   `json:"epoch"`
				Changed  bool     `json:"changed"`
				Warnings []string `json:"warnings,omitzero"`
			}{result, file.Name, result.Receipt.Epoch, !result.Repeat, issuer.Warnings(file)}, fields(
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
	case errors.Is(err, issuer.ErrUnpublished):
		return badInput(err).withHint(`run "fairbind policy publish" first`)
	case errors.Is(err, issuer.ErrSecret):
		return badInput(err).withHint("copy it from the owner's home, or from a backup")
	}
	return err
}
