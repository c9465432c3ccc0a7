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
	return parent("validator", "Change or upgrade a chain as its admins, join a running chain, or restore a node",
		c.listValidatorsCommand(), c.addValidatorCommand(), c.removeValidatorCommand(), c.powerCommand(), c.nameValidatorCommand(),
		c.registrarsCommand(), c.adminsCommand(), c.suspendCommand(), c.restoreCommand(), c.upgradeCommand(),
		c.showChangeCommand(), c.signChangeCommand(), c.submitChangeCommand(), c.syncCommand(), c.fenceCommand())
}

func (c *cli) governance(ctx context.Context) (*client.Client, *govern.State, error) {
	chain, err := c.client()
	if err != nil {
		return nil, nil, err
	}
	now := new(govern.State)
	if now.Governance, err = chain.Governance(ctx); err == nil {
		now.Charter, err = chain.Charter(ctx)
	}
	return chain, now, err
}

func (c *cli) listValidatorsCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "list", Short: "Show the validators, admins, registrars and protocol, with proof", Args: takes(),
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
	pb.Govern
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
		change, err := govern.New(chain.ChainID(), now, &e.Govern)
		if err != nil {
			return changeError(err)
		}
		if err := c.checkUpgrade(ctx, change, now, true); err != nil {
			return err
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
	var power, name string
	command := &cobra.Command{Use: "add CARD", Short: `Add the validator of a card from "fairbind init"`, Args: takes("the validator's card")}
	command.Flags().StringVar(&power, "power", "", "its voting power, a `number` (default: the card's)")
	command.Flags().StringVar(&name, "name", "", "its `name` on chain, or \"\" for none (default: the card's, from protocol 2 on)")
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
		e := edit{afterwards: fmt.Sprintf("next: add %s to the nodes in every client.toml", cmp.Or(card.RPCURL, "its RPC URL"))}
		e.Validators = []*pb.Validator{card.Validator()}
		// A namesake may be the same operator's last key, which is yet to be removed.
		if _, taken := now.Find(card.Name); !command.Flags().Changed("name") && now.Protocol > 1 && !taken {
			name = card.Name
		}
		if name != "" {
			e.Names = []*pb.ValidatorName{{PublicKey: card.Validator().PublicKey, Name: name}}
		}
		return e, nil
	})
}

func (c *cli) removeValidatorCommand() *cobra.Command {
	command := &cobra.Command{Use: "remove VALIDATOR", Short: "Remove a validator, given by its name, key, address or card", Args: takes("the validator")}
	return c.changeCommand(command, func(now govern.Roster, args []string) (edit, error) {
		e, err := reweigh(now, args[0], "", 0)
		e.afterwards = "next: take its node out of every client.toml, and stop it no sooner than two blocks from now"
		return e, err
	})
}

func (c *cli) powerCommand() *cobra.Command {
	var publisher string
	command := &cobra.Command{
		Use: "power VALIDATOR POWER", Short: "Reweigh a validator, given by its name, key, address or card", Args: takes("the validator", "the power"),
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

func (c *cli) nameValidatorCommand() *cobra.Command {
	command := &cobra.Command{Use: "name VALIDATOR NAME", Short: `Name a validator, or with "" take its name away`, Args: takes("the validator", "the name")}
	return c.changeCommand(command, func(now govern.Roster, args []string) (edit, error) {
		found, err := reweigh(now, args[0], "", 0)
		if err != nil {
			return edit{}, err
		}
		return edit{Govern: pb.Govern{Names: []*pb.ValidatorName{{PublicKey: found.Validators[0].PublicKey, Name: args[1]}}}}, nil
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
		return edit{}, fmt.Errorf(`%.200q is not the name, key, address or card of a validator: see "fairbind validator list"`, name)
	}
	v, err := govern.ParseValidator(member.Key, publisherKey, power)
	return edit{Govern: pb.Govern{Validators: []*pb.Validator{v}}}, err
}
