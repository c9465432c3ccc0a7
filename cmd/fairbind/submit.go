package main

import (
	"context"
	"encoding/base64"
	"errors"

	"github.com/spf13/cobra"
)

func (c *cli) submitCommand() *cobra.Command {
	var receipt string
	command := &cobra.Command{
		Use:   "submit TX_BASE64",
		Short: "Send a command made with --sign-only; safe to repeat",
		Args:  takes("the command, in base64,"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			tx, err := base64.StdEncoding.DecodeString(args[0])
			if err != nil {
				return badInput(errors.New("the command is not base64"))
			}
			if err := c.checkReceiptPath(receipt); err != nil {
				return err
			}
			chain, err := c.client()
			if err != nil {
				return err
			}
			result, err := chain.Submit(ctx, tx)
			if err != nil {
				return badInput(err)
			}
			return c.reportEarlier(ctx, chain, result, receipt)
		}),
	}
	c.chainFlags(command)
	command.Flags().StringVar(&receipt, "receipt", "", "write the receipt of a success to this `file`")
	return command
}
