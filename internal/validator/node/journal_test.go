package node

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// writeLog notes the stamps of each write, and a sync as -1.
type writeLog struct {
	fairmempool.Journal
	writes chan []int64
	fault  error
}

func (w *writeLog) Append(arrivals ...fairmempool.Arrival) error {
	var stamps []int64
	for _, a := range arrivals {
		stamps = append(stamps, a.Stamp)
	}
	w.writes <- stamps
	return w.fault
}

func (w *writeLog) Sync() error { return w.Append(fairmempool.Arrival{Stamp: -1}) }

func (w *writeLog) Rewrite(live []fairmempool.Arrival) error { return w.Append(live...) }

func (w *writeLog) want(t *testing.T, when string, writes ...[]int64) {
	t.Helper()
	var got [][]int64
	for len(w.writes) > 0 {
		got = append(got, <-w.writes)
	}
	if !slices.EqualFunc(got, writes, slices.Equal) {
		t.Errorf("%s: written %v, want %v", when, got, writes)
	}
}

// admitting is a mempool that admits all, and is in sync.
type admitting struct {
	mempool.Mempool
	journal fairmempool.Journal
}

func (admitting) WaitSync() bool { return false }

func (a admitting) CheckTx(tx cmttypes.Tx, answer func(*abcitypes.ResponseCheckTx), _ mempool.TxInfo) error {
	if answer != nil {
		answer(new(abcitypes.ResponseCheckTx))
	}
	return a.journal.Append(fairmempool.Arrival{Stamp: int64(tx[0])})
}

func TestArrivalsAreWrittenBeforeAnyoneIsToldOfThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, faults := &writeLog{writes: make(chan []int64, 8)}, make(chan error, 8)
		j := groupJournal(disk, func(err error) { faults <- err })
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		arrive := func(stamps ...int64) {
			for _, stamp := range stamps {
				must(j.Append(fairmempool.Arrival{Stamp: stamp}))
			}
		}
		n := &Node{settings: config.DefaultSettings(""), logger: log.NewNopLogger(), journal: j}
		pool := admitting{journal: j}
		handler := n.rpcHandler(&rpccore.Environment{Mempool: pool, MempoolReactor: pool, Config: *n.settings.RPC})
		// Both broadcast the byte 2.
		const usual = `{"jsonrpc":"2.0","id":1,"method":"broadcast_tx_sync","params":{"tx":"Ag=="}}`
		const other = `{"jsonrpc":"2.0","id":1,"method":"broadcast_tx_async","params":{"tx":"Ag=="}}`
		admitted := func(call string) bool {
			answer := httptest.NewRecorder()
			handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(call)))
			return strings.Contains(answer.Body.String(), `"code":0`)
		}
		for _, call := range []string{usual, other} {
			arrive(1)
			disk.want(t, "at first")
			if !admitted(call) {
				t.Fatal("not admitted: ", call)
			}
			disk.want(t, call, []int64{1, 2})
		}

		arrive(1)
		_, err := appClient{abcicli.NewLocalClient(nil, abcitypes.NewBaseApplication()), n}.Query(t.Context(), &abcitypes.RequestQuery{Path: rpc.PathPending})
		must(err)
		disk.want(t, "at a query", []int64{1})

		arrive(3)
		must(j.Sync())
		disk.want(t, "at a report", []int64{3}, []int64{-1})

		arrive(4)
		must(j.Rewrite([]fairmempool.Arrival{{Stamp: 4}}))
		disk.want(t, "at a rewrite", []int64{4}, []int64{4})

		// The clock here is synctest's. A later arrival does not put the write off.
		arrive(5)
		time.Sleep(groupFor - time.Nanosecond)
		arrive(6)
		time.Sleep(time.Nanosecond)
		synctest.Wait()
		disk.want(t, "unasked", []int64{5, 6})

		disk.fault = errors.New("disk full")
		arrive(7)
		if admitted(usual) || admitted(other) || !errors.Is(<-faults, disk.fault) {
			t.Error("a client is told of an arrival that was not written")
		}
		if !errors.Is(j.Append(fairmempool.Arrival{Stamp: 8}), disk.fault) || !errors.Is(j.Sync(), disk.fault) {
			t.Error("the journal goes on after a failed write")
		}
		disk.want(t, "after a fault", []int64{7, 2})
	})
}
