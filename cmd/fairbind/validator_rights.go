package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/validator/govern"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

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
		return edit{Govern: pb.Govern{Registrars: registrars}}, err
	})
}

func (c *cli) adminsCommand() *cobra.Command {
	var threshold uint32
	command := &cobra.Command{Use: "admins PUBLIC_KEY...", Short: "Replace the admin keys, and how many of them must sign", Args: takesSome("the public keys")}
	command.Flags().Uint32Var(&threshold, "threshold", 0, "how many of the new keys must sign, a `number` (default: more than half)")
	return c.changeCommand(command, func(_ govern.Roster, keys []string) (edit, error) {
		if !command.Flags().Changed("threshold") {
			threshold = uint32(len(keys)/2 + 1)
		}
		admins, err := govern.Admins{Keys: keys, Threshold: threshold}.Parse()
		return edit{Govern: pb.Govern{Admins: admins}}, err
	})
}

func (c *cli) suspendCommand() *cobra.Command {
	command := &cobra.Command{Use: "suspend POLICY...", Short: "Stop a policy's agents from reserving and claiming", Args: takesSome("the policy")}
	return c.changeCommand(command, func(_ govern.Roster, policies []string) (edit, error) {
		chain, err := c.client()
		if err != nil {
			return edit{}, err
		}
		// The chain would take a misspelt name, and the policy would go on.
		for _, policy := range policies {
			if _, _, err := chain.Epoch(command.Context(), policy); err != nil {
				return edit{}, fmt.Errorf("policy %.70q: %w", policy, err)
			}
		}
		return edit{Govern: pb.Govern{Suspend: policies}}, nil
	})
}

func (c *cli) restoreCommand() *cobra.Command {
	command := &cobra.Command{Use: "restore POLICY...", Short: "End a policy's suspension", Args: takesSome("the policy")}
	return c.changeCommand(command, func(now govern.Roster, policies []string) (edit, error) {
		for _, policy := range policies {
			if !slices.Contains(now.Suspended, policy) {
				return edit{}, fmt.Errorf(`policy %.70q is not suspended: see "fairbind validator list"`, policy)
			}
		}
		return edit{Govern: pb.Govern{Restore: policies}}, nil
	})
}

// takesSome is takes for one or more arguments of a kind.
func takesSome(name string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return errors.New("give " + name)
		}
		return nil
	}
}
