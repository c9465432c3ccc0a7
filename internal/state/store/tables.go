package store

import (
	"fmt"

	"github.com/dgraph-io/badger/v4"
)

// Badger keeps each table open and mapped, and Linux allows a process 65,530 maps.
// Tables of 2 MiB, which save memory, would use those up at 128 GiB. So from this
// size on they double with each level, up to 64 MiB.
const largeStore = 4 << 30

// fitTables opens a store again if it has become large, as Badger takes its options
// only then. Nothing may read meanwhile.
func (b *badgerDB) fitTables() error {
	opts := b.db.Opts()
	if opts.TableSizeMultiplier > 1 {
		return nil
	}
	var size int64
	for _, level := range b.db.Levels() {
		size += level.Size
	}
	if size < b.largeAt {
		return nil
	}
	b.read.Discard()
	if err := b.db.Close(); err != nil {
		return fmt.Errorf("closing the store to give it larger tables: %w", err)
	}
	larger := badgerOptions(b.dir, opts.SyncWrites)
	larger.TableSizeMultiplier = 2
	db, err := badger.Open(larger)
	if err != nil {
		return fmt.Errorf("opening the store with larger tables: %w", err)
	}
	b.db, b.read = db, db.NewTransaction(false)
	return nil
}
