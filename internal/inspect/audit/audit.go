// Package audit replays a chain from a node's RPC, trusting only genesis.
package audit

import (
	"context"
	"errors"
	"fmt"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Source serves a chain, and is not trusted.
type Source interface {
	Status(ctx context.Context) (rpc.Status, error)
	Block(ctx context.Context, height int64) (*cmttypes.Block, error)
	Commit(ctx context.Context, height int64) (*cmttypes.SignedHeader, error)
}

// A Violation is the first thing that is wrong with a chain.
type Violation struct {
	Height int64 `json:"height"`
	// Rule is one of fairmempool.Violation's, or "genesis", "verdicts",
	// "app_hash", "validators", "protocol", "time" or "header". With the last, the
	// validators did not sign what the node served, so the fault may be that node's alone.
	Rule   string `json:"rule"`
	Reason string `json:"reason"`
}

func (v *Violation) Error() string {
	return fmt.Sprintf("block %d: %s: %s", v.Height, v.Rule, v.Reason)
}

// A Report is the result of an audit.
type Report struct {
	// Blocks and Commands count what was replayed and found right.
	Blocks   int64 `json:"blocks"`
	Commands int64 `json:"commands"`
	// Violations is 0 or 1: no state after a wrong block means anything.
	Violations int        `json:"violations"`
	First      *Violation `json:"first_violation,omitzero"`
	// Last is the last block that was found right.
	Last Mark `json:"last_block,omitzero"`
	// Compared counts the other nodes whose heights bounded the audit.
	Compared int `json:"nodes_compared"`
	// Charges are by policy.
	Charges map[string]Charges `json:"charges,omitzero"`
}

// A Mark names a block, so that audits can be compared.
type Mark struct {
	Height int64     `json:"height"`
	Time   time.Time `json:"time"`
	// Hash is in hex.
	Hash string `json:"hash"`
}

// Run replays the chain up to the source's latest block, within the bounds. It
// calls progress after each block. An error means that the audit could not be
// finished.
func Run(ctx context.Context, genesis *config.Genesis, source Source, bounds Bounds, progress func(done, total int64)) (report Report, err error) {
	end, err := bounds.end(ctx, source)
	if err != nil {
		return report, err
	}
	report.Compared = bounds.Nodes
	var before Mark
	// A block's charges count once the next header has not contradicted them.
	var bills []*pb.Bill
	defer func() { report.add(bills) }()
	r, cleanup, err := newReplay(ctx, genesis)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, cleanup()) }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for f := range fetch(ctx, source, end) {
		if f.err != nil {
			return report, f.err
		}
		err := r.apply(ctx, f.block, f.commit)
		if v, ok := errors.AsType[*Violation](err); ok {
			report.Violations, report.First = 1, v
			if v.Height <= report.Blocks {
				report.Blocks, report.Commands, report.Last = v.Height-1, report.Commands-r.lastCommands, before
				bills = nil
			}
			return report, nil
		}
		if err != nil {
			return report, err
		}
		before, report.Last = report.Last, Mark{f.block.Height, f.block.Time, f.block.Hash().String()}
		report.add(bills)
		bills = r.lastBills
		report.Blocks++
		report.Commands += r.lastCommands
		progress(report.Blocks, end)
	}
	return report, ctx.Err()
}

type fetched struct {
	block  *cmttypes.Block
	commit *cmttypes.Commit
	err    error
}

// fetch reads ahead of the replay. Each block holds the commit for the last.
func fetch(ctx context.Context, source Source, latest int64) <-chan fetched {
	out := make(chan fetched, 4)
	go func() {
		defer close(out)
		var next *cmttypes.Block
		for height := int64(1); height <= latest; height++ {
			f := fetched{block: next}
			if height == 1 {
				f.block, f.err = source.Block(ctx, 1)
			}
			if f.err == nil && height < latest {
				if next, f.err = source.Block(ctx, height+1); f.err == nil {
					f.commit = next.LastCommit
				}
			} else if f.err == nil {
				var signed *cmttypes.SignedHeader
				if signed, f.err = source.Commit(ctx, height); f.err == nil {
					f.commit = signed.Commit
				}
			}
			select {
			case out <- f:
			case <-ctx.Done():
				return
			}
			if f.err != nil {
				return
			}
		}
	}()
	return out
}
