package main

import (
	"context"
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/inspect/ordercase"
)

func (c *cli) orderCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "order CASE.json",
		Short: "Run the ordering rule alone, on commands and reports from a file",
		Args:  takes("the case file"),
		RunE: c.action(func(_ context.Context, args []string) error {
			data, err := userfile.Read(args[0], ordercase.MaxBytes)
			if err != nil {
				return badInput(err)
			}
			result, err := ordercase.Run(data)
			if err != nil {
				return badInput(userfile.InFile(args[0], err))
			}
			text, err := json.Marshal(result)
			if err != nil {
				return err
			}
			return emit(c, result, string(text)+"\n")
		}),
	}
}
