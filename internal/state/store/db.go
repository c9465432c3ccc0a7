package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/fairbind/fairbind/internal/base/disk"
)

// A DB is an ordered map on disk. Reads may run together, but not beside Write.
type DB interface {
	// Get returns nil for a missing key.
	Get(key string) ([]byte, error)
	// Scan visits the entries with from <= key < to, until visit returns false.
	Scan(from, to string, visit func(key string, value []byte) bool) error
	// Write sets the entries, and deletes those whose value is nil. It is
	// atomic, and durable when it returns.
	Write(entries map[string][]byte) error
	Close() error
}

type badgerDB struct {
	db  *badger.DB
	dir string
	// read is one read transaction for all, renewed after each write.
	read *badger.Txn
	// largeAt is the size from which the store gets larger tables.
	largeAt int64
}

// Badger keeps up to eight buffers of the size that a memtable's flush needed,
// and they grow in steps: 28 MiB is one. A transaction may take 15% of a
// memtable, which holds a full block of reserves.
const memTable = 28 << 20

// Badger writes through sparse memory maps, so a full disk kills the process with
// SIGBUS. It is opened, written to and closed only while this much is free.
const room = 64 << 20

// OpenBadger opens or creates the database in dir.
func OpenBadger(dir string) (DB, error) { return openBadger(dir, true) }

// OpenScratch is OpenBadger for a state that need not survive a crash.
func OpenScratch(dir string) (DB, error) { return openBadger(dir, false) }

func badgerOptions(dir string, durable bool) badger.Options {
	opts := badger.DefaultOptions(dir).WithLogger(nil).WithSyncWrites(durable).
		WithDetectConflicts(false).WithMetricsEnabled(false).
		WithMemTableSize(memTable).WithNumMemtables(2).
		WithNumLevelZeroTables(2).WithNumCompactors(2).
		// Keys and values are mostly hashes. The page cache does the caching.
		WithCompression(options.None).WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithValueLogFileSize(16 << 20)
	// A compaction writes a dozen tables at once, each from a buffer of its own.
	// So they stay small until the store is large: see fitTables.
	opts.TableSizeMultiplier = 1
	return opts
}

// flushLargeLog empties a log that a kill left in a store whose memtable was
// larger, as in format 1. Badger would panic when it ran out of room.
func flushLargeLog(opts badger.Options) error {
	const largestMemTable = 128 << 20
	files, _ := os.ReadDir(opts.Dir) // Badger says what is wrong with the folder
	for _, file := range files {
		// A log is made at twice the size of its memtable, and cut once replayed.
		info, err := file.Info()
		if err == nil && strings.HasSuffix(file.Name(), ".mem") && info.Size() > memTable/2 && info.Size() != 2*memTable {
			db, err := badger.Open(opts.WithMemTableSize(largestMemTable))
			if err != nil {
				return err
			}
			return db.Close()
		}
	}
	return nil
}

func openBadger(dir string, durable bool) (DB, error) {
	var db *badger.DB
	opts := badgerOptions(dir, durable)
	err := disk.At(dir).Need(room)
	if err == nil {
		err = flushLargeLog(opts)
	}
	if err == nil {
		db, err = badger.Open(opts)
	}
	if err != nil {
		if strings.Contains(err.Error(), "Cannot acquire directory lock") {
			return nil, fmt.Errorf("%s is in use by another process", dir)
		}
		return nil, fmt.Errorf("opening the store in %s: %w", dir, err)
	}
	b := &badgerDB{db: db, dir: dir, largeAt: largeStore}
	if err := b.redo(); err != nil {
		return nil, errors.Join(fmt.Errorf("finishing the last write to the store: %w", err), db.Close())
	}
	b.read = db.NewTransaction(false)
	if err := b.fitTables(); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *badgerDB) Get(key string) ([]byte, error) {
	item, err := b.read.Get([]byte(key))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return item.ValueCopy([]byte{})
}

func (b *badgerDB) Scan(from, to string, visit func(string, []byte) bool) error {
	// An iterator would panic once fitTables has failed.
	if b.db.IsClosed() {
		return badger.ErrDBClosed
	}
	shared := 0
	for shared < min(len(from), len(to)) && from[shared] == to[shared] {
		shared++
	}
	it := b.read.NewIterator(badger.IteratorOptions{Prefix: []byte(from[:shared])})
	defer it.Close()
	for it.Seek([]byte(from)); it.Valid() && string(it.Item().Key()) < to; it.Next() {
		value, err := it.Item().ValueCopy([]byte{})
		if err != nil {
			return err
		}
		if !visit(string(it.Item().Key()), value) {
			break
		}
	}
	return nil
}

func (b *badgerDB) Write(entries map[string][]byte) error {
	if err := disk.At(b.dir).Need(room); err != nil {
		return err
	}
	if err := b.fitTables(); err != nil {
		return err
	}
	err := b.db.Update(func(txn *badger.Txn) error {
		for key, value := range entries {
			if err := set(txn, key, value, value == nil); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, badger.ErrTxnTooBig) {
		err = b.writeLarge(entries)
	}
	// After a failure, readers must not see the pieces of a large write.
	if err == nil {
		b.read.Discard()
		b.read = b.db.NewTransaction(false)
	}
	return err
}

func set(txn *badger.Txn, key string, value []byte, remove bool) error {
	if remove {
		return txn.Delete([]byte(key))
	}
	return txn.Set([]byte(key), value)
}

// Close would write the memtable out. Without room for that it leaves the files
// as a kill does, which loses nothing.
func (b *badgerDB) Close() error {
	if err := disk.At(b.dir).Need(room); err != nil {
		return err
	}
	b.read.Discard()
	return b.db.Close()
}

// Memory is a DB that lasts as long as the value does. Scan reads every key,
// so it suits small states.
type Memory map[string][]byte

// Get implements DB.
func (m Memory) Get(key string) ([]byte, error) { return m[key], nil }

// Scan implements DB.
func (m Memory) Scan(from, to string, visit func(string, []byte) bool) error {
	var keys []string
	for key := range m {
		if from <= key && key < to {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	for _, key := range keys {
		if !visit(key, m[key]) {
			break
		}
	}
	return nil
}

// Write implements DB.
func (m Memory) Write(entries map[string][]byte) error {
	maps.Copy(m, entries)
	for key, value := range entries {
		if value == nil {
			delete(m, key)
		}
	}
	return nil
}

// Close implements DB.
func (m Memory) Close() error { return nil }
