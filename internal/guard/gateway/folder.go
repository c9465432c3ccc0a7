package gateway

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/fairbind/fairbind/client"
)

const folderFormat = 1

var (
	usesBucket, metaBucket = []byte("uses"), []byte("meta")
	identityKey            = []byte("identity")
)

// An Identity is what a data folder belongs to.
type Identity struct {
	Format  int    `json:"format"`
	ID      string `json:"id"`
	ChainID string `json:"chain_id"`
	Policy  string `json:"policy"`
	// Instance shares a file with the records, so neither can outlive the other:
	// a gateway that has lost them honours no use that was bound to it before.
	Instance string `json:"instance"`
	// Owners are public keys in hex.
	Owners []string `json:"owners"`
}

// A Record says that a use may have gone upstream. It is kept for ever.
type Record struct {
	// TimeMs is when the record was last written.
	TimeMs int64 `json:"time_ms"`
	// Status is the upstream's, or 0 if no whole answer is known to have come.
	Status int `json:"status,omitzero"`
	// Bytes is the length of the answer's file, or 0 if none was kept.
	Bytes int64 `json:"bytes,omitzero"`
	// Note tells the agent why there is no answer.
	Note string `json:"note,omitzero"`
}

// A Folder is the Store on disk. One process has it at a time.
type Folder struct {
	*shelf
	db       *bbolt.DB
	identity Identity
}

// OpenFolder creates or reopens a gateway's data folder.
func OpenFolder(dir string, opts Options) (*Folder, error) {
	answers := filepath.Join(dir, "answers")
	if err := os.MkdirAll(answers, 0o700); err != nil {
		return nil, err
	}
	db, err := bbolt.Open(filepath.Join(dir, "uses.db"), 0o600, &bbolt.Options{Timeout: 200 * time.Millisecond})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("another gateway is running on %s", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the records in %s: %w", dir, err)
	}
	f := &Folder{db: db}
	if err = f.identify(opts); err == nil {
		f.shelf, err = openShelf(answers, opts.Limits)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), db.Close())
	}
	return f, nil
}

func (f *Folder) identify(opts Options) error {
	found, err := get(f.db, metaBucket, identityKey, &f.identity)
	switch was := f.identity; {
	case was.Format > folderFormat:
		return fmt.Errorf("the folder has format %d, and this version reads %d", was.Format, folderFormat)
	case err != nil:
		return err
	case !found:
		f.identity = Identity{Format: folderFormat, ID: opts.ID, ChainID: opts.Chain.ChainID, Policy: opts.Policy, Instance: rand.Text()}
		return put(f.db, metaBucket, identityKey, f.identity)
	case was.ID != opts.ID || was.Policy != opts.Policy || was.ChainID != opts.Chain.ChainID:
		return fmt.Errorf("the folder belongs to gateway %q of policy %q on chain %q", was.ID, was.Policy, was.ChainID)
	}
	return nil
}

func get[T Identity | Record](db *bbolt.DB, bucket, key []byte, value *T) (found bool, err error) {
	err = db.View(func(tx *bbolt.Tx) error {
		b := tx.Bucket(bucket)
		if found = b != nil && b.Get(key) != nil; !found {
			return nil
		}
		return json.Unmarshal(b.Get(key), value)
	})
	return found, err
}

func put[T Identity | Record](db *bbolt.DB, bucket, key []byte, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(bucket)
		if err != nil {
			return err
		}
		return b.Put(key, data)
	})
}

// Identity implements Store.
func (f *Folder) Identity() Identity { return f.identity }

// Pin replaces the owners, so that a later start cannot fall back on a key that
// has been dropped.
func (f *Folder) Pin(owners []string) error {
	f.identity.Owners = owners
	return put(f.db, metaBucket, identityKey, f.identity)
}

// Record implements Store.
func (f *Folder) Record(use client.ID) (r Record, found bool, err error) {
	found, err = get(f.db, usesBucket, use[:], &r)
	return r, found, err
}

// Put implements Store.
func (f *Folder) Put(use client.ID, r Record) error { return put(f.db, usesBucket, use[:], r) }

// Forget implements Store.
func (f *Folder) Forget(use client.ID) error {
	return f.db.Update(func(tx *bbolt.Tx) error {
		if b := tx.Bucket(usesBucket); b != nil {
			return b.Delete(use[:])
		}
		return nil
	})
}

// Close gives the folder up.
func (f *Folder) Close() error { return f.db.Close() }
