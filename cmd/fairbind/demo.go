package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/lab/demo"
)

func (c *cli) demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch two agents race for one API call while a proposer cheats",
		Args:  takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			c.progress("starting three networks of four validators on loopback...")
			scenarios, err := demo.Run(ctx)
			if err != nil && ctx.Err() != nil {
				return errors.New("the demo was interrupted")
			}
			if err != nil {
				return err
			}
			text := "\nOne API call is left. Alice's command reaches every validator before Bob's,\nbut the proposer favours Bob. Each log is read back from its chain.\n"
			for i, s := range scenarios {
				text += fmt.Sprintf("\n(%c) %s", 'a'+i, scenarioText(s))
			}
			return emit(c, struct {
				Scenarios []demo.Scenario `json:"scenarios"`
			}{scenarios}, text)
		}),
	}
}

func scenarioText(s demo.Scenario) string {
	var out strings.Builder
	fate := "accepted"
	if s.Rejections > 0 {
		fate = fmt.Sprintf("rejected by %d honest validators", s.Rejections)
	}
	fmt.Fprintf(&out, "%s\n    proposal with bob first: %s\n", s.Title, fate)
	for _, e := range s.Log {
		fmt.Fprintf(&out, "    block %-3d %-15s %s\n", e.Height, e.Command+"("+e.Agent+")", e.Outcome)
	}
	if !slices.ContainsFunc(s.Log, func(e demo.Entry) bool { return !e.Outcome.OK() }) {
		fmt.Fprintf(&out, "    the claims bound nothing: the later reserve is refused as %s\n", s.Loser)
	}
	receipt := "does not verify"
	if s.ReceiptVerified {
		receipt = "verifies"
	}
	fmt.Fprintf(&out, "    => %s wins, and the receipt %s\n", s.Winner, receipt)
	return out.String()
}
