package gateway

import (
	"path/filepath"
	"sync"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/meter"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openFolder(t testing.TB, dir string, m *meter.Meter) *Folder {
	t.Helper()
	f, err := OpenFolder(dir, Options{ID: "gw1", Policy: "ops", Chain: client.Config{ChainID: "c"}, Limits: DefaultLimits(), Meter: m})
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return f
}

func TestOnlyAMeterRaisesAFoldersFormat(t *testing.T) {
	t.Parallel()
	dir, use := t.TempDir(), client.ID{1}
	db, err := bbolt.Open(filepath.Join(dir, "uses.db"), 0o600, nil)
	must(t, err)
	// This is how the first release writes a folder.
	must(t, db.Update(func(tx *bbolt.Tx) error {
		for name, entry := range map[string][2]string{
			"meta": {"identity", `{"format":1,"id":"gw1","chain_id":"c","policy":"ops","instance":"ABC","owners":["00"]}`},
			"uses": {string(use[:]), `{"time_ms":5,"status":200}`},
		} {
			b, err := tx.CreateBucket([]byte(name))
			must(t, err)
			must(t, b.Put([]byte(entry[0]), []byte(entry[1])))
		}
		return nil
	}))
	must(t, db.Close())
	for i, m := range []*meter.Meter{nil, new(meter.Meter), nil} {
		f := openFolder(t, dir, m)
		r, found, err := f.Record(Key{Use: use})
		if self := f.Identity(); self.Format != min(i+1, 2) || self.Instance != "ABC" || !found || r.Status != 200 || err != nil {
			t.Errorf("start %d has %+v, and the record %+v (%v)", i, self, r, err)
		}
		must(t, f.Close())
	}
}

func TestCallsAddUpAndOnlyChargedAccountsArePruned(t *testing.T) {
	t.Parallel()
	const calls = 300
	f := openFolder(t, t.TempDir(), nil)
	verdicts := []string{authz.Charged.String(), "", authz.Unauthorized.String(), authz.Charged.String(), authz.Charged.String()}
	var accounts []Account
	var writers sync.WaitGroup
	for i, verdict := range verdicts {
		a := Account{Use: client.ID{byte(i)}, SinceMs: int64(10 + i)}
		settled := a
		settled.Closed, settled.Verdict = "done", verdict
		must(t, f.PutAccount(settled))
		accounts = append(accounts, a)
		for n := range uint64(calls) {
			writers.Go(func() {
				if err := f.Begin(a, Key{a.Use, a.SinceMs, n}, Record{Cost: 2}); err != nil {
					t.Error(err)
				}
			})
		}
	}
	writers.Wait()
	must(t, f.Put(accounts[4].Key(), Record{Cost: authz.MaxAmount}))
	must(t, f.Prune(14))
	for i, want := range []uint64{0, 2 * calls, 2 * calls, 0, authz.MaxAmount} {
		_, cost, err := f.Total(accounts[i].Key())
		must(t, err)
		stored, _, err := f.Account(accounts[i].Key())
		if cost != want || (stored.Closed != "") != (want > 0) || err != nil {
			t.Errorf("account %d is %+v with a cost of %d (%v), want %d", i, stored, cost, err, want)
		}
	}
	unsettled, err := f.Unsettled()
	must(t, err)
	if pruned, err := f.Pruned(); pruned != 13 || err != nil || len(unsettled) != 1 || unsettled[0].Use != accounts[1].Use {
		t.Errorf("it is pruned through %d (%v), and %+v are unsettled", pruned, err, unsettled)
	}
}

func TestOldRecordsAreDroppedOnlyBehindAMark(t *testing.T) {
	t.Parallel()
	f := openFolder(t, t.TempDir(), nil)
	const old = 2*pruneAtOnce + 1
	var writers sync.WaitGroup
	// The first has no height, as the first release wrote it, and the last is young.
	for i := range old + 2 {
		writers.Go(func() {
			if err := f.Put(Key{Use: client.ID{byte(i), byte(i >> 8)}}, Record{TimeMs: int64(i), Height: int64(i)}); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	must(t, f.Drop(old+1))
	g := &Gateway{store: f}
	for i := range old + 3 {
		_, found, p := (&single{Gateway: g, use: &use{id: client.ID{byte(i), byte(i >> 8)}, height: int64(i)}}).lookUp()
		if dropped := i > 0 && i <= old; found != (i == 0 || i == old+1) || (p != nil) != dropped {
			t.Fatalf("use %d: found %t, and %+v", i, found, p)
		}
	}
}
