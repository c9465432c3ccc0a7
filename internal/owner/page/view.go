package page

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/owner/usage"
)

const (
	// maxShown and maxCharted bound the queries of one page, and of one sample.
	maxShown, maxCharted = 256, 16
	// maxListed is how many agents are named under a bar.
	maxListed = 8
	// colours are classes of the style sheet. All further agents share the rest's.
	colours, restColour = "ABCDEFG", "H"
)

// A view is what the template is given. All its text is plain.
type view struct {
	Chain, Policy, Notice, Time, Since string
	Epoch                              uint64
	Alarms                             []string

	Budgets, OneShots []*budget
	LeftOut           int
	Refusals          []refusalRow
}

type budget struct {
	Name, Used, Capacity, Left string
	// Limit names the outer budget that leaves less than this one would.
	Limit                    string
	ResetsIn, ResetsAt       string
	Held, Uncharged, Overage string
	Percent                  int
	Spent                    bool

	Bar    []block
	Agents []share
	// Charts and Legend are for a budget that lies within no other.
	Charts []chart
	Legend []share
	Inner  []*budget
}

type share struct{ Name, Colour, Used string }

type refusalRow struct {
	Refusal
	Times   uint64
	Ago, At string
}

// inTreeOrder lists each resource before those within it, and one-shots last.
func inTreeOrder(file *policyfile.File) []*policyfile.Resource {
	inner := map[string][]*policyfile.Resource{}
	var list, oneShots []*policyfile.Resource
	for i := range file.Resources {
		if r := &file.Resources[i]; r.OneShot() {
			oneShots = append(oneShots, r)
		} else {
			inner[r.Within] = append(inner[r.Within], r)
		}
	}
	var walk func(name string)
	walk = func(name string) {
		for _, r := range inner[name] {
			list = append(list, r)
			walk(r.Name)
		}
	}
	walk("")
	list = append(list, oneShots...)
	return list[:min(len(list), maxShown)]
}

func charted(shown []*policyfile.Resource) []*policyfile.Resource {
	list := slices.DeleteFunc(slices.Clone(shown), func(r *policyfile.Resource) bool { return r.OneShot() || r.Within != "" })
	return list[:min(len(list), maxCharted)]
}

// A drawing turns one report into a view.
type drawing struct {
	file   *policyfile.File
	report *usage.Report
	now    time.Time
	// coloured has the agents with a colour of their own, by name, so that colours
	// stay put while totals move.
	coloured []string
}

func newDrawing(file *policyfile.File, report *usage.Report, now time.Time) drawing {
	all := usage.Period{Agents: map[string]usage.Agent{}}
	for name := range file.Agents {
		all.Agents[name] = usage.Agent{}
	}
	for _, r := range report.Resources {
		for _, p := range append([]usage.Period{r.Period}, r.Earlier...) {
			for name, a := range p.Agents {
				all.Agents[name] = usage.Agent{Used: max(all.Agents[name].Used, a.Used)}
			}
		}
	}
	coloured := all.Largest()[:min(len(all.Agents), len(colours))]
	slices.Sort(coloured)
	return drawing{file, report, now.In(time.FixedZone("", int(file.UTCOffset)*60)), coloured}
}

func (d drawing) fill(v *view, shown []*policyfile.Resource, h *history, refused []repeated) {
	v.Policy, v.Epoch, v.Time, v.Since = d.report.Policy, d.report.Epoch, d.time(d.now), d.time(h.since)
	v.LeftOut = len(d.file.Resources) - len(shown)
	budgets := map[string]*budget{}
	for _, r := range shown {
		b := d.budget(r)
		switch budgets[r.Name] = b; {
		case r.OneShot():
			v.OneShots = append(v.OneShots, b)
		case r.Within == "":
			v.Budgets = append(v.Budgets, b)
		default:
			budgets[r.Within].Inner = append(budgets[r.Within].Inner, b)
		}
	}
	for _, r := range charted(shown) {
		budgets[r.Name].Charts, budgets[r.Name].Legend = d.charts(r, h)
	}
	for _, r := range refused {
		v.Refusals = append(v.Refusals, refusalRow{r.Refusal, max(r.byAuthority, r.byProxy), lasting(d.now.Sub(r.last)) + " ago", d.time(r.last)})
	}
}

func (d drawing) budget(resource *policyfile.Resource) *budget {
	r := d.report.Resources[resource.Name]
	ifAny := func(units uint64) string {
		if units == 0 {
			return ""
		}
		return amount(units, r.Dollars)
	}
	b := &budget{
		Name: resource.Name, Used: amount(r.Used, r.Dollars), Capacity: exactly(r.Capacity, r.Dollars), Left: amount(r.Left, r.Dollars),
		Held: ifAny(r.Held), Uncharged: ifAny(r.Uncharged), Overage: ifAny(r.Overage),
		Percent: int(min(percent(r.Used, r.Capacity), 100)), Spent: r.Used-r.Uncharged >= r.Capacity,
	}
	if r.Per != "" {
		b.Capacity += " per " + r.Per
		b.ResetsIn, b.ResetsAt = lasting(r.Resets.Sub(d.now)), d.time(r.Resets)
	}
	if r.Left < r.Capacity-min(r.Used+r.Held, r.Capacity) {
		for _, outer := range d.file.Levels(resource) {
			if d.report.Resources[outer.Name].Left == r.Left {
				b.Limit = outer.Name
			}
		}
	}
	whole := max(r.Capacity, r.Used+r.Held)
	b.Bar = d.stack(total{r.Used, r.Agents}, whole, r.Dollars)
	if r.Held > 0 {
		b.Bar = append(b.Bar, block{"held", "held: " + b.Held, length(percent(r.Used, whole)), length(percent(r.Held, whole))})
	}
	largest := r.Largest()
	for _, name := range largest[:min(len(largest), maxListed)] {
		b.Agents = append(b.Agents, share{d.agent(name), d.colour(name), amount(r.Agents[name].Used, r.Dollars)})
	}
	if more := len(largest) - maxListed; more > 0 {
		b.Agents = append(b.Agents, share{fmt.Sprintf("and %d more", more), restColour, ""})
	}
	return b
}

func (d drawing) colour(agent string) string {
	if i := slices.Index(d.coloured, agent); i >= 0 {
		return colours[i : i+1]
	}
	return restColour
}

// agent shortens the key that stands for an agent who has left the file.
func (d drawing) agent(name string) string {
	if _, listed := d.file.Agents[name]; listed {
		return name
	}
	return fmt.Sprintf("%.8s (removed)", name)
}

func (d drawing) legend(used map[string]bool) (legend []share) {
	for _, colour := range slices.Sorted(maps.Keys(used)) {
		name := "others"
		if colour != restColour {
			name = d.agent(d.coloured[colour[0]-colours[0]])
		}
		legend = append(legend, share{Name: name, Colour: colour})
	}
	return legend
}

func (d drawing) time(at time.Time) string {
	return at.In(d.now.Location()).Format("2 Jan 15:04 ") + cmp.Or(d.report.UTCOffset, "UTC")
}

// amount cuts dollars to three or four digits, or to cents, and never rounds them up.
func amount(units uint64, dollars bool) string {
	const cent = spelling.Dollar / 100
	switch {
	case dollars && units >= spelling.Dollar:
		units -= units % cent
	case dollars && units >= cent:
		units -= units % (cent / 100)
	}
	return exactly(units, dollars)
}

// exactly puts commas in a plain number.
func exactly(units uint64, dollars bool) string {
	if dollars {
		return spelling.InDollars(units)
	}
	text := strconv.FormatUint(units, 10)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func lasting(d time.Duration) string {
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%d s", max(d, 0)/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}
