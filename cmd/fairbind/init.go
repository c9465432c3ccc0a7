package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/validator/founding"
)

func (c *cli) initCommand() *cobra.Command {
	var opts founding.InitOptions
	command := &cobra.Command{
		Use:   "init",
		Short: "Make a node's keys and settings, and a card with their public parts",
		Long: `Make a node's keys and settings in the home folder. Nothing is overwritten.

The public parts go to HOME/NAME.validator.json, the node's card. Send that to
whoever runs "fairbind genesis", or to the admins of a running chain.
The node listens on loopback unless the flags below say otherwise.`,
		Args: takes(),
		RunE: c.action(func(context.Context, []string) error {
			if opts.SignerListen != "" && opts.Card.ValidatorKey == "" {
				return badInput(errors.New("--signer-laddr needs --validator-key, the public key that the signer holds"))
			}
			made, err := founding.Init(c.home(), opts)
			if err != nil {
				return operatorError(err)
			}
			c.notes(made.Notes)
			return emit(c, made, fields("name", made.Name, "validator", made.ValidatorKey, "publisher", made.PublisherKey, "node id", made.NodeID, "card", made.File))
		}),
	}
	flags := command.Flags()
	flags.StringVar(&opts.Card.Name, "name", "", "the validator's public `name`")
	flags.StringVar(&opts.Card.P2PAddress, "p2p-address", "", "`HOST:PORT` at which other nodes dial this one")
	flags.StringVar(&opts.Card.RPCURL, "rpc-url", "", "`URL` at which agents reach this node")
	flags.Int64Var(&opts.Card.Power, "power", founding.DefaultPower, "the voting power to ask for")
	flags.StringVar(&opts.Card.ValidatorKey, "validator-key", "", "a remote signer's public `key`, in hex; no validator key is made")
	flags.StringVar(&opts.P2PListen, "p2p-laddr", "", "`address` to listen on for nodes (default: loopback, on the port of --p2p-address or 26656)")
	flags.StringVar(&opts.RPCListen, "rpc-laddr", "", "`address` to listen on for agents (default: a loopback --rpc-url, or 127.0.0.1:26657)")
	flags.StringVar(&opts.StatusListen, "status-laddr", "", "`address` of the metrics, the health check and the web page (default 127.0.0.1:26660)")
	flags.StringVar(&opts.SignerListen, "signer-laddr", "", "`address` to listen on for the remote signer (default 127.0.0.1:26659)")
	required(command, "name")
	return command
}

func operatorError(err error) error {
	if _, ok := errors.AsType[founding.InputError](err); ok {
		return badInput(err)
	}
	return err
}

func (c *cli) notes(notes []string) {
	for _, note := range notes {
		c.progress("note: " + plain(note))
	}
}
