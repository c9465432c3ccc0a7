package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
)

func (c *cli) verifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify RECEIPT",
		Short: "Verify a receipt, offline, against the validators in client.toml",
		Args:  takes("the receipt file"),
		RunE: c.action(func(_ context.Context, args []string) error {
			chain, err := c.client()
			if err != nil {
				return err
			}
			r, err := client.ReadReceipt(args[0])
			if err != nil {
				return badInput(err)
			}
			if err := chain.Verify(r); err != nil {
				return errors.Join(emit(c, struct {
					Valid bool   `json:"valid"`
					Error string `json:"error"`
				}{false, err.Error()}, ""), refused(err))
			}
			return emit(c, struct {
				Valid bool `json:"valid"`
				*client.Receipt
				// These hide the receipt's bulk.
				Fact  string `json:"fact,omitzero"`
				Proof string `json:"proof,omitzero"`
			}{Valid: true, Receipt: r}, fields(
				"receipt", "valid", "outcome", r.Outcome.String(), "chain", r.ChainID, "policy", r.Policy,
				"resource", shown(r.Resource), "agent", r.Agent, "amount", shown(r.Amount),
				"tx", shown(r.Tx), "height", shown(r.Height), "time", r.Time, "lapses", r.Deadline,
				"cost", costText(r.Outcome, r.Cost), "gateway", r.Gateway, "period from", r.PeriodStart, "period to", r.PeriodEnd,
				"within", shown(r.Parent), "outermost", shown(r.Root),
			))
		}),
	}
}
