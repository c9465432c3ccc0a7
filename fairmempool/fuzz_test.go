package fairmempool_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// DecodeReport must accept exactly what Encode can write.
func FuzzReport(f *testing.F) {
	f.Add([]byte{}, uint8(0))
	f.Add(trueReport, uint8(4))
	f.Add(trueReport, uint8(3))
	f.Add(fairmempool.Report{Arrivals: []int64{math.MaxInt64, math.MinInt64, 0}, Held: []bool{false, true, true}}.Encode(), uint8(3))
	f.Add(fairmempool.Report{Arrivals: slices.Repeat([]int64{1_800_000_000_000_000}, 9), Held: append(make([]bool, 8), true)}.Encode(), uint8(200))
	f.Add(namingReport.Encode(), uint8(1))
	f.Fuzz(func(t *testing.T, data []byte, n uint8) {
		want, readable := plainlyRead(data)
		valid := readable && len(want.Arrivals) <= int(n) && bytes.Equal(want.Encode(), data)
		got, err := fairmempool.DecodeReport(data, int(n))
		// Only the bound on its size can refuse what is valid otherwise.
		if valid && err != nil && len(data) > fairmempool.MaxReportSize(int(n)) {
			return
		}
		same := slices.Equal(got.Arrivals, want.Arrivals) && slices.Equal(got.Held, want.Held) && slices.Equal(got.Named, want.Named) && got.Through == want.Through
		if (err == nil) != valid || valid && !same {
			t.Fatalf("got %v, %v; valid is %t, as %v", got, err, valid, want)
		}
	})
}

var namingReport = fairmempool.Report{
	Arrivals: []int64{5}, Held: []bool{true}, Behind: []int{1}, Through: 9,
	Named: []fairmempool.Named{{ID: strings.Repeat("a", 32), Stamp: 4}, {ID: strings.Repeat("b", 32), Stamp: 6, Behind: 3}},
}

// plainlyRead is the decoder without its care for bounds and for one encoding.
func plainlyRead(data []byte) (r fairmempool.Report, ok bool) {
	var m pb.Report
	if m.Unmarshal(data) != nil {
		return r, false
	}
	var stamp int64
	named := len(m.Named) / 32
	for i, delta := range m.Deltas {
		behind, size := binary.Uvarint(m.Behind)
		if size < 0 || behind > uint64(named)+1 {
			return r, false
		}
		stamp, m.Behind = stamp+delta, m.Behind[size:]
		if i >= len(m.Deltas)-named {
			r.Named = append(r.Named, fairmempool.Named{ID: string(m.Named[32*len(r.Named):][:32]), Stamp: stamp, Behind: int(behind)})
			continue
		}
		r.Arrivals, r.Behind = append(r.Arrivals, stamp), append(r.Behind, int(behind))
		r.Held = append(r.Held, behind > 0 || i/8 < len(m.Held) && m.Held[i/8]&(1<<(i%8)) != 0)
	}
	r.Through = m.Through
	return r, true
}

// Whatever a proposer writes as positions, they yield ids of its block or of the
// report, and no more than the limit.
func FuzzPositions(f *testing.F) {
	ids := []string{strings.Repeat("x", 32), strings.Repeat("y", 32)}
	f.Add(namingReport.Encode(), []byte{0, 2, 0})
	f.Add(namingReport.Encode(), []byte{1, 3, 0x80})
	f.Fuzz(func(t *testing.T, report, positions []byte) {
		whole, err := fairmempool.Expand(&pb.SignedReport{Report: report, Positions: positions}, ids, 4)
		if err != nil || len(positions) == 0 {
			return
		}
		var before, after pb.Report
		must(t, errors.Join(before.Unmarshal(report), after.Unmarshal(whole)))
		for id := range slices.Chunk(after.Named, 32) {
			if len(after.Named) > 4*32 || !slices.Contains(ids, string(id)) && !bytes.Contains(before.Named, id) {
				t.Fatalf("positions %v name %q", positions, after.Named)
			}
		}
		if after.Named = before.Named; !bytes.Equal(wire.Encode(&after), report) {
			t.Fatalf("%v has become %v", &before, &after)
		}
	})
}

// This chain finds any text publishable, so the fuzzer reaches the share rules.
func FuzzEnvelope(f *testing.F) {
	var d *draft
	if _, err := checkDraft(func(drafted *draft) { d = drafted }); err != nil {
		f.Fatal(err)
	}
	f.Add(d.Txs[0], true)
	d.publish("e x:k", "f x:k s:m", "g x:m")
	f.Add(wire.Encode(&d.envelope), true)
	f.Add(wire.Encode(&pb.Envelope{Version: 1, Published: [][]byte{[]byte("e x:n")}}), false)
	f.Add(wire.Encode(&pb.Envelope{Version: 1, Published: [][]byte{[]byte("done"), []byte("heavy")}}), false)
	rules := newRules(fairmempool.Limits{Share: 4, KeyShare: 2, MaxExecute: 2})
	rules.Chain = executed{"done": true}
	rules.Line = append(waiting(0, "b x:k", "a x:k", "c x:m"), waiting(1, "d x:m")...)
	before := rules.Line.Hash()
	f.Fuzz(func(t *testing.T, data []byte, execute bool) {
		b := d.Block
		// The proposer is the adversary, so it signs whatever it publishes.
		var chosen pb.Envelope
		if wire.Decode(data, &chosen) == nil {
			must(t, fairmempool.Sign(&chosen, "test", b.Height, b.Proposer, keys[0]))
			data = wire.Encode(&chosen)
		}
		if b.Txs = [][]byte{data}; execute {
			b.Txs = append(b.Txs, d.Txs[1:]...)
		}
		step, err := rules.Check(b)
		if !bytes.Equal(rules.Line.Hash(), before) {
			t.Fatal("Check changed the committed line")
		}
		if err != nil {
			if _, ok := errors.AsType[*fairmempool.Violation](err); !ok || (execute && bytes.Equal(data, d.Txs[0])) {
				t.Fatal(err)
			}
			return
		}
		// The step and the genuine reports must account for every byte.
		again := pb.Envelope{Version: 1, Signature: chosen.Signature}
		for _, v := range step.Votes {
			i := slices.IndexFunc(d.envelope.Reports, func(r *pb.SignedReport) bool { return bytes.Equal(r.Validator, v.Validator) })
			again.Reports = append(again.Reports, d.envelope.Reports[i])
		}
		for _, w := range step.Published {
			again.Published = append(again.Published, w.Tx)
		}
		if !bytes.Equal(wire.Encode(&again), data) || execute != (len(step.Votes) == 3) {
			t.Fatalf("the block was read as %+v", step)
		}
		seen, places, rivals := map[string]bool{command("done").ID: true}, 0, map[string]int{}
		for i, w := range slices.Concat(step.Line, step.Execute) {
			if seen[w.ID] {
				t.Fatalf("%q is on chain twice", w.Tx)
			}
			if seen[w.ID] = true; i < len(step.Line) && w.Publisher == string(b.Proposer) {
				places += max(w.Weight, 1)
				for _, key := range slices.Compact(slices.Sorted(slices.Values(w.Exclusive))) {
					if rivals[key]++; rivals[key] > rules.Limits.KeyShare {
						t.Fatalf("the proposer has %d places on %q", rivals[key], key)
					}
				}
			}
		}
		if places > rules.Limits.Share || len(step.Line)+len(step.Execute) != len(rules.Line)+len(step.Published) {
			t.Fatalf("the proposer has %d places in %v", places, step.Line)
		}
	})
}

// Opening a journal either leaves the file alone, or cuts off only a tail and
// leaves a journal that can be added to.
func FuzzJournal(f *testing.F) {
	path := filepath.Join(f.TempDir(), "journal")
	j, _, err := fairmempool.OpenJournal(path)
	if err != nil {
		f.Fatal(err)
	}
	err = errors.Join(j.Rewrite(arrivals), j.Close())
	whole, readErr := os.ReadFile(path)
	if err != nil || readErr != nil {
		f.Fatal(err, readErr)
	}
	f.Add(whole)
	f.Add(whole[:len(whole)-1])
	f.Add(append(bytes.Clone(whole), bytes.Repeat([]byte{0xff}, 20)...))
	f.Add([]byte("fairbind journal 2\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		must(t, os.WriteFile(path, data, 0o600))
		j, cut, refusal := fairmempool.OpenJournal(path)
		left, err := os.ReadFile(path)
		must(t, err)
		if !bytes.Equal(left, data[:len(data)-cut]) || (bytes.HasPrefix(data, whole) && (refusal != nil || len(left) < len(whole))) {
			t.Fatalf("it cut %d bytes and left %q, %v", cut, left, refusal)
		}
		if refusal != nil {
			return
		}
		defer func() { must(t, j.Close()) }()
		kept, err := j.Load()
		must(t, err)
		must(t, j.Append(arrivals[0]))
		if got, err := j.Load(); err != nil || !reflect.DeepEqual(got, append(kept, arrivals[0])) {
			t.Fatalf("%v and one more came back as %v, %v", kept, got, err)
		}
	})
}
