// Package reach measures fairness as an agent feels it: how often the earlier
// of two agents wins a resource, when they and four validators are spread over
// the world. The applications are real, and only the network is modelled.
package reach

import (
	"fmt"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// MaxTrials bounds the trials per point.
const MaxTrials = 100_000

// The scenarios, as indexes into Point.Wins.
const (
	fairCalm = iota
	fairDishonest
	baselineCalm
	baselineDishonest
)

type scenario struct {
	name            string
	fair, dishonest bool
}

var scenarios = [...]scenario{
	fairCalm:          {"Fairbind, calm", true, false},
	fairDishonest:     {"Fairbind, one dishonest", true, true},
	baselineCalm:      {"baseline, calm", false, false},
	baselineDishonest: {"baseline, one dishonest", false, true},
}

// Options say what to measure. The same options give the same result.
type Options struct {
	Matrix     *Matrix
	HeadStarts []time.Duration
	Trials     int
	Seed       uint64
}

// A Point counts the trials at one head start.
type Point struct {
	HeadStart time.Duration
	// Wins is how often the earlier agent won, in each scenario.
	Wins [len(scenarios)]int
	// Guaranteed is how often all three correct validators had the earlier
	// command first. No dishonest validator, however clever, can take those.
	Guaranteed int
}

// A Result has a point for each head start.
type Result struct {
	Options
	Points []Point
}

// Run plays every trial in every scenario at every head start. It calls done
// with the number of trials finished.
func Run(tb abcitest.TB, opts Options, done func(trials int)) *Result {
	res := &Result{Options: opts}
	var permissions []abcitest.Permission
	for i, headStart := range opts.HeadStarts {
		res.Points = append(res.Points, Point{HeadStart: headStart})
		permissions = append(permissions, abcitest.OneShot(strconv.Itoa(i), "earlier", "later")...)
	}
	policy := abcitest.NewPolicy("race", permissions...)
	for trial := range opts.Trials {
		l, publish := place(opts.Matrix, opts.Seed, trial), policy.Publish()
		// New nonces give new ids, which break the ties.
		var rivals [][2]*authz.Command
		for i := range res.Points {
			rivals = append(rivals, [2]*authz.Command{policy.Reserve("earlier", strconv.Itoa(i)), policy.Reserve("later", strconv.Itoa(i))})
		}
		for s, sc := range scenarios {
			net, dishonest := sc.start(tb, publish), nobody
			if sc.dishonest {
				dishonest = l.suspect
			}
			for i := range res.Points {
				p := &res.Points[i]
				r := &race{layout: l, tb: tb, net: net, fair: sc.fair, dishonest: dishonest, commands: rivals[i], arrivals: l.arrivals(p.HeadStart, dishonest)}
				if r.run() {
					p.Wins[s]++
				} else if sc.fair && unanimous(r.arrivals, dishonest) {
					tb.Fatalf("%s, trial %d, head start %v: the first arrival lost", sc.name, trial, p.HeadStart)
				}
				if s == fairDishonest && unanimous(r.arrivals, dishonest) {
					p.Guaranteed++
				}
			}
		}
		done(trial + 1)
	}
	return res
}

// start returns an idle chain with the policy on it.
func (sc scenario) start(tb abcitest.TB, publish *authz.Command) *abcitest.Net {
	// The model has no late reports, and its liar names nothing.
	opts := abcitest.Options{Tune: func(p *config.Params) { p.Protocol = 1 }}
	if !sc.fair {
		opts.Build = abcitest.Using(testnet.Unfair)
	}
	net := abcitest.New(tb, opts)
	net.Send(publish)
	net.Step(net.Nodes[0])
	net.Step(net.Nodes[1])
	if got := net.Outcome(publish); got != authz.Published {
		tb.Fatalf("%s: the policy is %v", sc.name, got)
	}
	return net
}

func (r *Result) percent(count int) float64 { return 100 * float64(count) / float64(r.Trials) }

// Table returns the result in Markdown.
func (r *Result) Table() string {
	table := "| head start |"
	for _, sc := range scenarios {
		table += " " + sc.name + " |"
	}
	table += " guaranteed |\n|--:|--:|--:|--:|--:|--:|\n"
	for _, p := range r.Points {
		table += fmt.Sprintf("| %d ms |", p.HeadStart.Milliseconds())
		for _, count := range append(p.Wins[:], p.Guaranteed) {
			table += fmt.Sprintf(" %.1f%% |", r.percent(count))
		}
		table += "\n"
	}
	return table + "\n" + r.sample() + "\nGuaranteed: all three correct validators had the earlier command first.\n"
}
