package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// A write that is too large for one Badger transaction goes whole into a redo
// file, and then into Badger in pieces. If the file is there at the start, the
// pieces are written again. Nothing reads in between, so the write is atomic.
const redoFile = "REDO"

// A redo file is a list of changes in gob, and then its SHA-256. gob cannot tell
// a nil value from an empty one.
type change struct {
	Key    string
	Value  []byte
	Delete bool
}

func (b *badgerDB) redoPath() string { return filepath.Join(b.db.Opts().Dir, redoFile) }

func (b *badgerDB) writeLarge(entries map[string][]byte) error {
	if err := b.saveRedo(entries); err != nil {
		return err
	}
	return b.redo()
}

func (b *badgerDB) saveRedo(entries map[string][]byte) error {
	changes := make([]change, 0, len(entries))
	for key, value := range entries {
		changes = append(changes, change{key, value, value == nil})
	}
	var data bytes.Buffer
	if err := gob.NewEncoder(&data).Encode(changes); err != nil {
		return err
	}
	sum := sha256.Sum256(data.Bytes())
	return userfile.Replace(b.redoPath(), append(data.Bytes(), sum[:]...), 0o600)
}

// redo applies the redo file, if there is one, and removes it.
func (b *badgerDB) redo() error {
	data, err := os.ReadFile(b.redoPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	end := max(len(data)-sha256.Size, 0)
	if sum := sha256.Sum256(data[:end]); !bytes.Equal(sum[:], data[end:]) {
		return fmt.Errorf("%s is damaged: its checksum does not match", b.redoPath())
	}
	var changes []change
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(&changes); err != nil {
		return fmt.Errorf("%s is damaged: %w", b.redoPath(), err)
	}
	for len(changes) > 0 {
		err := b.db.Update(func(txn *badger.Txn) error {
			for taken := 0; len(changes) > 0; taken, changes = taken+1, changes[1:] {
				c := changes[0]
				if err := set(txn, c.Key, c.Value, c.Delete); errors.Is(err, badger.ErrTxnTooBig) && taken > 0 {
					break
				} else if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	// If the file came back after a crash, it would undo later writes.
	return userfile.Remove(b.redoPath())
}
