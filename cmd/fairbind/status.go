package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func (c *cli) statusCommand() *cobra.Command {
	var receipt string
	command := &cobra.Command{
		Use:   "status GRANT|TX",
		Short: "Show how a grant stands, or what became of a command",
		Long: `Show how a grant stands, or what became of a command.

For a command, the exit code is 0 for a success on chain, 3 for a refusal on chain,
and 4 if it has no verdict. One that was refused before it reached a block never
gets a verdict; "fairbind submit" shows that refusal again.`,
		Args: takes("a grant file or a tx hash"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			if err := c.checkReceiptPath(receipt); err != nil {
				return err
			}
			chain, err := c.client()
			if err != nil {
				return err
			}
			if id, err := client.ParseID(args[0]); err == nil {
				return c.reportEarlier(ctx, chain, chain.Lookup(ctx, id), receipt)
			}
			grant, err := readGrant(args[0], chain)
			if err != nil {
				return badInput(err).withHint("give a grant file, or a tx hash of 64 hex digits")
			}
			status, err := chain.Status(ctx, grant)
			if err != nil {
				return err
			}
			if err := emit(c, status, statusText(grant, status)); err != nil {
				return err
			}
			if receipt != "" && status.Receipt == nil {
				return refused(errors.New("there is no receipt: this agent has made no reservation"))
			}
			return saveReceipt(receipt, status.Receipt)
		}),
	}
	c.chainFlags(command)
	command.Flags().StringVar(&receipt, "receipt", "", "write the receipt of the command, or of the grant's latest reservation, to this `file`")
	return command
}

func levelText(l client.Level) string {
	text := fmt.Sprintf("%d held, %d used", l.Held, l.Used)
	if l.Overage > 0 {
		text += fmt.Sprintf(" (%d as overage)", l.Overage)
	}
	if l.Uncharged > 0 {
		text += fmt.Sprintf(" (%d not yet charged)", l.Uncharged)
	}
	if text += fmt.Sprintf(", ceiling %d%s", l.Ceiling, perText(l.Per)); l.Resets != "" {
		text += ", resets " + l.Resets
	}
	return text
}

func statusText(g *client.Grant, s client.Status) string {
	var totals, refusal string
	var within []string
	for i, l := range s.Levels {
		if i == 0 {
			totals = levelText(l)
		} else {
			within = append(within, fmt.Sprintf("%q: %s", l.Resource, levelText(l)))
		}
	}
	if s.Levels == nil && s.Ceiling > 1 {
		totals = levelText(client.Level{Held: s.Held, Used: s.Used, Ceiling: s.Ceiling})
	}
	if s.Refusal != authz.Unknown {
		refusal = fmt.Sprintf("would be refused as %s: %s", s.Refusal, s.Reason)
	}
	yours, notes := shown(s.Outcome), map[client.ID]string{}
	if s.Cost != nil {
		yours += fmt.Sprintf(", and charged %d", *s.Cost)
	}
	for _, hold := range s.Holds {
		if notes[hold.Reservation] = ", lapses " + hold.Deadline; !hold.Overdue {
			continue
		}
		notes[hold.Reservation] = ", lapsed " + hold.Deadline + " by this machine's clock"
		if s.Receipt != nil && s.Receipt.Tx == hold.Reservation {
			yours += ", and past its deadline"
		}
	}
	var open []string
	for _, id := range s.Open {
		open = append(open, id.String()+notes[id])
	}
	nextLine := "\n" + strings.Repeat(" ", 13)
	return fields(
		"resource", fmt.Sprintf("%q in policy %s, at epoch %d", g.Resource, s.Policy, s.Epoch),
		"state", s.State, "totals", totals, "within", strings.Join(within, nextLine), "yours", yours,
		"open", strings.Join(open, nextLine), "a reserve", refusal,
	)
}
