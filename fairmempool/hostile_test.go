package fairmempool_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/fairmempool"
)

func wantAllocation(t *testing.T, name string, limit int, f func()) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	got := int(after.TotalAlloc - before.TotalAlloc)
	if t.Logf("%s: %d bytes", name, got); got > limit {
		t.Errorf("%s: allocated %d bytes, over the limit of %d", name, got, limit)
	}
}

// longestLine is 16 validators' shares of 2048, and the one under vote.
const longestLine = 17 * 2048

func randomReport(rng *rand.Rand, n int) []byte {
	var r fairmempool.Report
	for range n {
		r.Arrivals, r.Held = append(r.Arrivals, int64(rng.Uint64())), append(r.Held, rng.IntN(2) == 0)
	}
	return r.Encode()
}

func TestAReportAllocatesAtMost40BytesACommand(t *testing.T) {
	size := fairmempool.MaxReportSize(longestLine) - 16
	field := func(tag byte, value []byte) []byte { return protowire.AppendBytes([]byte{tag}, value) }
	unpacked := bytes.Repeat([]byte{0x08, 0}, size/2)
	for name, tc := range map[string]struct {
		data  []byte
		valid bool
	}{
		"the longest valid one": {randomReport(rand.New(rand.NewPCG(1, 1)), longestLine), true},
		"one-byte stamps":       {field(0x0a, make([]byte, size)), false},
		"unpacked stamps":       {unpacked, false},
		"too many held bits":    {append(field(0x0a, make([]byte, longestLine)), field(0x12, bytes.Repeat([]byte{0xff}, size-longestLine))...), false},
		// The generated decoder lets a packed number run on over the next tag. It
		// then takes that field's length for a tag, and its content for fields.
		"stamps hidden in the held bits": {slices.Concat(field(0x0a, []byte{0x80}), field(0x12, slices.Concat([]byte{0x80, 0}, unpacked[:size&^7-2]))), false},
	} {
		wantAllocation(t, name, 40*longestLine, func() {
			if _, err := fairmempool.DecodeReport(tc.data, longestLine); (err == nil) != tc.valid {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

// Random stamps put each group of rivals into cycles, which is the most work
// that reports can cause.
func TestCheckingAFullLineAllocatesAtMost1KiBACommand(t *testing.T) {
	n := longestLine
	if testing.Short() {
		n /= 16
	}
	rules, rng := newRules(fairmempool.Limits{Share: 2048, KeyShare: 256, MaxExecute: 2048}), rand.New(rand.NewPCG(1, 1))
	for i := range n {
		rules.Line = append(rules.Line, waiting(1, fmt.Sprint(i, " s:policy x:", i/256))...)
	}
	req := &abci.RequestPrepareProposal{Height: 8, MaxTxBytes: 1 << 30}
	for _, key := range keys {
		req.LocalLastCommit.Votes = append(req.LocalLastCommit.Votes, signVote(key, "test", 7, 0, randomReport(rng, n)))
	}
	b := blockOf(req, rules.Propose(req, nil, nil))
	wantAllocation(t, "a full line", n<<10, func() {
		if step, err := rules.Check(b); err != nil || len(step.Votes) != len(keys) || len(step.Ordering.Batches) > n/2 {
			t.Errorf("the block is invalid, or has too few cycles: %v", err)
		}
	})
}
