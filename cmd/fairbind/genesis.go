package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/validator/founding"
)

func (c *cli) genesisCommand() *cobra.Command {
	var plan founding.Plan
	var at, out string
	command := &cobra.Command{
		Use:   "genesis CARD...",
		Short: "Assemble a new chain from its validators' cards",
		Long: `Assemble a new chain from the cards that "fairbind init" made.

It writes genesis.json, the agents' client.toml and peers.txt, for "fairbind join".
With --time, the same cards and flags give the same bytes in any order, so each
operator can make the files itself and compare the hash.`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 || len(args) > proof.MaxValidators {
				return fmt.Errorf("give 1 to %d cards, not %d", proof.MaxValidators, len(args))
			}
			return nil
		},
	}
	flags := command.Flags()
	flags.StringVar(&plan.ChainID, "chain-id", "", "the chain's `name`, which no other chain may have had")
	flags.StringArrayVar(&plan.Admins, "admin", nil, "public `key` that has a say in changing validators and registrars (repeatable)")
	flags.StringArrayVar(&plan.Registrars, "registrar", nil, "public `key` that may register policies (repeatable)")
	flags.BoolVar(&plan.AnyoneMayRegister, "anyone-may-register", false, "let any key register a policy")
	flags.StringVar(&at, "time", "", "when the chain starts, as `2027-01-31T09:00:00Z` (default now)")
	flags.StringVar(&out, "out", "", "`folder` to write to")
	numbers := []struct {
		value      *int
		name, help string
	}{
		{&plan.AdminThreshold, "admin-threshold", "how many admins must sign (default: more than half)"},
		{&plan.MaxValidators, "max-validators", "the largest set that the chain can ever have (default: 8, doubled until the cards fit)"},
		{&plan.Share, "share", "waiting commands per validator (default: by --max-validators)"},
		{&plan.ResourceShare, "resource-share", "how many of those on one resource (default: by --max-validators)"},
		{&plan.MaxExecute, "max-execute", "commands executed per block (default 2048)"},
	}
	for _, n := range numbers {
		flags.IntVar(n.value, n.name, 0, n.help)
	}
	protocolFlag(command, &plan.Protocol)
	required(command, "chain-id", "out")
	command.RunE = c.action(func(_ context.Context, cards []string) (err error) {
		if err := checkProtocol(plan.Protocol); err != nil {
			return err
		}
		for _, n := range numbers {
			if flags.Changed(n.name) && *n.value < 1 {
				return badInput(fmt.Errorf("--%s must be at least 1", n.name))
			}
		}
		if plan.Time = time.Now().Truncate(time.Second); flags.Changed("time") {
			if plan.Time, err = time.Parse(time.RFC3339, at); err != nil {
				return badInput(fmt.Errorf("--time %.80q is not a time with its zone, such as 2027-01-31T09:00:00Z", at))
			}
		}
		return c.assemble(plan, cards, out)
	})
	return command
}

func (c *cli) assemble(plan founding.Plan, cards []string, out string) error {
	for _, path := range cards {
		card, err := founding.ReadCard(path)
		if err != nil {
			return badInput(err)
		}
		plan.Cards = append(plan.Cards, card)
	}
	made, err := founding.Assemble(out, plan)
	if err != nil {
		return operatorError(err)
	}
	c.notes(made.Notes)
	text := fields("chain", made.ChainID, "starts", made.Time.Format(time.RFC3339Nano))
	for _, v := range made.Validators {
		text += fields("validator", fmt.Sprintf("%s, power %d, key %s", v.Name, v.Power, v.ValidatorKey))
	}
	return emit(c, made, text+powersText(made.Params)+fields("room for", fmt.Sprintf("%d validators", made.Params.MaxValidators),
		"protocol", shown(max(made.Params.Protocol, 1)), "hash", made.Hash))
}

// powersText spells out the keys that whoever assembles genesis could swap.
func powersText(p config.Params) (text string) {
	for _, validator := range slices.Sorted(maps.Keys(p.PublisherKeys)) {
		text += fields("publisher", fmt.Sprintf("%s, for validator %.8s", p.PublisherKeys[validator], validator))
	}
	if len(p.Admins) > 0 {
		text += fields("admins", fmt.Sprintf("%d of %d must sign", p.AdminThreshold, len(p.Admins)))
	}
	for _, key := range p.Admins {
		text += fields("admin", key)
	}
	for _, key := range p.Registrars {
		text += fields("registrar", key)
	}
	if p.AnyoneMayRegister {
		text += fields("registrar", "anyone")
	}
	return text
}

func (c *cli) joinCommand() *cobra.Command {
	var hash string
	command := &cobra.Command{
		Use:   "join FOLDER",
		Short: "Give this node the genesis and peers of a chain",
		Long: `Give the node in the home folder what "fairbind genesis" wrote: genesis.json,
client.toml, and the peers to dial. It replaces no file and no setting.

A node that is not in genesis follows the chain, until the admins add it.`,
		Args: takes(`the folder that "fairbind genesis" wrote`),
	}
	command.Flags().StringVar(&hash, "hash", "", "refuse a genesis without this `hash`, as the other operators state it")
	command.RunE = c.action(func(_ context.Context, args []string) error {
		// An unset shell variable must not turn the check off.
		if command.Flags().Changed("hash") && hash == "" {
			return badInput(errors.New("--hash is empty"))
		}
		joined, err := founding.Join(c.home(), args[0], hash)
		if err != nil {
			return operatorError(err)
		}
		c.notes(joined.Notes)
		role := "not a validator at genesis"
		if joined.Power > 0 {
			role = fmt.Sprintf("a validator with power %d", joined.Power)
		}
		return emit(c, joined, fields("chain", joined.ChainID, "hash", joined.Hash, "this node", role, "dials", strings.Join(joined.Peers, ","))+powersText(joined.Params))
	})
	return command
}
