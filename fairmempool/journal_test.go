package fairmempool_test

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/fairmempool"
)

var arrivals = []fairmempool.Arrival{{Stamp: 1, Tx: []byte("a\n")}, {Stamp: 1 << 60, Block: []byte("hash")}, {Stamp: 3, Tx: []byte("c")}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// journalFile returns a journal of arrivals, and its size after the header and
// after each record.
func journalFile(t *testing.T) (path string, data []byte, ends []int) {
	path = filepath.Join(t.TempDir(), "journal")
	j, _, err := fairmempool.OpenJournal(path)
	must(t, err)
	for i := 0; ; i++ {
		data, err = os.ReadFile(path)
		must(t, err)
		if ends = append(ends, len(data)); i == len(arrivals) {
			must(t, j.Close())
			return path, data, ends
		}
		must(t, j.Append(arrivals[i]))
	}
}

// wantRepair opens a journal that holds data, and checks that it keeps the
// first whole records and can be added to.
func wantRepair(t *testing.T, path string, data []byte, whole, wantCut int) {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o600))
	j, cut, err := fairmempool.OpenJournal(path)
	must(t, err)
	next := fairmempool.Arrival{Stamp: 9, Tx: []byte("next")}
	must(t, j.Append(next))
	got, err := j.Load()
	must(t, err)
	must(t, j.Close())
	if want := append(slices.Clone(arrivals[:whole]), next); cut != wantCut || !reflect.DeepEqual(got, want) {
		t.Fatalf("of %d bytes it cut %d and read %v, want %d and %v", len(data), cut, got, wantCut, want)
	}
}

func TestJournalTornOrDamagedAtEveryByte(t *testing.T) {
	path, data, ends := journalFile(t)
	for whole := range arrivals {
		for at := ends[whole]; at < ends[whole+1]; at++ {
			wantRepair(t, path, data[:at], whole, at-ends[whole])
			damaged := bytes.Clone(data)
			damaged[at] ^= 0x80
			wantRepair(t, path, damaged, whole, len(data)-ends[whole])
		}
	}
	wantRepair(t, path, append(data, make([]byte, 100)...), len(arrivals), 100)
}

func TestJournalLeavesOtherFilesAlone(t *testing.T) {
	path, data, ends := journalFile(t)
	cases := map[string]string{"fairbind journal 2\nnew": "upgrade fairbind", "my notes\n": "not an arrival journal"}
	for at := range ends[0] {
		cases[string(data[:at])] = "not an arrival journal"
	}
	for content, want := range cases {
		must(t, os.WriteFile(path, []byte(content), 0o600))
		_, _, err := fairmempool.OpenJournal(path)
		after, _ := os.ReadFile(path)
		if err == nil || !strings.Contains(err.Error(), want) || string(after) != content {
			t.Errorf("%q: got %v and left %q, want %q", content, err, after, want)
		}
	}
}

func TestJournalRewrite(t *testing.T) {
	path, _, _ := journalFile(t)
	j, _, err := fairmempool.OpenJournal(path)
	must(t, err)
	must(t, j.Rewrite(arrivals[1:2]))
	must(t, j.Append(arrivals[2]))
	must(t, j.Sync())
	must(t, j.Close())
	if got, err := j.Load(); err != nil || !reflect.DeepEqual(got, arrivals[1:]) {
		t.Errorf("read %v, %v", got, err)
	}
}
