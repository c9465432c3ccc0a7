package fairmempool_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/fairmempool"
)

func TestEveryReportDecodesToItself(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for n := range 200 {
		var r fairmempool.Report
		for range n {
			stamps := []int64{0, math.MaxInt64, math.MinInt64, int64(rng.Uint64())}
			r.Arrivals, r.Held = append(r.Arrivals, stamps[rng.IntN(4)]), append(r.Held, rng.IntN(1+n%7) == 0)
		}
		got, err := fairmempool.DecodeReport(r.Encode(), n)
		if err != nil || !slices.Equal(got.Arrivals, r.Arrivals) || !slices.Equal(got.Held, r.Held) {
			t.Fatalf("%v came back as %v, %v", r, got, err)
		}
	}
}

func TestReportHasOneEncoding(t *testing.T) {
	const good = "\x0a\x02\x14\x05\x12\x01\x02"
	if got := (fairmempool.Report{Arrivals: []int64{10, 7}, Held: []bool{false, true}}).Encode(); string(got) != good {
		t.Errorf("the encoding is %x, want %x", got, good)
	}
	for name, data := range map[string]string{
		"cut short":           good[:3],
		"an unknown field":    good + "\x78\x01",
		"fields out of order": good[4:] + good[:4],
		"not packed":          "\x08\x14\x08\x05",
		"a padded number":     "\x0a\x02\x94\x00",
		"a padded bit field":  good[:4] + "\x12\x02\x02\x00",
		"a bit past the end":  good[:4] + "\x12\x01\x04",
		"too many commands":   "\x0a\x03\x14\x05\x05",
		"too long":            string(make([]byte, 100)),
	} {
		if r, err := fairmempool.DecodeReport([]byte(data), 2); err == nil {
			t.Errorf("%s: read as %v", name, r)
		}
	}
	if r, err := fairmempool.Version1.DecodeReport([]byte(good+"\x18\x01"), 2); err == nil {
		t.Errorf("version 1 reads a field of version 2: %v", r)
	}
}

func TestCheckExtensionAllowsForOneMoreShare(t *testing.T) {
	rules := newRules(fairmempool.Limits{Share: 3})
	rules.Line = waiting(1, "a", "b")
	for n := range 8 {
		if err := rules.CheckExtension(fairmempool.Report{Arrivals: make([]int64, n)}.Encode()); (err == nil) != (n <= 5) {
			t.Errorf("a report on %d commands: %v", n, err)
		}
	}
}
