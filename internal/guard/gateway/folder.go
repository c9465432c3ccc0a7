package gateway

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/fairbind/fairbind/client"
)

// A folder has plainFormat until a gateway opens it that has a meter, or drops records.
// A version that knows only that format would dispatch those uses again.
const plainFormat, meteredFormat = 1, 2

var (
	usesBucket, metaBucket = []byte("uses"), []byte("meta")
	// The keys of these three start with the use's time, so that new records lie together.
	callsBucket, accountsBucket, unsettledBucket = []byte("calls"), []byte("accounts"), []byte("unsettled")
	identityKey, prunedKey, droppedKey           = []byte("identity"), []byte("pruned"), []byte("dropped")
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

// A Key names one call.
type Key struct {
	Use client.ID
	// SinceMs is when the age of a use that has an Account counts from, and else 0.
	SinceMs int64
	// Call tells the calls against one Account apart.
	Call uint64
}

func (k Key) place() (bucket, key []byte) {
	if k.SinceMs == 0 {
		return usesBucket, k.Use[:]
	}
	return callsBucket, binary.BigEndian.AppendUint64(k.account(), k.Call)
}

func (k Key) account() []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(k.SinceMs)), k.Use[:]...)
}

// A Record says that a call may have gone upstream. It is kept as long as its use's
// Account, and without one for ever or for the limits' RecordAge.
type Record struct {
	// TimeMs is when the record was last written.
	TimeMs int64 `json:"time_ms"`
	// Status is the upstream's, or 0 if no whole answer is known to have come.
	Status int `json:"status,omitzero"`
	// Bytes is the length of the answer's file, or 0 if none was kept.
	Bytes int64 `json:"bytes,omitzero"`
	// Note tells the agent why there is no answer.
	Note string `json:"note,omitzero"`
	// Cost is that of a metered call: its maximum, until the answer has ended.
	Cost uint64 `json:"cost,omitzero"`
	// Height is that of a use without an Account. The first release did not write it.
	Height int64 `json:"height,omitzero"`
}

// A Folder is the Store on disk. One process has it at a time.
type Folder struct {
	*shelf
	committer[func(*bbolt.Tx) error]
	db *bbolt.DB
	// tabs is the folder of the journals whose tabs have no charge yet.
	tabs     string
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
	f := &Folder{db: db, tabs: filepath.Join(dir, "tabs")}
	f.apply = f.update
	if err = f.identify(opts); err == nil {
		f.shelf, err = openShelf(answers, opts.Limits)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), db.Close())
	}
	return f, nil
}

func (f *Folder) update(changes []func(*bbolt.Tx) error) error {
	return f.db.Update(func(tx *bbolt.Tx) error {
		for _, change := range changes {
			if err := change(tx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (f *Folder) identify(opts Options) error {
	found, err := get(f.db, metaBucket, identityKey, &f.identity)
	switch was := f.identity; {
	case was.Format > meteredFormat:
		return fmt.Errorf("the folder has format %d, and this version reads %d", was.Format, meteredFormat)
	case err != nil:
		return err
	case !found:
		f.identity = Identity{Format: plainFormat, ID: opts.ID, ChainID: opts.Chain.ChainID, Policy: opts.Policy, Instance: rand.Text()}
	case was.ID != opts.ID || was.Policy != opts.Policy || was.ChainID != opts.Chain.ChainID:
		return fmt.Errorf("the folder belongs to gateway %q of policy %q on chain %q", was.ID, was.Policy, was.ChainID)
	}
	if opts.Meter != nil || opts.RecordAge > 0 {
		f.identity.Format = meteredFormat
	}
	return f.commit(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{usesBucket, metaBucket, callsBucket, accountsBucket, unsettledBucket} {
			if _, err := tx.CreateBucketIfNotExists(name); err != nil {
				return err
			}
		}
		return put(tx, metaBucket, identityKey, f.identity)
	})
}

type stored interface {
	Identity | Record | Account | int64
}

func get[T stored](db *bbolt.DB, bucket, key []byte, value *T) (found bool, err error) {
	err = db.View(func(tx *bbolt.Tx) error {
		found, err = getIn(tx, bucket, key, value)
		return err
	})
	return found, err
}

func getIn[T stored](tx *bbolt.Tx, bucket, key []byte, value *T) (found bool, err error) {
	var data []byte
	if b := tx.Bucket(bucket); b != nil {
		data = b.Get(key)
	}
	if data == nil {
		return false, nil
	}
	return true, json.Unmarshal(data, value)
}

func put[T stored](tx *bbolt.Tx, bucket, key []byte, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.Bucket(bucket).Put(key, data)
}

// Identity implements Store.
func (f *Folder) Identity() Identity { return f.identity }

// Pin replaces the owners, so that a later start cannot fall back on a key that
// has been dropped.
func (f *Folder) Pin(owners []string) error {
	f.identity.Owners = owners
	return f.commit(func(tx *bbolt.Tx) error { return put(tx, metaBucket, identityKey, f.identity) })
}

// Record implements Store.
func (f *Folder) Record(call Key) (r Record, found bool, err error) {
	bucket, key := call.place()
	found, err = get(f.db, bucket, key, &r)
	return r, found, err
}

// Put implements Store.
func (f *Folder) Put(call Key, r Record) error {
	bucket, key := call.place()
	return f.commit(func(tx *bbolt.Tx) error { return put(tx, bucket, key, r) })
}

// Forget implements Store.
func (f *Folder) Forget(call Key) error {
	bucket, key := call.place()
	return f.commit(func(tx *bbolt.Tx) error { return tx.Bucket(bucket).Delete(key) })
}

// Dropped implements Store.
func (f *Folder) Dropped() (throughHeight int64, err error) {
	_, err = get(f.db, metaBucket, droppedKey, &throughHeight)
	return throughHeight, err
}

// Drop implements Store. It looks at a few records at a time, as calls wait for its writes.
func (f *Folder) Drop(beforeMs int64) error {
	for from := []byte{}; from != nil; {
		var old [][]byte
		var height int64
		err := f.db.View(func(tx *bbolt.Tx) error {
			c := tx.Bucket(usesBucket).Cursor()
			key, data := c.Seek(from)
			for seen := 0; key != nil && len(old) < pruneAtOnce && seen < 64*pruneAtOnce; key, data = c.Next() {
				var r Record
				if err := json.Unmarshal(data, &r); err != nil {
					return err
				}
				if seen++; r.Height > 0 && r.TimeMs < beforeMs {
					old, height = append(old, slices.Clone(key)), max(height, r.Height)
				}
			}
			from = slices.Clone(key)
			return nil
		})
		if err == nil && len(old) > 0 {
			err = f.commit(func(tx *bbolt.Tx) error { return drop(tx, old, height) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func drop(tx *bbolt.Tx, uses [][]byte, height int64) error {
	for _, key := range uses {
		if err := tx.Bucket(usesBucket).Delete(key); err != nil {
			return err
		}
	}
	var through int64
	if _, err := getIn(tx, metaBucket, droppedKey, &through); err != nil {
		return err
	}
	return put(tx, metaBucket, droppedKey, max(through, height))
}

// Close gives the folder up.
func (f *Folder) Close() error { return f.db.Close() }
