package engine

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cometbft/cometbft/consensus"
)

func TestMendWALCutsOnlyHalfARecord(t *testing.T) {
	var buf bytes.Buffer
	var ends []int
	for height := range int64(3) {
		message := &consensus.TimedWALMessage{Time: time.Unix(1, 0), Msg: consensus.EndHeightMessage{Height: height}}
		if err := consensus.NewWALEncoder(&buf).Encode(message); err != nil {
			t.Fatal(err)
		}
		ends = append(ends, buf.Len())
	}
	path, whole := filepath.Join(t.TempDir(), "wal"), buf.Bytes()
	mend := func(data, want []byte) {
		t.Helper()
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		cut, err := mendWAL(path)
		got, unread := os.ReadFile(path)
		if err != nil || unread != nil || !bytes.Equal(got, want) || cut != len(data)-len(want) {
			t.Fatalf("%d bytes became %d, want %d (cut %d, %v, %v)", len(data), len(got), len(want), cut, err, unread)
		}
	}
	for size := ends[1]; size < ends[2]; size++ {
		mend(whole[:size], whole[:ends[1]])
	}
	mend(whole, whole)
	for _, at := range []int{ends[0] + 4, ends[0] + walHeader} {
		damaged := bytes.Clone(whole)
		damaged[at] ^= 0x40
		mend(damaged, damaged)
	}
}

func TestATrimmedWALStillHasTheLastHeight(t *testing.T) {
	path := filepath.Join(t.TempDir(), "wal")
	wal, err := consensus.NewWAL(path)
	if err != nil {
		t.Fatal(err)
	}
	defer wal.Group().Close()
	const last = 12
	for height := range int64(last) {
		if err := wal.WriteSync(consensus.EndHeightMessage{Height: height + 1}); err != nil {
			t.Fatal(err)
		}
		wal.Group().RotateFile()
	}
	if err := trimWAL(path); err != nil {
		t.Fatal(err)
	}
	if old, _ := filepath.Glob(path + ".*"); len(old) != 2 {
		t.Errorf("the old files are %v", old)
	}
	rest, found, err := wal.SearchForEndHeight(last, new(consensus.WALSearchOptions))
	if !found {
		t.Fatal("the end of the last height is lost: ", err)
	}
	if err := errors.Join(err, rest.Close(), wal.Group().Head.Close()); err != nil {
		t.Error(err)
	}
}
