package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/owner/usage"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

func (c *cli) usageCommand() *cobra.Command {
	var earlier int
	command := &cobra.Command{
		Use:   "usage FILE",
		Short: "Show what each resource and agent has used, and when it resets",
		Args:  takes("the policy file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			if earlier < 0 || earlier > usage.MaxEarlier {
				return badInput(fmt.Errorf("--earlier is not between 0 and %d", usage.MaxEarlier))
			}
			owner, file, err := c.owner(args[0])
			if err != nil {
				return err
			}
			p, err := owner.Current(ctx, file)
			if rpc.Unreached(err) && homekeys.Home(c.home()).Adopted(file.Name) {
				return &exitError{code: exitFailure, err: err, hint: `the chain of this policy runs only while "fairbind up" does`}
			}
			if err != nil {
				return policyError(err)
			}
			report, err := usage.Gather(ctx, owner.Client, p, earlier)
			if err != nil {
				return err
			}
			return emit(c, report, usageText(file, report))
		}),
	}
	command.Flags().IntVar(&earlier, "earlier", 0, "also show this `number` of periods before the current one")
	c.chainFlags(command)
	return command
}

// A usageTable lays a report out as a tree: each resource, its agents, its earlier
// periods, and then the resources within it.
type usageTable struct {
	report   *usage.Report
	zone     *time.Location
	children map[string][]string
	rows     []string
}

func usageText(file *policyfile.File, report *usage.Report) string {
	t := usageTable{report: report, zone: time.FixedZone("", int(file.UTCOffset)*60), children: map[string][]string{}}
	for _, r := range file.Resources {
		t.children[r.Within] = append(t.children[r.Within], r.Name)
	}
	t.row("RESOURCE", "USED", "OVERAGE", "HELD", "LEFT", "CAPACITY", "RESETS")
	t.within("", "")
	var out strings.Builder
	w := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(w, strings.Join(t.rows, "\n")) // a Builder takes everything
	_ = w.Flush()
	var text strings.Builder
	for line := range strings.Lines(out.String()) {
		text.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	return text.String()
}

func (t *usageTable) row(cells ...string) {
	var all [7]string
	for i, cell := range cells {
		all[i] = plain(cell)
	}
	t.rows = append(t.rows, strings.Join(all[:], "\t"))
}

func (t *usageTable) within(parent, indent string) {
	for _, name := range t.children[parent] {
		r := t.report.Resources[name]
		resets := "never"
		if !r.Resets.IsZero() {
			resets = t.time(r.Resets)
		}
		t.row(indent+name, spelling.Amount(r.Used, r.Dollars), ifAny(r.Overage, r), ifAny(r.Held, r),
			spelling.Amount(r.Left, r.Dollars), spelling.Amount(r.Capacity, r.Dollars)+perText(r.Per), resets)
		t.parts(r, r.Period, indent+"  ")
		for _, p := range r.Earlier {
			t.row(indent+"  from "+t.time(p.Start), spelling.Amount(p.Used, r.Dollars), ifAny(p.Overage, r), ifAny(p.Held, r), "", "", t.time(p.Resets))
			t.parts(r, p, indent+"    ")
		}
		t.within(name, indent+"  ")
	}
}

func (t *usageTable) parts(r usage.Resource, p usage.Period, indent string) {
	if p.Uncharged > 0 {
		t.row(indent+"not charged yet", spelling.Amount(p.Uncharged, r.Dollars))
	}
	for _, name := range p.Largest() {
		a, uses := p.Agents[name], "uses"
		if a.Uses == 1 {
			uses = "use"
		}
		t.row(fmt.Sprintf("%sby %s, %d %s", indent, name, a.Uses, uses), spelling.Amount(a.Used, r.Dollars), ifAny(a.Overage, r))
	}
}

func (t *usageTable) time(at time.Time) string {
	return at.In(t.zone).Format("2006-01-02 15:04 ") + cmp.Or(t.report.UTCOffset, "UTC")
}

func ifAny(units uint64, r usage.Resource) string {
	if units == 0 {
		return "-"
	}
	return spelling.Amount(units, r.Dollars)
}
