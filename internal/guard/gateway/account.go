package gateway

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"os"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Account is the record of a use that is to be charged. Calls are recorded against
// it until it is closed. Then it gets its charge, and at last that charge's verdict.
type Account struct {
	Use     client.ID `json:"use"`
	SinceMs int64     `json:"since_ms"`
	// These are from the use's fact, for the charge.
	Gateway     []byte    `json:"gateway"`
	Policy      string    `json:"policy"`
	Resource    []byte    `json:"resource"`
	Root        []byte    `json:"root,omitzero"`
	Reservation client.ID `json:"reservation"`
	Amount      uint64    `json:"amount"`
	// Tab is set if the use was opened as one. Its calls are then in its journal.
	Tab *TabHolder `json:"tab,omitzero"`

	// Closed tells the agent why no further call is dispatched.
	Closed string `json:"closed,omitzero"`
	// Charge is the signed command, and Cost what it says.
	Charge []byte `json:"charge,omitzero"`
	Cost   uint64 `json:"cost,omitzero"`
	// Verdict is the name of the charge's outcome.
	Verdict string `json:"verdict,omitzero"`
}

// A TabHolder has, in hex, the keys of a tab's agent and of the owner behind its grant.
type TabHolder struct {
	Agent string `json:"agent"`
	Owner string `json:"owner"`
}

// accountOf returns nil for a fact that is not a use to be charged.
func accountOf(fact *pb.Fact) *Account {
	s := fact.GetSettlement()
	if s.GetMetering() == nil || s.Metering.OneShot || len(s.Reservation) != len(client.ID{}) || len(fact.Tx) != len(client.ID{}) {
		return nil
	}
	return &Account{
		Use: client.ID(fact.Tx), SinceMs: s.Metering.SinceMs, Gateway: s.Metering.Meter.GetGateway(), Policy: s.Holder.GetPolicy(),
		Resource: s.Holder.GetResource(), Root: authz.Root(s.Levels), Reservation: client.ID(s.Reservation), Amount: s.Amount,
	}
}

// Key is that of the account's first call.
func (a Account) Key() Key { return Key{Use: a.Use, SinceMs: a.SinceMs} }

// Accounts is the part of a Store that only a meter needs.
type Accounts interface {
	Account(use Key) (a Account, found bool, err error)
	// Begin records a call, and with it the account, unless that is on record.
	Begin(a Account, call Key, r Record) error
	PutAccount(a Account) error
	// Total counts the calls against an account, and sums their costs.
	Total(use Key) (calls int, cost uint64, err error)
	// Unsettled lists the accounts that have no verdict.
	Unsettled() ([]Account, error)
	// Prune drops the charged accounts whose age counts from before a time, with
	// their calls. Pruned is the latest SinceMs of any that was ever dropped.
	Prune(beforeMs int64) error
	Pruned() (throughMs int64, err error)

	NewJournal(tab client.ID) (JournalFile, error)
	OpenJournal(tab client.ID) (*os.File, error)
	// Shelve lets Sweep drop a use's journal, if it has one.
	Shelve(tab client.ID) error
}

// Account implements Store.
func (f *Folder) Account(use Key) (a Account, found bool, err error) {
	found, err = get(f.db, accountsBucket, use.account(), &a)
	return a, found, err
}

// Begin implements Store.
func (f *Folder) Begin(a Account, call Key, r Record) error {
	return f.commit(func(tx *bbolt.Tx) error {
		if tx.Bucket(accountsBucket).Get(call.account()) == nil {
			if err := putAccount(tx, a); err != nil {
				return err
			}
		}
		bucket, key := call.place()
		return put(tx, bucket, key, r)
	})
}

// PutAccount implements Store.
func (f *Folder) PutAccount(a Account) error {
	return f.commit(func(tx *bbolt.Tx) error { return putAccount(tx, a) })
}

func putAccount(tx *bbolt.Tx, a Account) error {
	key := a.Key().account()
	if err := put(tx, accountsBucket, key, a); err != nil {
		return err
	}
	if a.Verdict != "" {
		return tx.Bucket(unsettledBucket).Delete(key)
	}
	return tx.Bucket(unsettledBucket).Put(key, []byte{})
}

// Total implements Store.
func (f *Folder) Total(use Key) (calls int, cost uint64, err error) {
	err = f.db.View(func(tx *bbolt.Tx) error {
		prefix, c := use.account(), tx.Bucket(callsBucket).Cursor()
		for key, data := c.Seek(prefix); bytes.HasPrefix(key, prefix); key, data = c.Next() {
			var r Record
			if err := json.Unmarshal(data, &r); err != nil {
				return err
			}
			calls, cost = calls+1, cost+min(r.Cost, authz.MaxAmount-cost)
		}
		return nil
	})
	return calls, cost, err
}

// Unsettled implements Store.
func (f *Folder) Unsettled() (accounts []Account, err error) {
	err = f.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(unsettledBucket).ForEach(func(key, _ []byte) error {
			accounts = append(accounts, Account{})
			_, err := getIn(tx, accountsBucket, key, &accounts[len(accounts)-1])
			return err
		})
	})
	return accounts, err
}

// Pruned implements Store.
func (f *Folder) Pruned() (throughMs int64, err error) {
	_, err = get(f.db, metaBucket, prunedKey, &throughMs)
	return throughMs, err
}

// pruneAtOnce bounds a transaction, which calls have to wait for.
const pruneAtOnce = 256

// Prune implements Store.
func (f *Folder) Prune(beforeMs int64) error {
	for {
		old, err := f.prunable(beforeMs)
		if err != nil || len(old) == 0 {
			return err
		}
		if err := f.commit(func(tx *bbolt.Tx) error { return prune(tx, old) }); err != nil {
			return err
		}
	}
}

func (f *Folder) prunable(beforeMs int64) (oldestFirst []Key, err error) {
	end := binary.BigEndian.AppendUint64(nil, uint64(max(beforeMs, 0)))
	err = f.db.View(func(tx *bbolt.Tx) error {
		c := tx.Bucket(accountsBucket).Cursor()
		for key, data := c.First(); key != nil && bytes.Compare(key, end) < 0 && len(oldestFirst) < pruneAtOnce; key, data = c.Next() {
			var a Account
			if err := json.Unmarshal(data, &a); err != nil {
				return err
			}
			// Any other is still uncharged on chain, and without its record would be charged 0.
			if a.Verdict == authz.Charged.String() {
				oldestFirst = append(oldestFirst, a.Key())
			}
		}
		return nil
	})
	return oldestFirst, err
}

func prune(tx *bbolt.Tx, oldestFirst []Key) error {
	calls := tx.Bucket(callsBucket)
	for _, use := range oldestFirst {
		// A cursor skips keys if one is deleted under it.
		var keys [][]byte
		prefix, c := use.account(), calls.Cursor()
		for key, _ := c.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = c.Next() {
			keys = append(keys, slices.Clone(key))
		}
		for _, key := range keys {
			if err := calls.Delete(key); err != nil {
				return err
			}
		}
		if err := tx.Bucket(accountsBucket).Delete(prefix); err != nil {
			return err
		}
	}
	var throughMs int64
	if _, err := getIn(tx, metaBucket, prunedKey, &throughMs); err != nil {
		return err
	}
	return put(tx, metaBucket, prunedKey, max(throughMs, oldestFirst[len(oldestFirst)-1].SinceMs))
}
