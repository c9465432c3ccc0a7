package fairmempool_test

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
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
	f.Fuzz(func(t *testing.T, data []byte, n uint8) {
		var m pb.Report
		readable := m.Unmarshal(data) == nil
		want := fairmempool.Report{Through: m.Through}
		var stamp int64
		for i, delta := range m.Deltas {
			stamp += delta
			want.Arrivals, want.Held = append(want.Arrivals, stamp), append(want.Held, i/8 < len(m.Held) && m.Held[i/8]&(1<<(i%8)) != 0)
		}
		valid := readable && len(m.Deltas) <= int(n) && bytes.Equal(want.Encode(), data)
		got, err := fairmempool.DecodeReport(data, int(n))
		if (err == nil) != valid || (valid && (!slices.Equal(got.Arrivals, want.Arrivals) || !slices.Equal(got.Held, want.Held) || got.Through != want.Through)) {
			t.Fatalf("got %v, %v; valid is %t, as %v", got, err, valid, want)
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
