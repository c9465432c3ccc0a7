package fairmempool

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

// An orderInput is the arguments of Order.
type orderInput struct {
	TotalPower int64 `json:"total_power"`
	Commands   []*Command
	Reports    []Report
}

type orderRule func(int64, []*Command, []Report) Ordering

func (in orderInput) run(rule orderRule) Ordering {
	return rule(in.TotalPower, in.Commands, in.Reports)
}

func sameOrdering(a, b Ordering) bool {
	return slices.Equal(a.Execute, b.Execute) && slices.EqualFunc(a.Batches, b.Batches, slices.Equal)
}

func TestOrderVectors(t *testing.T) {
	data, err := os.ReadFile("testdata/order-vectors.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	for line := range bytes.Lines(data) {
		var v struct {
			Name string
			Case orderInput
			Want struct {
				Execute []string
				Batches [][]string
			}
		}
		if err := json.Unmarshal(line, &v); err != nil {
			t.Fatal(err)
		}
		indexes := func(ids []string) (out []int) {
			for _, id := range ids {
				out = append(out, slices.IndexFunc(v.Case.Commands, func(c *Command) bool { return c.ID == id }))
			}
			return out
		}
		want := Ordering{Execute: indexes(v.Want.Execute)}
		for _, batch := range v.Want.Batches {
			want.Batches = append(want.Batches, indexes(batch))
		}
		if got := v.Case.run(Order); !sameOrdering(got, want) {
			t.Errorf("%s: got %v, want %v", v.Name, got, want)
		}
		if got := v.Case.run(twinOrder); !sameOrdering(got, want) {
			t.Errorf("%s: the twin got %v, want %v", v.Name, got, want)
		}
	}
}

func TestOrderQuorum(t *testing.T) {
	const most = math.MaxInt64
	for _, tc := range []struct {
		name     string
		total    int64
		powers   []int64
		executes bool
	}{
		{"no reports", 3, nil, false},
		{"exactly two thirds", 3, []int64{1, 1}, false},
		{"just short of the largest quorum", most, []int64{most / 3 * 2}, false},
		{"the largest quorum", most, []int64{most / 3 * 2, 1}, true},
		{"all of the largest total", most, []int64{most - 1, 1}, true},
		{"powers that are not positive are ignored", 4, []int64{0, -5, 3}, true},
		{"no power at all", 0, []int64{0}, false},
		{"a negative total", -1, []int64{1}, false},
		{"a sum that overflows", most, []int64{most, most, most}, false},
	} {
		var reports []Report
		for _, p := range tc.powers {
			reports = append(reports, Report{Power: p, Arrivals: []int64{1}, Held: []bool{false}})
		}
		got := Order(tc.total, []*Command{{ID: "a"}}, reports)
		if executes := len(got.Execute) == 1; executes != tc.executes {
			t.Errorf("%s: executes = %v, want %v", tc.name, executes, tc.executes)
		}
	}
}

func TestOrderMatchesTwin(t *testing.T) {
	for _, size := range []struct{ commands, cases int }{{8, 8000}, {60, 1500}, {500, 250}} {
		for seed := range size.cases {
			rng := rand.New(rand.NewPCG(uint64(size.commands), uint64(seed)))
			in := randomOrderInput(rng, rng.IntN(size.commands+1))
			if got, want := in.run(Order), in.run(twinOrder); !sameOrdering(got, want) {
				t.Fatalf("size %d, seed %d:\n got %v\nwant %v", size.commands, seed, got, want)
			}
		}
	}
}

// A wrong edge can hide inside a batch, so the table is also checked directly,
// at every lane width.
func TestOrderScoreTableMatchesTally(t *testing.T) {
	const m = 100
	rng := rand.New(rand.NewPCG(1, 1))
	for width := 1; width <= 63; width++ {
		for _, total := range []int64{1 << (width - 1), math.MaxInt64 >> (63 - width)} {
			var reports []Report
			for left := total; left > 0; left -= reports[len(reports)-1].Power {
				r := Report{Power: 1 + rng.Int64N(left), Arrivals: make([]int64, m)}
				for c := range r.Arrivals {
					r.Arrivals[c] = int64(c) + rng.Int64N(20)
				}
				stretchStamps(r.Arrivals, 10, m)
				reports = append(reports, r)
			}
			votes := newTally(reports)
			table := newScoreTable(votes)
			for _, n := range []int{maxTableTargets, 1 + rng.IntN(maxTableTargets)} {
				targets := rng.Perm(m)[:n]
				slices.Sort(targets)
				table.load(targets)
				for c := range m {
					want := slices.IndexFunc(targets, func(target int) bool { return votes.precedes(c, target) })
					if got, ok := table.first(c); ok != (want >= 0) || ok && got != want {
						t.Fatalf("total %d, command %d: got %d, %v, want %d", total, c, got, ok, want)
					}
				}
			}
		}
	}
}

// stretchStamps moves the stamps outside (low, high) to the ends of int64.
func stretchStamps(stamps []int64, low, high int64) {
	for c, stamp := range stamps {
		if stamp <= low {
			stamps[c] = math.MinInt64
		} else if stamp >= high {
			stamps[c] = math.MaxInt64
		}
	}
}

func randomOrderInput(rng *rand.Rand, m int) orderInput {
	in := orderInput{Commands: randomOrderCommands(rng, m)}
	n := 1 + rng.IntN(7)
	maxPower := []int64{1, 3, 1 << 20, math.MaxInt64 / int64(n)}[rng.IntN(4)]
	heldOneIn := []int{2, 6, 1000}[rng.IntN(3)]
	truth := rng.Perm(m)
	for len(in.Reports) < n {
		r := Report{Power: maxPower - rng.Int64N(maxPower)>>rng.IntN(3), Arrivals: randomOrderStamps(rng, truth)}
		for range m {
			r.Held = append(r.Held, rng.IntN(heldOneIn) == 0)
		}
		in.Reports = append(in.Reports, r)
		// Two scrambled reports that cancel out leave many small batches, yet
		// defeat the search's shortcuts.
		if len(in.Reports)+2 <= n && rng.IntN(2) == 0 {
			in.Reports = append(in.Reports, cancellingReports(rng, m, maxPower)...)
		}
	}
	for i := range in.Reports {
		r := &in.Reports[i]
		in.TotalPower += r.Power
		switch rng.IntN(30) {
		case 0:
			r.Arrivals = append(r.Arrivals, 0)
		case 1:
			r.Held = nil
		}
	}
	if rng.IntN(8) == 0 {
		in.Reports = in.Reports[1:]
	}
	return in
}

func randomOrderCommands(rng *rand.Rand, m int) []*Command {
	keys := []int{1, 2, 5, m + 1}[rng.IntN(4)]
	some := func(n int) (names []string) {
		for range n {
			names = append(names, fmt.Sprint(rng.IntN(keys)))
		}
		return names
	}
	shape := rng.IntN(3)
	var commands []*Command
	for _, id := range rng.Perm(m) {
		c := &Command{ID: fmt.Sprint(id)}
		switch {
		case shape == 0:
			c.Exclusive, c.Shared = some(rng.IntN(3)), some(rng.IntN(4))
		case shape == 1 && rng.IntN(2) == 0:
			c.Shared = some(1)
		case rng.IntN(20) == 0:
			c.Exclusive = []string{"policy"}
		default:
			c.Exclusive, c.Shared = some(1), []string{"policy"}
		}
		commands = append(commands, c)
	}
	return commands
}

func randomOrderStamps(rng *rand.Rand, truth []int) []int64 {
	m := int64(len(truth))
	jitter := []int64{1, 1, 2, 4, 12, 4*m + 1}[rng.IntN(6)]
	tick := []int64{1, 1, 1, 3, -1}[rng.IntN(5)] // a coarse clock ties, a negative one reverses
	stamps := make([]int64, m)
	for c := range stamps {
		stamps[c] = (int64(truth[c]) + rng.Int64N(jitter)) / tick
		if rng.IntN(300) == 0 {
			stamps[c] = rng.Int64N(m)
		}
	}
	if rng.IntN(5) == 0 {
		stretchStamps(stamps, m/8, m-m/8)
	}
	return stamps
}

// cancellingReports returns a random report and its reverse.
func cancellingReports(rng *rand.Rand, m int, power int64) []Report {
	a := Report{Power: power, Arrivals: make([]int64, m), Held: make([]bool, m)}
	b := Report{Power: power, Arrivals: make([]int64, m), Held: make([]bool, m)}
	for c := range m {
		a.Arrivals[c] = rng.Int64N(int64(4 * m))
		b.Arrivals[c] = int64(4*m) - a.Arrivals[c]
	}
	return []Report{a, b}
}
