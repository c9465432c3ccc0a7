package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/inspect/explain"
)

func (c *cli) explainCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "explain TX",
		Short: "Show why a command won or lost: its rivals, the stamps, the batch, any wait",
		Args:  takes("the tx hash"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			id, err := client.ParseID(args[0])
			if err != nil {
				return badInput(err)
			}
			if _, err := c.client(); err != nil {
				return err
			}
			config, err := c.clientConfig()
			if err != nil {
				return err
			}
			race, err := explain.Remote(ctx, config, id)
			if errors.Is(err, client.ErrNotFound) {
				return &exitError{exitUnknown, fmt.Errorf("%s has no verdict on chain: it is still waiting, or was refused before it reached a block", id),
					`a command that came after the race was over ran in none; explain the "cause" in its result`}
			}
			if err != nil {
				return err
			}
			return emit(c, race, race.String())
		}),
	}
	c.chainFlags(command)
	return command
}
