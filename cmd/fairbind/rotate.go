package main

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func (c *cli) rotateCommand() *cobra.Command {
	var newOwner string
	var rotation issuer.Rotation
	command := &cobra.Command{
		Use:   "rotate FILE --key NAME [--new-owner PUBLIC_KEY] [--authority-key]",
		Short: "Hand a policy to another owner key, or replace its authority key",
		Long: `Hand a policy to another owner key, or replace its authority key.

Either publishes the file as it stands, as a new epoch. Earlier grants reserve
nothing from then on, and what is already reserved stays so.`,
		Args: takes("the policy file"),
	}
	command.RunE = c.action(func(ctx context.Context, args []string) (err error) {
		if command.Flags().Changed("new-owner") {
			if rotation.Owner, err = keyring.ParsePublic(newOwner); err != nil {
				return badInput(fmt.Errorf("--new-owner: %w", err))
			}
		}
		return c.rotate(ctx, args[0], rotation)
	})
	command.Flags().StringVar(&newOwner, "new-owner", "", "the public `key` that owns the policy from now on")
	command.Flags().BoolVar(&rotation.WitnessKey, "authority-key", false, "make a new key for certificates, or run a new zero-knowledge setup")
	c.keyFlag(command, "present owner's")
	c.chainFlags(command)
	return command
}

func (c *cli) rotate(ctx context.Context, path string, r issuer.Rotation) error {
	owner, file, err := c.owner(path)
	if err != nil {
		return err
	}
	key, err := c.key()
	if err != nil {
		return err
	}
	signer := ed25519.PublicKey(key[ed25519.SeedSize:])
	switch {
	case r.Owner == nil && !r.WitnessKey:
		return badInput(errors.New("nothing to rotate: give --new-owner, --authority-key or both"))
	case signer.Equal(r.Owner):
		return badInput(errors.New("--new-owner is the key that signs this change"))
	case r.WitnessKey && file.Witness == policyfile.WitnessOpening:
		return badInput(fmt.Errorf("policy %q uses openings, which have no authority key", file.Name))
	}
	p, result, err := owner.Rotate(ctx, file, key, r)
	if err != nil {
		return policyError(err)
	}
	if p == nil {
		return c.report(result, "")
	}
	out := struct {
		client.Result
		Policy string `json:"policy"`
		Epoch  uint64 `json:"epoch"`
		Owner  string `json:"owner"`
		// HandOver lists the files that a new owner needs.
		HandOver []string `json:"hand_over,omitzero"`
	}{Result: result, Policy: file.Name, Epoch: p.Number(), Owner: hex.EncodeToString(signer)}
	advice := "Agents need new grants. Gateways need no change: the owner key is the same.\n"
	if r.Owner != nil {
		out.Owner, out.HandOver = hex.EncodeToString(r.Owner), append([]string{path}, owner.Files(p)...)
		advice = fmt.Sprintf(`Give the new owner these files, in private; all but the first go in its HOME/policies:
  %s
Agents need new grants. Before the new owner first publishes, restart each gateway with
  --owner %x --owner %s
and drop the first once the new owner has published, and all earlier reservations are spent.
`, plain(strings.Join(out.HandOver, "\n  ")), []byte(signer), out.Owner)
		if file.Witness != policyfile.WitnessOpening {
			advice += `You can still make grants until the new owner runs "fairbind policy rotate --authority-key".` + "\n"
		}
	}
	return emit(c, out, fields(
		"outcome", result.Outcome.String(), "policy", fmt.Sprintf("%s, epoch %d", file.Name, out.Epoch), "owner", out.Owner,
		"tx", shown(result.Tx), "height", shown(result.Height),
	)+advice)
}
