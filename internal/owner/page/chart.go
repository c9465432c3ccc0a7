package page

import (
	"fmt"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/owner/usage"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// periods and moments are the columns of the two charts.
	periods, moments = 14, 40
	// minSpan is the least time that the chart of moments covers.
	minSpan = moments * sampleEvery
)

var periodLayouts = map[pb.Per]string{pb.Per_PER_HOUR: "15:04", pb.Per_PER_DAY: "2 Jan", pb.Per_PER_WEEK: "2 Jan", pb.Per_PER_MONTH: "Jan 2006"}

// A block is one part of a bar or a column. Lengths are percentages, so the page needs
// neither a script nor an inline style to fit any width.
type block struct{ Colour, Title, Start, Size string }

type column struct {
	Label, X, Width string
	Blocks          []block
}

type chart struct {
	Title, Top, From, To string
	Columns              []column
}

// A point is a column that has yet to be scaled.
type point struct {
	label string
	total
}

// charts returns nothing for a budget that has not been used.
func (d drawing) charts(resource *policyfile.Resource, h *history) (charts []chart, legend []share) {
	r, used := d.report.Resources[resource.Name], map[string]bool{}
	add := func(title string, points []point) {
		var top uint64
		for _, p := range points {
			top = max(top, p.used)
		}
		if top == 0 {
			return
		}
		c := chart{Title: title, Top: amount(top, r.Dollars), From: points[0].label, To: points[len(points)-1].label}
		pitch := 100 / float64(len(points))
		for i, p := range points {
			blocks := d.stack(p.total, top, r.Dollars)
			for _, b := range blocks {
				used[b.Colour] = true
			}
			c.Columns = append(c.Columns, column{p.label, length((float64(i) + 0.1) * pitch), length(0.8 * pitch), blocks})
		}
		charts = append(charts, c)
	}
	add("Running total", d.moments(resource.Name, h))
	if r.Per != "" {
		add("Each "+r.Per, d.periods(resource.Per, r))
	}
	return charts, d.legend(used)
}

func (d drawing) moments(budget string, h *history) []point {
	points, step := make([]point, moments), max(h.span(d.now), minSpan)/(moments-1)
	for i := range points {
		at := d.now.Add(-time.Duration(moments-1-i) * step)
		points[i] = point{at.Format("15:04"), h.at(budget, at)}
	}
	points[moments-1].label = "now"
	return points
}

func (d drawing) periods(per pb.Per, r usage.Resource) []point {
	byStart := map[int64]usage.Period{r.Start.UnixMilli(): r.Period}
	for _, p := range r.Earlier {
		byStart[p.Start.UnixMilli()] = p
	}
	points, start := make([]point, periods), r.Start.UnixMilli()
	for i := periods - 1; i >= 0; i-- {
		p := byStart[start]
		points[i] = point{time.UnixMilli(start).In(d.now.Location()).Format(periodLayouts[per]), total{p.Used, p.Agents}}
		start = authz.PeriodAt(per, d.file.UTCOffset, start-1).StartMs
	}
	return points
}

// stack lays the agents' parts of a total end to end.
func (d drawing) stack(t total, whole uint64, dollars bool) (blocks []block) {
	var done uint64
	add := func(name, colour string, used uint64) {
		if used = min(used, t.used-done); used > 0 {
			blocks = append(blocks, block{colour, name + ": " + amount(used, dollars), length(percent(done, whole)), length(percent(used, whole))})
			done += used
		}
	}
	for _, name := range d.coloured {
		add(d.agent(name), d.colour(name), t.agents[name].Used)
	}
	add("others", restColour, t.used)
	return blocks
}

func percent(part, whole uint64) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

func length(percent float64) string { return fmt.Sprintf("%.3f%%", percent) }
