package gateway

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

// sampleJournal returns where each frame ends, and what the calls cost after it.
func sampleJournal() (data []byte, ends []int, costs []uint64) {
	for _, f := range []struct {
		kind    byte
		call    uint64
		content []byte
		total   uint64
	}{
		{beginFrame, 1, appendRecord(make([]byte, 32), Record{Cost: 100}), 100},
		{beginFrame, 2, appendRecord(make([]byte, 32), Record{Cost: 50}), 150},
		{partFrame, 1, []byte("hello"), 150},
		{recordFrame, 1, appendRecord(nil, Record{Status: 200, Bytes: 5, Cost: 7, Note: "n"}), 57},
		{forgetFrame, 2, nil, 7},
	} {
		data = appendFrame(data, f.kind, f.call, f.content)
		ends, costs = append(ends, len(data)), append(costs, f.total)
	}
	return data, ends, costs
}

func TestATornJournalKeepsItsWholeFramesAndADamagedOneSaysSo(t *testing.T) {
	t.Parallel()
	data, ends, costs := sampleJournal()
	for n := range len(data) + 1 {
		whole, atEnd := slices.BinarySearch(ends, n)
		torn := data[:n:n]
		if atEnd {
			whole, torn = whole+1, append(torn, make([]byte, 100)...)
		}
		calls, err := readJournal(bytes.NewReader(torn))
		var total uint64
		for _, e := range calls {
			total += e.Cost
		}
		if want := append([]uint64{0}, costs...)[whole]; total != want || err != nil {
			t.Fatalf("the first %d bytes cost %d (%v), want %d", n, total, err, want)
		}
	}
	for bit := range 8 * len(data) {
		damaged := slices.Clone(data)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, err := readJournal(bytes.NewReader(damaged)); !errors.Is(err, errDamaged) {
			t.Fatalf("with bit %d changed, the error is %v", bit, err)
		}
	}
}

// The second input is framed, since a fuzzer would not find a checksum.
func FuzzAJournalsPartsLieWithinIt(f *testing.F) {
	data, _, _ := sampleJournal()
	f.Add(data, partFrame, uint64(1), []byte("more"))
	f.Add([]byte{}, beginFrame, uint64(1), []byte("short"))
	f.Fuzz(func(t *testing.T, data []byte, kind byte, call uint64, content []byte) {
		data = appendFrame(slices.Clone(data), kind, call, content)
		calls, err := readJournal(bytes.NewReader(data))
		if err != nil && !errors.Is(err, errDamaged) {
			t.Fatal(err)
		}
		for _, e := range calls {
			for _, part := range e.parts {
				if part.at < frameContent || part.at+part.size > int64(len(data)) {
					t.Fatalf("a journal of %d bytes has the part %+v", len(data), part)
				}
			}
		}
	})
}
