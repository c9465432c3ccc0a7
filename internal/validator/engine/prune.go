// CometBFT's pruning spares the headers, commits and validator sets that evidence
// may need, and never comes back for them. It leaves its index alone, and lets its
// WAL grow to 1 GB. This file removes the rest, and relies on the keys that
// CometBFT gives those records. A node can do without them: see evidence.go.

package engine

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"sync"

	dbm "github.com/cometbft/cometbft-db"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmtstate "github.com/cometbft/cometbft/proto/tendermint/state"
)

const (
	// pruneEvery is how many blocks pass between two looks at what could go.
	pruneEvery = 100
	// pruneAtOnce bounds the blocks that one commit drops, as the node's next vote waits for that.
	pruneAtOnce = 200
	// sliceBytes bounds one batch of deletions, and one compaction.
	sliceBytes = 16 << 20
	// sweptKey, in the state database, holds the height below which all is gone.
	sweptKey = "fairbindSweptKey"
)

// A pass removes one kind of record from one of CometBFT's databases.
type pass struct {
	db string
	// height returns that of a record, or 0 for one that stays.
	height func(key, value []byte) int64
	// compact is set on a database's last pass.
	compact bool
}

// The index's pointers go before its results, so that a search finds none that dangles.
// Headers go before the marks on committed evidence, which would else pass for new.
var passes = []pass{
	{"tx_index", pointerHeight, false},
	{"tx_index", resultHeight, true},
	{"blockstore", headerHeight, true},
	{"evidence", evidenceHeight, true},
	{"state", stateHeight, true},
}

// heightAfter reads a key that is one of the prefixes and a number.
func heightAfter(key []byte, prefixes ...string) int64 {
	for _, prefix := range prefixes {
		if digits, ok := bytes.CutPrefix(key, []byte(prefix)); ok {
			height, _ := strconv.ParseInt(string(digits), 10, 64) // 0 keeps the record
			return height
		}
	}
	return 0
}

func headerHeight(key, _ []byte) int64 { return heightAfter(key, "H:", "C:", "EC:", "SC:") }

// stateHeight keeps each whole validator set, since later heights point to it.
// There is one for each change, and for every 100,000 blocks.
func stateHeight(key, value []byte) int64 {
	height := heightAfter(key, "validatorsKey:")
	if height == 0 {
		return heightAfter(key, "abciResponsesKey:")
	}
	var info cmtstate.ValidatorsInfo
	if info.Unmarshal(value) != nil || info.ValidatorSet != nil {
		return 0
	}
	return height
}

// evidenceHeight reads the mark on committed evidence: 0x00, HEIGHT in hex, /HASH.
func evidenceHeight(key, _ []byte) int64 {
	digits, _, _ := bytes.Cut(key[1:], []byte("/"))
	if height, err := strconv.ParseInt(string(digits), 16, 64); err == nil && key[0] == 0 {
		return height
	}
	return 0
}

// pointerHeight reads the block index, whose values are heights, and the keys
// ATTRIBUTE/VALUE/HEIGHT/INDEX, whose values are hashes of transactions.
func pointerHeight(key, value []byte) int64 {
	if bytes.HasPrefix(key, []byte("block_events")) {
		height, _ := binary.Varint(value)
		return height
	}
	if parts := bytes.Split(key, []byte("/")); len(value) == sha256.Size && len(parts) >= 4 {
		return heightAfter(parts[len(parts)-2], "")
	}
	return 0
}

func resultHeight(key, value []byte) int64 {
	var result abcitypes.TxResult
	if len(key) != sha256.Size || len(value) == sha256.Size || result.Unmarshal(value) != nil {
		return 0
	}
	return result.Height
}

// pruning follows CometBFT's own.
type pruning struct {
	App
	engine *Engine
}

// Commit comes between the end of a height in the WAL and CometBFT's pruning for it.
func (p pruning) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	res, err := p.App.Commit(ctx, req)
	if err != nil {
		return nil, err
	}
	// There is no node yet while blocks are replayed.
	e := p.engine
	if e.node == nil {
		res.RetainHeight = 0
		return res, nil
	}
	blocks := e.node.BlockStore()
	if res.RetainHeight = min(res.RetainHeight, blocks.Base()+pruneAtOnce); blocks.Height()%pruneEvery != 0 {
		return res, nil
	}
	select {
	case e.bases <- blocks.Base():
	default:
	}
	return res, trimWAL(e.Settings.Consensus.WalFile())
}

// startSweeper sweeps in the background, until the node stops.
func (e *Engine) startSweeper() {
	e.bases = make(chan int64, 1)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-e.Stopping:
				return
			case base := <-e.bases:
				// Executing a block takes the validators of the one before.
				if err := e.sweepBelow(base - 1); err != nil && !errors.Is(err, ErrStopped) {
					e.Fail(fmt.Errorf("pruning: %w", err))
				}
			}
		}
	})
	e.OnStop(func() error {
		running.Wait()
		return nil
	})
}

// sweepBelow reads every record, so it waits until there are as many blocks to
// drop as to keep. That makes its cost for each block constant.
func (e *Engine) sweepBelow(height int64) error {
	mark, err := e.dbs["state"].Get([]byte(sweptKey))
	if swept, _ := binary.Varint(mark); err != nil || height-swept < e.node.BlockStore().Size() {
		return err
	}
	for _, p := range passes {
		if db := e.dbs[p.db]; db != nil {
			if err := p.run(db, height, e.Stopping); err != nil {
				return fmt.Errorf("the %s database: %w", p.db, err)
			}
		}
	}
	e.Logger.With("module", "prune").Info("removed what pruning left", "below", height)
	return e.dbs["state"].Set([]byte(sweptKey), binary.AppendVarint(nil, height))
}

func (p pass) run(db dbm.DB, below int64, stopping <-chan struct{}) error {
	for from := []byte(nil); ; {
		select {
		case <-stopping:
			return ErrStopped
		default:
		}
		next, err := p.slice(db, from, below)
		if err == nil && p.compact {
			err = db.Compact(from, next)
		}
		if from = next; err != nil || next == nil {
			return err
		}
	}
}

// slice works from one key on, and returns the next, or nil at the end.
func (p pass) slice(db dbm.DB, from []byte, below int64) (next []byte, err error) {
	records, err := db.Iterator(from, nil)
	if err != nil {
		return nil, err
	}
	batch := db.NewBatch()
	defer func() { err = errors.Join(err, batch.Close(), records.Close()) }()
	for read := 0; records.Valid(); records.Next() {
		key, value := records.Key(), records.Value()
		if read >= sliceBytes {
			next = key
			break
		}
		read += len(key) + len(value)
		if height := p.height(key, value); height > 0 && height < below {
			if err := batch.Delete(key); err != nil {
				return nil, err
			}
		}
	}
	if err := records.Error(); err != nil {
		return nil, err
	}
	return next, batch.Write()
}
