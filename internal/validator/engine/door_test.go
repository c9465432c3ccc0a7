package engine

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// admitting is a mempool that admits all and is in sync.
type admitting struct {
	mempool.Mempool
	unwritten int
	fault     error
}

func (*admitting) WaitSync() bool { return false }

func (a *admitting) CheckTx(_ cmttypes.Tx, answer func(*abcitypes.ResponseCheckTx), _ mempool.TxInfo) error {
	if answer != nil {
		answer(new(abcitypes.ResponseCheckTx))
	}
	a.unwritten++
	return nil
}

// openDoor admits all, and tells of each place that is taken and given up.
type openDoor struct {
	App
	placed, abandoned chan<- string
}

type placed struct {
	tx        string
	abandoned chan<- string
}

func (d openDoor) Arrive(tx []byte, _ time.Time, _ abci.Source) abci.Arrival {
	if d.placed != nil {
		d.placed <- string(tx)
	}
	return placed{string(tx), d.abandoned}
}

func (placed) Check() *abcitypes.ResponseCheckTx { return new(abcitypes.ResponseCheckTx) }

func (p placed) Abandon() {
	if p.abandoned != nil {
		p.abandoned <- p.tx
	}
}

type journalOf struct{ pool *admitting }

func (j journalOf) Flush() error {
	j.pool.unwritten = 0
	return j.pool.fault
}

func TestTheJournalIsFlushedBeforeAClientIsAnswered(t *testing.T) {
	pool, settings := new(admitting), config.DefaultSettings("")
	e := &Engine{
		Host: &Host{Settings: settings, Logger: log.NewNopLogger()}, opts: Options{App: openDoor{}, Journal: journalOf{pool}},
		env: &rpccore.Environment{Mempool: pool, MempoolReactor: pool, Config: *settings.RPC},
	}
	handler := e.rpcHandler()
	for _, pool.fault = range []error{nil, errors.New("disk full")} {
		for _, method := range []string{"broadcast_tx_sync", "broadcast_tx_async"} {
			answer, call := httptest.NewRecorder(), `{"jsonrpc":"2.0","id":1,"method":"`+method+`","params":{"tx":"Ag=="}}`
			handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(call)))
			if admitted := strings.Contains(answer.Body.String(), `"code":0`); admitted != (pool.fault == nil) || pool.unwritten > 0 {
				t.Errorf("%s, with the fault %v: %s, and %d arrivals are not written", method, pool.fault, answer.Body, pool.unwritten)
			}
		}
		pool.unwritten++
		_, err := appClient{abcicli.NewLocalClient(nil, abcitypes.NewBaseApplication()), e}.Query(t.Context(), &abcitypes.RequestQuery{Path: rpc.PathPending})
		if (err == nil) != (pool.fault == nil) || pool.unwritten > 0 {
			t.Errorf("a query, with the fault %v: %v, and %d arrivals are not written", pool.fault, err, pool.unwritten)
		}
	}
}
