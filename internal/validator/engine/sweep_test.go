package engine

import (
	"fmt"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/evidence"
	sm "github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"
)

// heightsIn counts a database's records by the height that a pass sees in them.
func heightsIn(t *testing.T, db dbm.DB, p pass) map[int64]int {
	t.Helper()
	records, err := db.Iterator(nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	counts := map[int64]int{}
	for ; records.Valid(); records.Next() {
		counts[p.height(records.Key(), records.Value())]++
	}
	if err := records.Close(); err != nil {
		t.Fatal(err)
	}
	return counts
}

func TestASweepCoversADatabaseOfSeveralSlices(t *testing.T) {
	db, err := dbm.NewGoLevelDB("blockstore", t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for height := 1; height <= 12; height++ {
		if err := db.Set(fmt.Appendf(nil, "EC:%d", height), make([]byte, sliceBytes/5)); err != nil {
			t.Fatal(err)
		}
	}
	p := pass{height: headerHeight, compact: true}
	if err := p.run(db, 11, nil); err != nil {
		t.Fatal(err)
	}
	if left := fmt.Sprint(heightsIn(t, db, p)); left != "map[11:1 12:1]" {
		t.Errorf("the sweep left %s", left)
	}
	if err := db.Close(); err != nil {
		t.Error(err)
	}
}

func TestASweepForgetsOldCommittedEvidence(t *testing.T) {
	db := dbm.NewMemDB()
	pool, err := evidence.NewPool(db, sm.NewStore(dbm.NewMemDB(), sm.StoreOptions{}), nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, height := range []int64{26, 27} {
		piece, err := cmttypes.NewMockDuplicateVoteEvidence(height, time.Unix(1, 0), "chain")
		if err != nil {
			t.Fatal(err)
		}
		pool.Update(sm.State{LastBlockHeight: height + 1}, cmttypes.EvidenceList{piece})
	}
	p := pass{height: evidenceHeight}
	if err := p.run(db, 27, nil); err != nil {
		t.Fatal(err)
	}
	if left := fmt.Sprint(heightsIn(t, db, p)); left != "map[27:1]" {
		t.Errorf("the sweep left %s", left)
	}
}
