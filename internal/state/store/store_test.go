package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/dgraph-io/badger/v4"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, db DB) *Store {
	t.Helper()
	s, err := Open(db)
	must(t, err)
	return s
}

func commit(s *Store, v *View) error {
	head := &pb.Head{Height: s.Head().Height + 1}
	head.Size_, head.FactsRoot = v.Root()
	return s.Commit(v, head)
}

func TestLogMatchesANaiveTreeOnBadger(t *testing.T) {
	dir := t.TempDir()
	db, err := OpenBadger(dir)
	must(t, err)
	defer func() { must(t, db.Close()) }()
	if _, err := OpenBadger(dir); err == nil || !strings.Contains(err.Error(), "in use by another process") {
		t.Errorf("opening it twice: %v", err)
	}
	s := open(t, db)
	var leaves, values [][]byte
	// Blocks end just before, on and just after the borders of both kinds of tile.
	for i, size := range []int{1, 31, 32, 33, 33, 34, 63, 64, 65, 66, 200, 256, 257} {
		// A view that is never committed must leave no trace.
		s.View().Append("lost", &pb.Fact{})
		v := s.View()
		for n := len(leaves); n < size; n++ {
			key, f := fmt.Sprint("fact/", n), &pb.Fact{Height: int64(n + 1)}
			v.Append(key, f)
			leaves, values = append(leaves, proof.Leaf(key, wire.Encode(f))), append(values, wire.Encode(f))
		}
		must(t, commit(s, v))
		if i%5 == 3 {
			must(t, db.Close())
			db, err = OpenBadger(dir)
			must(t, err)
			s = open(t, db)
		}
		if head := s.Head(); head.Size_ != int64(size) || !bytes.Equal(head.FactsRoot, merkle.HashFromByteSlices(leaves)) {
			t.Fatalf("with %d facts the head is %v", size, head)
		}
	}
	for height := int64(1); height <= s.Head().Height; height++ {
		head, err := s.HeadAt(height)
		must(t, err)
		for index := range head.Size_ {
			path, err := tlog.ProveRecord(head.Size_, index, s.View())
			must(t, err)
			must(t, tlog.CheckRecord(path, head.Size_, tlog.Hash(head.FactsRoot), index, tlog.RecordHash(leaves[index])))
		}
	}
	for _, from := range []int64{0, 31, 32, 256, 257} {
		if got, err := s.Facts(from, 1000); err != nil || !slices.EqualFunc(got, values[from:], bytes.Equal) {
			t.Errorf("from %d it lists %d facts, %v", from, len(got), err)
		}
	}
}

func TestIndexesAndWaitingList(t *testing.T) {
	badger, err := OpenBadger(t.TempDir())
	must(t, err)
	defer func() { must(t, badger.Close()) }()
	for _, db := range []DB{Memory{}, badger} {
		s := open(t, db)
		v := s.View()
		v.Append("first", &pb.Fact{Height: 1})
		for _, key := range []string{"a", "b1", "b2", "b3", "b\xff", "c"} {
			v.SetIndex(key, []byte("old"))
		}
		for _, w := range []*pb.WaitingCommand{{Height: 256}, {Height: 2, Index: 256}, {Height: 2, Index: 1}, {Height: 1}} {
			v.AddWaiting([]*pb.WaitingCommand{w})
		}
		must(t, commit(s, v))

		v = s.View()
		v.SetIndex("b2", nil)
		v.SetIndex("b3", []byte("new"))
		v.RemoveWaiting(GroupOf(1, 0))
		scan := func(v *View) (got string) {
			v.Scan("b1", "c", func(key string, value []byte) bool {
				got += key + "=" + string(value) + " "
				return true
			})
			return got
		}
		const want = "b1=old b3=new b\xff=old "
		if got := scan(v); got != want || s.View().Index("b2") == nil {
			t.Errorf("%T: the view scans %q, or others see its changes", db, got)
		}
		must(t, commit(s, v))
		s = open(t, db)
		list, err := s.Waiting()
		if got := scan(s.View()); got != want || err != nil || len(list) != 3 || list[0].Index != 1 || list[1].Index != 256 || list[2].Height != 256 {
			t.Errorf("%T: after the commit it scans %q and lists %v, %v", db, got, list, err)
		}
	}
}

func TestAFactIsWrittenOnce(t *testing.T) {
	s := open(t, Memory{})
	v := s.View()
	v.Append("key", &pb.Fact{Height: 1})
	v.Append("key", &pb.Fact{Height: 2})
	if err := commit(s, v); err == nil || s.Head().Size_ != 0 {
		t.Errorf("the commit gave %v and head %v", err, s.Head())
	}
}

type unreadable struct{ Memory }

func (u unreadable) Get(key string) ([]byte, error) {
	if key == indexPrefix+"bad" {
		return nil, errors.New("bad sector")
	}
	return u.Memory.Get(key)
}

func TestAViewThatMetAFaultDoesNotCommit(t *testing.T) {
	db := unreadable{Memory{}}
	s := open(t, db)
	v := s.View()
	v.Index("bad")
	v.Append("key", &pb.Fact{Height: 1})
	if err := commit(s, v); err == nil || len(db.Memory) != 0 {
		t.Errorf("the commit gave %v and wrote %d entries", err, len(db.Memory))
	}
}

func TestOpenRefusesWhatItCannotRead(t *testing.T) {
	for want, db := range map[string]Memory{
		"upgrade fairbind": {formatKey: fmt.Append(nil, Format+1)},
		"damaged":          {formatKey: []byte("1")},
		"its layout":       {formatKey: []byte("3"), headKey: wire.Encode(&pb.Head{Height: 1})},
	} {
		if _, err := Open(db); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAStoreOfFormat1StaysSo(t *testing.T) {
	key, fact := "verdict/"+strings.Repeat("AB", 32), &pb.Fact{Height: 1}
	db := Memory{formatKey: []byte("1"), headKey: wire.Encode(&pb.Head{Height: 1})}
	s := open(t, db)
	v := s.View()
	v.Append(key, fact)
	must(t, commit(s, v))
	s = open(t, db)
	facts, err := s.Facts(0, 1)
	if must(t, err); s.View().Fact(key) == nil || !bytes.Equal(facts[0], wire.Encode(fact)) {
		t.Errorf("it reads %v", facts)
	}
	if db["f"+key] == nil || !bytes.Equal(db[numbered(keysPrefix, 0)], wire.Encode(&pb.FactKeys{Keys: [][]byte{[]byte(key)}})) {
		t.Errorf("it holds %q", db)
	}
}

func TestACharterRaisesTheFormatAndKeepsTheLayout(t *testing.T) {
	key := "verdict/" + strings.Repeat("AB", 32)
	for layout, db := range map[string]Memory{"1": {formatKey: []byte("1"), headKey: wire.Encode(&pb.Head{Height: 1})}, "2": {}} {
		add := func(key string, f *pb.Fact) (format string) {
			s := open(t, db)
			v := s.View()
			v.Append(key, f)
			must(t, commit(s, v))
			return string(db[formatKey])
		}
		before := add(key, &pb.Fact{Height: 1})
		with := add("charter/1", &pb.Fact{Kind: &pb.Fact_Charter{Charter: &pb.Charter{Number: 1}}})
		if after := add("later", &pb.Fact{Height: 3}); before != layout || with != "3" || after != "3" || open(t, db).View().Fact(key) == nil {
			t.Errorf("a store of layout %s goes through formats %s, %s and %s, and holds %q", layout, before, with, after, db)
		}
	}
}

// The files of a store that is still open are those that a kill would leave.
func TestTheLogOfALargerMemTableIsReplayed(t *testing.T) {
	dir, killed := t.TempDir(), t.TempDir()
	old, err := badger.Open(badgerOptions(dir, false).WithMemTableSize(64 << 20))
	must(t, err)
	defer func() { must(t, old.Close()) }()
	const values = 100
	for i := range values {
		must(t, old.Update(func(txn *badger.Txn) error { return txn.Set(fmt.Append(nil, i), make([]byte, 512<<10)) }))
	}
	must(t, os.CopyFS(killed, os.DirFS(dir)))
	db, err := OpenBadger(killed)
	must(t, err)
	value, err := db.Get(fmt.Sprint(values - 1))
	if must(t, errors.Join(err, db.Close())); len(value) == 0 {
		t.Error("the last write is lost")
	}
}

func TestNoTwoFactKeysShareAnEntry(t *testing.T) {
	id := strings.Repeat("AB", 32)
	raw := strings.Repeat("\xab", 32)
	seen := map[string]string{}
	for _, key := range []string{"", id, "v/" + id, "v/" + strings.ToLower(id), "v/" + raw, "v/A" + id, "v/" + id[1:], "v/" + id[1:] + "G", "v/" + id + "/1"} {
		entry := open(t, Memory{}).factEntry(key)
		if other, ok := seen[entry]; ok {
			t.Errorf("%q and %q are both at %q", key, other, entry)
		}
		seen[entry] = key
	}
	if seen["xv/"+raw] != "v/"+id {
		t.Error("an id is not packed")
	}
}

func TestAWriteTooLargeForBadgerIsStillAtomic(t *testing.T) {
	large := map[string][]byte{"gone": nil, "empty": {}}
	for i := range 3 * memTable * 15 / 100 / 4096 {
		large[fmt.Sprint("key ", i)] = bytes.Repeat([]byte{byte(i)}, 4096)
	}
	for name, write := range map[string]func(*badgerDB) error{
		"written":        func(b *badgerDB) error { return b.Write(large) },
		"killed at once": func(b *badgerDB) error { return b.saveRedo(large) },
		"killed in between": func(b *badgerDB) error {
			return errors.Join(b.saveRedo(large), b.Write(map[string][]byte{"key 7": large["key 7"]}))
		},
	} {
		dir := t.TempDir()
		db, err := OpenBadger(dir)
		must(t, err)
		reopen := func() {
			must(t, db.Close())
			db, err = OpenBadger(dir)
			must(t, err)
		}
		must(t, errors.Join(db.Write(map[string][]byte{"gone": {1}}), write(db.(*badgerDB))))
		if name != "written" {
			reopen()
		}
		for key, want := range large {
			if got, err := db.Get(key); err != nil || !bytes.Equal(got, want) || (got == nil) != (want == nil) {
				t.Fatalf("%s: %s has %d bytes, %v", name, key, len(got), err)
			}
		}
		must(t, db.Write(map[string][]byte{"gone": {2}}))
		reopen()
		if got, err := db.Get("gone"); err != nil || !bytes.Equal(got, []byte{2}) {
			t.Errorf("%s: a later write is now %v, %v", name, got, err)
		}
		must(t, errors.Join(db.(*badgerDB).saveRedo(large), db.Close()))
		data, err := os.ReadFile(filepath.Join(dir, redoFile))
		must(t, err)
		data[len(data)/2] ^= 1
		must(t, os.WriteFile(filepath.Join(dir, redoFile), data, 0o600))
		if _, err := OpenBadger(dir); err == nil || !strings.Contains(err.Error(), "REDO is damaged") {
			t.Errorf("%s: a damaged file gives %v", name, err)
		}
	}
}
