// CometBFT's indexer would store each envelope, and so every command, once more,
// and never indexes the blocks that a crash made it miss. This file relies on
// its routes reading whichever indexers their environment names.

package engine

import (
	"errors"
	"fmt"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	sm "github.com/cometbft/cometbft/state"
	blockindex "github.com/cometbft/cometbft/state/indexer/block"
	"github.com/cometbft/cometbft/state/txindex"
	cmttypes "github.com/cometbft/cometbft/types"
)

// indexedRun is how many indexed blocks in a row end the search for gaps. One
// is too few: a stock CometBFT indexes the block that it replays, above any gap.
const indexedRun = 8

// kvIndexer is the value of tx_index.indexer for which the node does the indexing.
const kvIndexer = "kv"

// indexing corrects what /status says of an engine that was told not to index.
type indexing struct{ *cmtnode.Node }

func (i indexing) NodeInfo() p2p.NodeInfo {
	info, ok := i.Node.NodeInfo().(p2p.DefaultNodeInfo)
	if !ok {
		return i.Node.NodeInfo()
	}
	info.Other.TxIndex = "on"
	return info
}

// startIndex fills CometBFT's index behind /tx and tx_search in its place.
func (e *Engine) startIndex() (err error) {
	env := e.env
	if e.Settings.TxIndex.Indexer != kvIndexer {
		return nil
	}
	env.TxIndexer, env.BlockIndexer, _, err = blockindex.IndexerFromConfigWithDisabledIndexers(&e.Settings.Config, e.openIndex, e.Genesis.ChainID)
	if err != nil {
		return err
	}
	env.TxIndexer.SetLogger(e.Logger.With("module", "txindex"))
	env.BlockIndexer.SetLogger(e.Logger.With("module", "txindex"))
	env.P2PTransport = indexing{e.node}
	if err := repairIndex(env); err != nil {
		return err
	}
	return e.onBlock(func(event cmttypes.EventDataNewBlock) {
		if err := indexBlock(env, event.Block, &event.ResultFinalizeBlock); err != nil {
			e.Fail(err)
		}
	})
}

// openIndex spares a block the index's two syncs. A loss of power takes only the
// latest writes, and repairIndex makes those again from the blocks' results.
func (e *Engine) openIndex(ctx *cmtconfig.DBContext) (dbm.DB, error) {
	db, err := e.openDB(ctx)
	if err != nil || e.Settings.Storage.DiscardABCIResponses {
		return db, err
	}
	return unsyncedDB{db}, nil
}

type unsyncedDB struct{ dbm.DB }

func (u unsyncedDB) NewBatch() dbm.Batch { return unsyncedBatch{u.DB.NewBatch()} }

type unsyncedBatch struct{ dbm.Batch }

func (u unsyncedBatch) WriteSync() error { return u.Write() }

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
	// A node that discards its results still has the latest.
	if errors.Is(err, sm.ErrFinalizeBlockResponsesNotPersisted) {
		if res, err = env.StateStore.LoadLastFinalizeBlockResponse(height); err != nil {
			return false, nil //nolint:nilerr // it has another block's
		}
	}
	if errors.As(err, new(sm.ErrNoABCIResponsesForHeight)) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("reading the results of block %d: %w", height, err)
	}
	return true, indexBlock(env, block, res)
}
