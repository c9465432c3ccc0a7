package store

import (
	"bytes"
	"fmt"
	"testing"
)

func TestALargeStoreGetsLargerTables(t *testing.T) {
	t.Parallel()
	db, err := OpenScratch(t.TempDir())
	must(t, err)
	b, _ := db.(*badgerDB)
	defer func() { must(t, b.Close()) }()
	// write adds 2 MiB, under keys that spread as hashes do.
	written := 0
	write := func() {
		entries := map[string][]byte{}
		for i := range 32 {
			entries[fmt.Sprint(i, "/", written)] = bytes.Repeat([]byte{byte(written)}, 64<<10)
		}
		must(t, b.Write(entries))
		written++
	}
	write()
	if small := b.db.Opts().TableSizeMultiplier; small != 1 {
		t.Fatalf("a new store's tables grow %d times with each level", small)
	}
	b.largeAt = memTable / 2
	for largest := int64(0); largest < 3*b.db.Opts().BaseTableSize/2; write() {
		if written > 200 {
			t.Fatalf("with %d MiB, the largest table below level 0 has %d bytes", 2*written, largest)
		}
		for _, table := range b.db.Tables() {
			if table.Level > 0 {
				largest = max(largest, int64(table.OnDiskSize))
			}
		}
	}
	for n := range written {
		if value, err := b.Get(fmt.Sprint("7/", n)); err != nil || len(value) != 64<<10 || value[0] != byte(n) {
			t.Fatalf("write %d reads as %d bytes, %v", n, len(value), err)
		}
	}
}
