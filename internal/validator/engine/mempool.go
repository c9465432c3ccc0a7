// CometBFT's routes answer a client as soon as CheckTx has. This file relies on
// them reading the answer only after the mempool's CheckTx has returned.

package engine

import (
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	cmttypes "github.com/cometbft/cometbft/types"
)

// journalledMempool is the mempool as RPC sees it: by the time that it answers,
// the journal's file has every command that the pool had admitted.
type journalledMempool struct {
	mempool.Mempool
	journal Journal
}

func (m journalledMempool) CheckTx(tx cmttypes.Tx, answer func(*abcitypes.ResponseCheckTx), info mempool.TxInfo) error {
	refusal := m.Mempool.CheckTx(tx, answer, info)
	if m.journal.Flush() != nil {
		return ErrStopped
	}
	return refusal
}
