package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/founding"
	"github.com/fairbind/fairbind/internal/validator/govern"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func (c *cli) validatorCommand() *cobra.Command {
	return parent("validator", "Change the validators and registrars, join a running chain, or restore a node",
		c.listValidatorsCommand(), c.addValidatorCommand(), c.removeValidatorCommand(), c.powerCommand(), c.registrarsCommand(),
		c.showChangeCommand(), c.signChangeCommand(), c.submitChangeCommand(), c.syncCommand(), c.fenceCommand())
}

func (c *cli) governance(ctx context.Context) (*client.Client, *pb.Governance, error) {
	chain, err := c.client()
	if err != nil {
		return nil, nil, err
	}
	now, err := chain.Governance(ctx)
	return chain, now, err
}

func (c *cli) listValidatorsCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "list", Short: "Show the validators, admins and registrars, with proof", Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			_, now, err := c.governance(ctx)
			if err != nil {
				return err
			}
			roster := govern.RosterOf(now)
			return emit(c, roster, roster.String())
		}),
	}
	c.chainFlags(command)
	return command
}

// An edit is what one command asks to change.
type edit struct {
	validators []*pb.Validator
	registrars *pb.Registrars
	// afterwards is advice for when the change has been made.
	afterwards string
}

// changeCommand completes a command that makes a change.
func (c *cli) changeCommand(command *cobra.Command, ask func(now govern.Roster, args []string) (edit, error)) *cobra.Command {
	var signers admins
	var out string
	command.Long = command.Short + `.

With --out, the change is written to a file for the admins to sign. Without it, the
keys named by --key must be enough, and the change is submitted at once.`
	command.RunE = c.action(func(ctx context.Context, args []string) error {
		if len(signers.names) == 0 && out == "" {
			return badInput(errors.New("give --key to make the change now, or --out to write it down for the admins"))
		}
		chain, now, err := c.governance(ctx)
		if err != nil {
			return err
		}
		e, err := ask(govern.RosterOf(now), args)
		if err != nil {
			return badInput(err)
		}
		change, err := govern.New(chain.ChainID(), now, e.validators, e.registrars)
		if err != nil {
			return changeError(err)
		}
		if err := c.signChange(ctx, change, now, signers); err != nil {
			return err
		}
		if out != "" {
			return c.saveChange(change, now, out, userfile.Create)
		}
		if err := c.submitChange(ctx, chain, change, now); err != nil {
			return err
		}
		if e.afterwards != "" {
			c.progress(plain(e.afterwards))
		}
		return nil
	})
	signers.flags(command)
	command.Flags().StringVar(&out, "out", "", "write the change to this new `file`, and do not submit it")
	c.chainFlags(command)
	return command
}

func (c *cli) addValidatorCommand() *cobra.Command {
	var power string
	command := &cobra.Command{Use: "add CARD", Short: `Add the validator of a card from "fairbind init"`, Args: takes("the validator's card")}
	command.Flags().StringVar(&power, "power", "", "its voting power, a `number` (default: the card's)")
	return c.changeCommand(command, func(now govern.Roster, args []string) (edit, error) {
		card, err := founding.ReadCard(args[0])
		if err != nil {
			return edit{}, err
		}
		if _, known := now.Find(card.ValidatorKey); known {
			return edit{}, fmt.Errorf(`%s is a validator already: reweigh it with "fairbind validator power"`, card.ValidatorKey)
		}
		if command.Flags().Changed("power") {
			if card.Power, err = parsePower(power); err != nil {
				return edit{}, err
			}
		}
		return edit{
			validators: []*pb.Validator{card.Validator()},
			afterwards: fmt.Sprintf("next: add %s to the nodes in every client.toml", cmp.Or(card.RPCURL, "its RPC URL")),
		}, nil
	})
}

func (c *cli) removeValidatorCommand() *cobra.Command {
	command := &cobra.Command{Use: "remove VALIDATOR", Short: "Remove a validator, named by its key, address or card", Args: takes("the validator")}
	return c.changeCommand(command, func(now govern.Roster, args []string) (edit, error) {
		e, err := reweigh(now, args[0], "", 0)
		e.afterwards = "next: take its node out of every client.toml, and stop it no sooner than two blocks from now"
		return e, err
	})
}

func (c *cli) powerCommand() *cobra.Command {
	var publisher string
	command := &cobra.Command{
		Use: "power VALIDATOR POWER", Short: "Reweigh a validator, named by its key, address or card", Args: takes("the validator", "the power"),
	}
	command.Flags().StringVar(&publisher, "publisher-key", "", "also replace its publisher key with this public `key`")
	return c.changeCommand(command, func(now govern.Roster, args []string) (edit, error) {
		power, err := parsePower(args[1])
		if err != nil {
			return edit{}, err
		}
		return reweigh(now, args[0], publisher, power)
	})
}

func parsePower(text string) (int64, error) {
	power, err := strconv.ParseInt(text, 10, 64)
	if err != nil || power < 1 || power > authz.MaxPower {
		return 0, fmt.Errorf("power %.40q is not a whole number from 1 to %d", text, int64(authz.MaxPower))
	}
	return power, nil
}

func reweigh(now govern.Roster, name, publisherKey string, power int64) (edit, error) {
	member, known := now.Find(name)
	if info, err := os.Stat(name); !known && err == nil && !info.IsDir() {
		card, err := founding.ReadCard(name)
		if err != nil {
			return edit{}, err
		}
		member, known = now.Find(card.ValidatorKey)
	}
	if !known {
		return edit{}, fmt.Errorf(`%.200q is not the key, address or card of a validator: see "fairbind validator list"`, name)
	}
	v, err := govern.ParseValidator(member.Key, publisherKey, power)
	return edit{validators: []*pb.Validator{v}}, err
}

func (c *cli) registrarsCommand() *cobra.Command {
	var anyone, nobody bool
	command := &cobra.Command{
		Use: "registrars (PUBLIC_KEY... | --anyone | --nobody)", Short: "Replace the list of those who may register a policy",
		Args: func(_ *cobra.Command, keys []string) error {
			if listed := len(keys) > 0; listed == (anyone || nobody) || (anyone && nobody) {
				return errors.New("give one of: public keys, --anyone, --nobody")
			}
			return nil
		},
	}
	command.Flags().BoolVar(&anyone, "anyone", false, "let any key register")
	command.Flags().BoolVar(&nobody, "nobody", false, "let no key register; the policies that exist go on")
	return c.changeCommand(command, func(_ govern.Roster, keys []string) (edit, error) {
		registrars, err := govern.Registrars{Anyone: anyone, Keys: keys}.Parse()
		return edit{registrars: registrars}, err
	})
}
