package node

import (
	"context"
	"errors"
	"fmt"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/state/txindex"
	cmttypes "github.com/cometbft/cometbft/types"
)

const (
	// indexedRun is how many indexed blocks in a row end the search for gaps. One
	// is too few: replay at the start indexes the latest block, above any gap.
	indexedRun = 8
	// stockIndexer is the name under which CometBFT's indexer takes its events.
	stockIndexer = "IndexerService"
)

// startIndex fills the index behind /tx and tx_search in place of CometBFT,
// which would store each envelope, and so every command, once more.
func (n *Node) startIndex(env *rpccore.Environment) error {
	if n.settings.TxIndex.Indexer != "kv" {
		return nil
	}
	if err := env.EventBus.UnsubscribeAll(context.Background(), stockIndexer); err != nil {
		return fmt.Errorf("taking over from CometBFT's indexer: %w", err)
	}
	if !n.settings.Storage.DiscardABCIResponses {
		if err := repairIndex(env); err != nil {
			return err
		}
	}
	return n.onBlock(func(e cmttypes.EventDataNewBlock) {
		if err := indexBlock(env, e.Block, &e.ResultFinalizeBlock); err != nil {
			n.fail(err)
		}
	})
}

// indexBlock leaves out the envelope, which alone has no verdict and no event.
func indexBlock(env *rpccore.Environment, block *cmttypes.Block, res *abcitypes.ResponseFinalizeBlock) error {
	var batch txindex.Batch
	for i, result := range res.TxResults {
		if len(result.Events) > 0 {
			batch.Ops = append(batch.Ops, &abcitypes.TxResult{Height: block.Height, Index: uint32(i), Tx: block.Txs[i], Result: *result})
		}
	}
	var err error
	if len(batch.Ops) > 0 {
		err = env.TxIndexer.AddBatch(&batch)
	}
	if err == nil {
		err = env.BlockIndexer.Index(cmttypes.EventDataNewBlockEvents{Height: block.Height, Events: res.Events, NumTxs: int64(len(block.Txs))})
	}
	if err != nil {
		return fmt.Errorf("indexing block %d: %w", block.Height, err)
	}
	return nil
}

// repairIndex indexes the latest blocks if the index lacks them. It is filled
// in the background, and so falls short of the last blocks before a stop.
func repairIndex(env *rpccore.Environment) error {
	run := 0
	for height := env.BlockStore.Height(); height >= max(env.BlockStore.Base(), 1) && run < indexedRun; height-- {
		repaired, err := repairBlock(env, height)
		if err != nil {
			return err
		}
		if run++; repaired {
			run = 0
		}
	}
	return nil
}

func repairBlock(env *rpccore.Environment, height int64) (repaired bool, err error) {
	block := env.BlockStore.LoadBlock(height)
	if block == nil {
		return false, nil
	}
	indexed, err := env.BlockIndexer.Has(height)
	if err == nil && indexed && len(block.Txs) > 1 {
		// A stock CometBFT writes a block's transactions after the block.
		var last *abcitypes.TxResult
		last, err = env.TxIndexer.Get(block.Txs[len(block.Txs)-1].Hash())
		indexed = last != nil
	}
	if err != nil {
		return false, fmt.Errorf("reading the index of block %d: %w", height, err)
	}
	if indexed {
		return false, nil
	}
	res, err := env.StateStore.LoadFinalizeBlockResponse(height)
	if errors.As(err, new(sm.ErrNoABCIResponsesForHeight)) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("reading the results of block %d: %w", height, err)
	}
	return true, indexBlock(env, block, res)
}
