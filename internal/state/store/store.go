// Package store keeps the application's state: a Merkle log of write-once
// facts, the indexes derived from it, and the waiting list. A block's changes
// gather in a View and reach the disk in one atomic, synced write, so a crash
// leaves the state of the block before or of the block itself.
package store

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Format is the newest that this version reads. Formats 1 and 2 are layouts. A
// store takes format 3 with its first Charter, and keeps its layout: a version
// that knows no Charter would run an upgraded chain under the old rules, and only
// the format stops it.
const Format = 3

// newestLayout is the one below. A store of layout 1 stays so: it has every fact
// under factPrefix, and fact keys in its tiles.
const newestLayout = 2

// The layout. Numbers in keys are eight big-endian bytes.
const (
	formatKey     = "#format" // in decimal
	layoutKey     = "#layout" // in decimal, from format 3 on
	headKey       = "#head"   // the latest Head
	headPrefix    = "b"       // height: Head
	factPrefix    = "f"       // fact key: its index as a uvarint, then the Fact
	hashPrefix    = "h"       // tile number: hashTile of tlog's stored hashes
	indexPrefix   = "i"       // authz's indexes
	keysPrefix    = "k"       // tile number: FactKeys, the entries of keyTile facts
	waitingPrefix = "w"       // height and group: WaitingChunk
	idFactPrefix  = "x"       // as factPrefix, with the id that ends the key in binary
)

// factEntry returns where a fact is stored. Nearly all keys end with an id in
// upper-case hex, and each is stored twice, so packing it saves a sixth of the
// store.
func (s *Store) factEntry(key string) string {
	const digits = 2 * sha256.Size
	if name := len(key) - digits; s.layout > 1 && name >= 0 && !strings.ContainsAny(key[name:], "abcdef") {
		entry := append(append(make([]byte, 0, 64), idFactPrefix...), key[:name]...)
		if entry, err := hex.AppendDecode(entry, []byte(key[name:])); err == nil {
			return string(entry)
		}
	}
	return factPrefix + key
}

func numbered(prefix string, n int64) string { return prefix + string(wire.Uint64(uint64(n))) }

// tilePrefix is the start that a tile of keys leaves out of every entry.
func (s *Store) tilePrefix() string {
	if s.layout == 1 {
		return factPrefix
	}
	return ""
}

// A Store is the committed state. Views may read together, but not beside
// Commit.
type Store struct {
	db     DB
	head   *pb.Head
	layout int
	// These hold what nearly every command or block reads: some facts, and tiles
	// of hashes.
	hot   *lru.Cache[string, *pb.Fact]
	tiles *lru.Cache[int64, []byte]
}

// Open reads the latest head from db. It replays nothing.
func Open(db DB) (*Store, error) {
	s := &Store{db: db, head: new(pb.Head), layout: newestLayout}
	s.hot, _ = lru.New[string, *pb.Fact](1024) // fails only for size 0
	s.tiles, _ = lru.New[int64, []byte](2048)
	format, err := db.Get(formatKey)
	if err != nil || format == nil {
		return s, err
	}
	if s.layout, err = readLayout(db, format); err != nil {
		return nil, err
	}
	head, err := db.Get(headKey)
	if err != nil {
		return nil, err
	}
	// Without its head the store would pass for a new one, and be written over.
	if head == nil || s.head.Unmarshal(head) != nil {
		return nil, errors.New("the store is damaged: its head is missing or unreadable")
	}
	return s, nil
}

func readLayout(db DB, format []byte) (int, error) {
	n, err := strconv.Atoi(string(format))
	if err != nil || n > Format {
		return 0, fmt.Errorf("the store has format %q, and this version reads up to %d: upgrade fairbind", format, Format)
	}
	if n <= newestLayout {
		return n, nil
	}
	layout, err := db.Get(layoutKey)
	if err != nil {
		return 0, err
	}
	if n, err = strconv.Atoi(string(layout)); err != nil || n < 1 || n > newestLayout {
		return 0, errors.New("the store is damaged: its layout is missing or unreadable")
	}
	return n, nil
}

// Head returns the latest head, which the caller must not change. Its size is
// 0 before genesis.
func (s *Store) Head() *pb.Head { return s.head }

// HeadAt returns the head after a block, or nil if that is not kept.
func (s *Store) HeadAt(height int64) (*pb.Head, error) {
	if height == s.head.Height {
		return s.head, nil
	}
	data, err := s.db.Get(numbered(headPrefix, height))
	if err != nil || data == nil {
		return nil, err
	}
	head := new(pb.Head)
	return head, head.Unmarshal(data)
}

// RawFact returns an encoded fact and its place in the log, or nil.
func (s *Store) RawFact(key string) (value []byte, index int64, err error) {
	return s.factAt(s.factEntry(key))
}

func (s *Store) factAt(entry string) (value []byte, index int64, err error) {
	data, err := s.db.Get(entry)
	if err != nil || data == nil {
		return nil, 0, err
	}
	n, size := binary.Uvarint(data)
	if size <= 0 {
		return nil, 0, fmt.Errorf("fact %q is damaged", entry)
	}
	return data[size:], int64(n), nil
}

// Commit makes a view durable under its head. After an error the store is in
// doubt until it is opened again.
func (s *Store) Commit(v *View, head *pb.Head) error {
	tiles := v.writeTiles()
	if v.err != nil {
		return v.err
	}
	encoded := wire.Encode(head)
	v.writes[headKey], v.writes[numbered(headPrefix, head.Height)] = encoded, encoded
	if v.chartered {
		v.writes[formatKey], v.writes[layoutKey] = []byte(strconv.Itoa(Format)), []byte(strconv.Itoa(s.layout))
	} else if s.head.Size_ == 0 {
		v.writes[formatKey] = []byte(strconv.Itoa(s.layout))
	}
	if err := s.db.Write(v.writes); err != nil {
		return fmt.Errorf("writing block %d to the store: %w", head.Height, err)
	}
	for n, tile := range tiles {
		s.tiles.Add(n, tile)
	}
	s.head = head
	return nil
}
