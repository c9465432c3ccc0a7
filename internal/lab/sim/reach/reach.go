// Package reach measures fairness as an agent feels it: how often the earlier
// of two agents wins a resource, when they and four validators are spread over
// the world. The applications are real, and only the network is modelled.
package reach

import (
	"fmt"
	"time"

	"github.com/fairbind/fairbind/authz"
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
		permissions = append(permissions, prizes(i)...)
	}
	policy := abcitest.NewPolicy("race", permissions...)
	for trial := range opts.Trials {
		l, publish := place(opts.Matrix, opts.Seed, trial), policy.Publish()
		for s, sc := range scenarios {
			net := sc.start(tb, publish)
			for i := range res.Points {
				p := &res.Points[i]
				won, guaranteed := sc.play(tb, net, l, policy, i, p.HeadStart)
				if won {
					p.Wins[s]++
				} else if sc.fair && guaranteed {
					tb.Fatalf("%s, trial %d, head start %v: the first arrival lost", sc.name, trial, p.HeadStart)
				}
				if s == fairDishonest && guaranteed {
					p.Guaranteed++
				}
			}
		}
		done(trial + 1)
	}
	return res
}

func prize(point, try int) string { return fmt.Sprint(point, " ", try) }

// prizes returns the resources for the races of one point.
func prizes(point int) (permissions []abcitest.Permission) {
	for try := range tactics {
		permissions = append(permissions, abcitest.OneShot(prize(point, try), "earlier", "later")...)
	}
	return permissions
}

// play reports whether the earlier agent wins against every tactic, and whether all
// correct validators have its command first.
func (sc scenario) play(tb abcitest.TB, net *abcitest.Net, l *layout, policy *abcitest.Policy, point int, headStart time.Duration) (won, guaranteed bool) {
	dishonest, tries := nobody, tactics[:1]
	if sc.dishonest {
		if dishonest = l.suspect; sc.fair {
			tries = tactics
		}
	}
	arrivals := l.arrivals(headStart, dishonest)
	for try, tactic := range tries {
		// New nonces give new ids, which break the ties.
		commands := [2]*authz.Command{policy.Reserve("earlier", prize(point, try)), policy.Reserve("later", prize(point, try))}
		r := &race{layout: l, tb: tb, net: net, fair: sc.fair, dishonest: dishonest, tactic: tactic, commands: commands, arrivals: arrivals}
		if won = r.run(); !won {
			break
		}
	}
	return won, unanimous(arrivals, dishonest)
}

// start returns an idle chain with the policy on it.
func (sc scenario) start(tb abcitest.TB, publish *authz.Command) *abcitest.Net {
	var opts abcitest.Options
	if !sc.fair {
		opts.Build = abcitest.Using(testnet.Unfair)
	}
	net := abcitest.New(tb, opts)
	for _, node := range net.Nodes {
		if node.Couriered = sc.fair; sc.fair {
			node.Restart()
		}
	}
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
