package store

import (
	"encoding/binary"
	"fmt"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A View is the committed state plus one block's changes. It implements
// authz.State, and belongs to one goroutine. Whatever was concluded from it
// holds only if Err is nil.
type View struct {
	store *Store
	err   error
	// facts and indexes remember every read, absences included.
	facts   map[string]*pb.Fact
	indexes map[string][]byte
	writes  map[string][]byte
	// The view appends this many facts to the log, with these entries and hashes.
	added  int64
	keys   [][]byte
	hashes []tlog.Hash
	// chartered says that one of them is a Charter.
	chartered bool
}

// View starts a view of the latest head.
func (s *Store) View() *View {
	return &View{store: s, facts: map[string]*pb.Fact{}, indexes: map[string][]byte{}, writes: map[string][]byte{}}
}

// Err returns the first fault that the view met.
func (v *View) Err() error { return v.err }

func (v *View) fail(err error) {
	if err != nil && v.err == nil {
		v.err = fmt.Errorf("reading the store: %w", err)
	}
}

// Fact implements authz.Reader.
func (v *View) Fact(key string) *pb.Fact {
	if f, ok := v.facts[key]; ok {
		return f
	}
	hot := strings.HasPrefix(key, "epoch/") || strings.HasPrefix(key, "charter/") || strings.HasPrefix(key, "governance/")
	if hot {
		if f, ok := v.store.hot.Get(key); ok {
			return f
		}
	}
	var f *pb.Fact
	value, _, err := v.store.RawFact(key)
	if value != nil {
		f = new(pb.Fact)
		if err = f.Unmarshal(value); err == nil && hot {
			v.store.hot.Add(key, f)
		}
	}
	v.fail(err)
	v.facts[key] = f
	return f
}

// Index implements authz.Reader.
func (v *View) Index(key string) []byte {
	value, ok := v.indexes[key]
	if !ok {
		var err error
		value, err = v.store.db.Get(indexPrefix + key)
		v.fail(err)
		v.indexes[key] = value
	}
	return value
}

// Scan implements authz.Reader.
func (v *View) Scan(from, to string, visit func(key string, value []byte) bool) {
	v.fail(v.store.db.Scan(indexPrefix+from, indexPrefix+to, func(key string, value []byte) bool {
		key = key[len(indexPrefix):]
		if changed, ok := v.indexes[key]; ok {
			value = changed
		}
		return value == nil || visit(key, value)
	}))
}

// SetIndex implements authz.State.
func (v *View) SetIndex(key string, value []byte) {
	v.indexes[key], v.writes[indexPrefix+key] = value, value
}

// Append implements authz.State.
func (v *View) Append(key string, f *pb.Fact) {
	value, index := wire.Encode(f), v.size()
	v.Hash(key, value)
	if v.facts[key] != nil {
		v.fail(fmt.Errorf("fact %q is written twice", key))
	}
	v.facts[key], v.chartered = f, v.chartered || f.GetCharter() != nil
	entry := v.store.factEntry(key)
	v.keys = append(v.keys, []byte(entry[len(v.store.tilePrefix()):]))
	v.writes[entry] = append(binary.AppendUvarint(make([]byte, 0, len(value)+5), uint64(index)), value...)
}

// Hash extends the log's tree alone, to find the root that a fact would give.
// Only Append makes a view that can be committed.
func (v *View) Hash(key string, value []byte) {
	hashes, err := tlog.StoredHashes(v.size(), proof.Leaf(key, value), v)
	v.fail(err)
	v.added, v.hashes = v.added+1, append(v.hashes, hashes...)
}

// ForgetHead drops the head of a height whose block has been pruned.
func (v *View) ForgetHead(height int64) { v.writes[numbered(headPrefix, height)] = nil }

func (v *View) size() int64 { return v.store.head.Size_ + v.added }

// Root returns the number of facts, and their Merkle root.
func (v *View) Root() (size int64, root []byte) {
	if v.added == 0 {
		return v.size(), v.store.head.FactsRoot
	}
	hash, err := tlog.TreeHash(v.size(), v)
	v.fail(err)
	return v.size(), hash[:]
}
