package node

import (
	"errors"
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/state/txindex"
	cmttypes "github.com/cometbft/cometbft/types"
)

// indexedRun is how many indexed blocks in a row end the search for gaps. One
// is too few: replay at the start indexes the latest block, above any gap.
const indexedRun = 8

// repairIndex indexes the latest blocks if /tx and tx_search lack them.
// CometBFT indexes in the background, stops doing so before it stops
// committing, and never goes back.
func (n *Node) repairIndex(env *rpccore.Environment) error {
	if n.settings.TxIndex.Indexer != "kv" || n.settings.Storage.DiscardABCIResponses {
		return nil
	}
	run := 0
	for height := env.BlockStore.Height(); height >= max(env.BlockStore.Base(), 1) && run < indexedRun; height-- {
		repaired, err := indexBlock(env, height)
		if err != nil {
			return fmt.Errorf("indexing block %d: %w", height, err)
		}
		if run++; repaired {
			run = 0
		}
	}
	return nil
}

func indexBlock(env *rpccore.Environment, height int64) (repaired bool, err error) {
	block := env.BlockStore.LoadBlock(height)
	if block == nil {
		return false, nil
	}
	indexed, err := env.BlockIndexer.Has(height)
	if err == nil && indexed && len(block.Txs) > 0 {
		// A block's transactions are written together, after the block.
		var last *abcitypes.TxResult
		last, err = env.TxIndexer.Get(block.Txs[len(block.Txs)-1].Hash())
		indexed = last != nil
	}
	if err != nil || indexed {
		return false, err
	}
	res, err := env.StateStore.LoadFinalizeBlockResponse(height)
	if errors.As(err, new(sm.ErrNoABCIResponsesForHeight)) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	batch := txindex.NewBatch(int64(len(res.TxResults)))
	for i, result := range res.TxResults {
		batch.Ops[i] = &abcitypes.TxResult{Height: height, Index: uint32(i), Tx: block.Txs[i], Result: *result}
	}
	events := cmttypes.EventDataNewBlockEvents{Height: height, Events: res.Events, NumTxs: int64(len(block.Txs))}
	return true, errors.Join(env.BlockIndexer.Index(events), env.TxIndexer.AddBatch(batch))
}
