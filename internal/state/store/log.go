package store

import (
	"fmt"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The log's hashes and keys are stored in tiles, so that a fact costs one
// database entry and not four.
const (
	hashTile = 64
	keyTile  = 32
)

func (s *Store) hashTile(n int64) ([]byte, error) {
	if tile, ok := s.tiles.Get(n); ok {
		return tile, nil
	}
	tile, err := s.db.Get(numbered(hashPrefix, n))
	if tile != nil {
		s.tiles.Add(n, tile)
	}
	return tile, err
}

func (s *Store) keyTile(n int64) ([][]byte, error) {
	data, err := s.db.Get(numbered(keysPrefix, n))
	if err != nil {
		return nil, err
	}
	var tile pb.FactKeys
	err = tile.Unmarshal(data)
	return tile.Keys, err
}

// ReadHashes implements tlog.HashReader.
func (v *View) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	stored := tlog.StoredHashCount(v.store.head.Size_)
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		if index >= stored && index-stored < int64(len(v.hashes)) {
			hashes[i] = v.hashes[index-stored]
			continue
		}
		tile, err := v.store.hashTile(index / hashTile)
		if err != nil {
			return nil, err
		}
		at := int(index%hashTile) * tlog.HashSize
		if at+tlog.HashSize > len(tile) {
			return nil, fmt.Errorf("hash %d of the log is missing", index)
		}
		hashes[i] = tlog.Hash(tile[at:])
	}
	return hashes, nil
}

// writeTiles adds the view's part of the log to its writes, and returns the
// tiles of hashes that changed.
func (v *View) writeTiles() map[int64][]byte {
	tiles := map[int64][]byte{}
	at := tlog.StoredHashCount(v.store.head.Size_)
	for rest := v.hashes; len(rest) > 0; {
		var tile []byte
		if at%hashTile != 0 {
			old, err := v.store.hashTile(at / hashTile)
			v.fail(err)
			tile = slices.Clone(old)
		}
		take := min(len(rest), int(hashTile-at%hashTile))
		for i := range take {
			tile = append(tile, rest[i][:]...)
		}
		tiles[at/hashTile], v.writes[numbered(hashPrefix, at/hashTile)] = tile, tile
		at, rest = at+int64(take), rest[take:]
	}
	at = v.store.head.Size_
	for rest := v.keys; len(rest) > 0; {
		var keys [][]byte
		if at%keyTile != 0 {
			var err error
			keys, err = v.store.keyTile(at / keyTile)
			v.fail(err)
		}
		take := min(len(rest), int(keyTile-at%keyTile))
		v.writes[numbered(keysPrefix, at/keyTile)] = wire.Encode(&pb.FactKeys{Keys: append(keys, rest[:take]...)})
		at, rest = at+int64(take), rest[take:]
	}
	return tiles
}

// Facts returns the encoded facts with from <= index < to, in the log's order.
func (s *Store) Facts(from, to int64) ([][]byte, error) {
	var facts [][]byte
	var keys [][]byte
	for at := from; at < min(to, s.head.Size_); at++ {
		if at == from || at%keyTile == 0 {
			var err error
			if keys, err = s.keyTile(at / keyTile); err != nil {
				return nil, err
			}
		}
		if int(at%keyTile) >= len(keys) {
			return nil, fmt.Errorf("key %d of the log is missing", at)
		}
		value, _, err := s.factAt(s.tilePrefix() + string(keys[at%keyTile]))
		if err != nil {
			return nil, err
		}
		facts = append(facts, value)
	}
	return facts, nil
}
