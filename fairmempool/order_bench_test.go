package fairmempool

import (
	"crypto/sha256"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
)

// calmOrderInput has m reserves under one policy, spread over some resources.
// They are sent 100 µs apart, and reach each validator up to 300 µs later.
func calmOrderInput(rng *rand.Rand, m, resources, validators int) orderInput {
	in := orderInput{TotalPower: 10 * int64(validators)}
	for c := range m {
		id := sha256.Sum256(fmt.Append(nil, c))
		resource := sha256.Sum256(fmt.Append(nil, "resource", c%resources))
		in.Commands = append(in.Commands, &Command{
			ID: string(id[:]), Exclusive: []string{string(resource[:])}, Shared: []string{"policy"},
		})
	}
	for range validators {
		r := Report{Power: 10, Arrivals: make([]int64, m), Held: make([]bool, m)}
		for c := range m {
			r.Arrivals[c] = 100*int64(c) + rng.Int64N(300)
		}
		in.Reports = append(in.Reports, r)
	}
	return in
}

// addUpdates turns n of the reserves into updates of their policy.
func (in orderInput) addUpdates(n int) {
	for i := range n {
		c := in.Commands[(2*i+1)*len(in.Commands)/(2*n)]
		c.Exclusive, c.Shared = []string{"policy"}, nil
	}
}

func shuffleStamps(rng *rand.Rand, s []int64) {
	rng.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] })
}

func (in orderInput) bench(b *testing.B, name string, rule orderRule) {
	b.Run(name, func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			in.run(rule)
		}
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(in.Commands)), "ns/command")
	})
}

func BenchmarkOrderNoRivals(b *testing.B) {
	for _, m := range []int{300, 3000, 30000} {
		in := calmOrderInput(rand.New(rand.NewPCG(1, 1)), m, m, 4)
		in.bench(b, fmt.Sprintf("commands=%d/fast", m), Order)
		if m <= 3000 {
			in.bench(b, fmt.Sprintf("commands=%d/twin", m), twinOrder)
		}
	}
}

func BenchmarkOrderRivals(b *testing.B) {
	for _, liar := range []string{"none", "random", "reversed"} {
		for _, updates := range []int{0, 8} {
			rng := rand.New(rand.NewPCG(1, 1))
			in := calmOrderInput(rng, 2000, 1, 4)
			in.addUpdates(updates)
			switch liar {
			case "random":
				shuffleStamps(rng, in.Reports[0].Arrivals)
			case "reversed":
				slices.Reverse(in.Reports[0].Arrivals)
			}
			name := fmt.Sprintf("liar=%s/updates=%d", liar, updates)
			in.bench(b, name+"/fast", Order)
			in.bench(b, name+"/twin", twinOrder)
		}
	}
}

func BenchmarkOrderValidators(b *testing.B) {
	for _, n := range []int{4, 16, 64, 100} {
		for _, resources := range []int{2000, 1} {
			in := calmOrderInput(rand.New(rand.NewPCG(1, 1)), 2000, resources, n)
			in.bench(b, fmt.Sprintf("validators=%d/resources=%d", n, resources), Order)
		}
	}
}

// fullList fills the shares of n validators with as many rivals as the limits
// allow: each fills its share of the same few resources, and with updates, first
// its share of their policy.
func fullList(rng *rand.Rand, n int, limits Limits, updateWeight int, updates bool) orderInput {
	var own []Command
	used := newUsage()
	fill := func(c Command) {
		for used.room(&c, limits) == nil {
			used.add(&entry{Command: &c}, 1)
			own = append(own, c)
		}
	}
	if updates {
		fill(Command{Exclusive: []string{"policy"}, Weight: updateWeight})
	}
	for resource := 0; used.total < limits.Share; resource++ {
		fill(Command{Exclusive: []string{fmt.Sprint("resource ", resource)}, Shared: []string{"policy"}})
	}
	in := calmOrderInput(rng, n*len(own), 1, n)
	for i, at := range rng.Perm(len(in.Commands)) {
		c := own[i%len(own)]
		c.ID = in.Commands[at].ID
		in.Commands[at] = &c
	}
	return in
}

// BenchFullList orders the longest waiting lists that the limits allow. It is
// exported because only the external tests can import the default limits.
//
// Random stamps make one large batch, which is soon found. The worst stamps
// cancel in pairs and leave the last two reports to decide: no edge leads back,
// and only comparing every pair shows it. Large, unequal powers, up to
// maxPower, then make each comparison dearer.
func BenchFullList(b *testing.B, limitsFor func(validators int) Limits, updateWeight int, maxPower int64) {
	for _, n := range []int{4, 8, 16} {
		limits := limitsFor(n)
		for _, updates := range []bool{false, true} {
			rng := rand.New(rand.NewPCG(1, 1))
			in := fullList(rng, n, limits, updateWeight, updates)
			m := len(in.Commands)
			name := fmt.Sprintf("validators=%d/updates=%t/commands=%d", n, updates, m)
			in.bench(b, name+"/calm", Order)

			for _, r := range in.Reports {
				shuffleStamps(rng, r.Arrivals)
			}
			in.bench(b, name+"/random", Order)

			for _, least := range []int64{1, 1 << 20, maxPower / 2} {
				in.Reports, in.TotalPower = nil, 0
				for len(in.Reports) < n {
					in.Reports = append(in.Reports, cancellingReports(rng, m, least+rng.Int64N(least))...)
				}
				// The deciders are the lightest, or they might settle a range alone.
				in.Reports[n-1].Power, in.Reports[n-2].Power = least, least
				for c, stamp := range rng.Perm(m) {
					in.Reports[n-1].Arrivals[c], in.Reports[n-2].Arrivals[c] = int64(stamp), int64(stamp)
				}
				for _, r := range in.Reports {
					in.TotalPower += r.Power
				}
				in.bench(b, fmt.Sprintf("%s/cancelling/powerbits=%d", name, bits.Len64(uint64(least))), Order)
			}
		}
	}
}
