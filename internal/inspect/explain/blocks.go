package explain

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// maxBlocks bounds the blocks that one explanation reads.
const maxBlocks = 512

// A Source serves blocks that are known to be the chain's, each with the
// validators that signed it.
type Source interface {
	Block(ctx context.Context, height int64) (*cmttypes.Block, []*cmttypes.Validator, error)
}

type block struct {
	version    fairmempool.Version
	validators []*cmttypes.Validator
	envelope   pb.Envelope
	executed   [][]byte
}

type waiting struct {
	*authz.Command
	item *fairmempool.Command
	// published is 0 for a direct command.
	published int64
}

// A round is the waiting list before one block and then its direct commands, and
// what its reports said.
type round struct {
	height int64
	line   []waiting
	// reports has an entry for each validator, without power if the block does
	// not carry its report.
	validators []*cmttypes.Validator
	reports    []fairmempool.Report
	abstained  []bool
	ordering   fairmempool.Ordering
	executed   int
}

type reader struct {
	source Source
	blocks map[int64]*block
	rounds map[int64]*round
}

func (r *reader) block(ctx context.Context, height int64) (*block, error) {
	if b := r.blocks[height]; b != nil {
		return b, nil
	}
	if height < 1 || len(r.blocks) == maxBlocks {
		return nil, fmt.Errorf("the waiting list cannot be rebuilt from %d blocks", len(r.blocks))
	}
	raw, validators, err := r.source.Block(ctx, height)
	if err != nil {
		return nil, fmt.Errorf("block %d: %w", height, err)
	}
	b := &block{version: fairmempool.Version(raw.Version.App), validators: validators}
	if len(raw.Txs) > 0 {
		if wire.Decode(raw.Txs[0], &b.envelope) != nil {
			return nil, fmt.Errorf("block %d has no envelope, so it was not fairly ordered", height)
		}
		b.executed = raw.Txs[1:].ToSliceOfBytes()
	}
	r.blocks[height] = b
	return b, nil
}

// round returns nil for a block without reports.
func (r *reader) round(ctx context.Context, height int64) (*round, error) {
	if known := r.rounds[height]; known != nil {
		return known, nil
	}
	b, err := r.block(ctx, height)
	if err != nil || len(b.envelope.Reports) == 0 {
		return nil, err
	}
	before, err := r.block(ctx, height-1)
	if err != nil {
		return nil, err
	}
	out := &round{height: height, validators: before.validators, reports: make([]fairmempool.Report, len(before.validators)), executed: len(b.executed)}
	out.abstained = make([]bool, len(out.reports))
	var ids []string
	for _, tx := range b.executed {
		ids = append(ids, string(cmttypes.Tx(tx).Hash()))
	}
	// Correct validators outweigh the rest, so theirs is the commonest length.
	lengths, length := map[int]int64{}, 0
	var total int64
	for i, v := range before.validators {
		total += v.VotingPower
		at := slices.IndexFunc(b.envelope.Reports, func(s *pb.SignedReport) bool { return bytes.Equal(s.Validator, v.Address) })
		if at < 0 {
			continue
		}
		signed, version := b.envelope.Reports[at], before.version
		if signed.Late {
			version = b.version
		}
		encoded, err := fairmempool.Expand(signed, ids, config.MaxPlaces)
		if err != nil {
			return nil, fmt.Errorf("block %d: %w", height, err)
		}
		out.reports[i], err = version.DecodeReport(encoded, len(encoded))
		out.abstained[i] = err != nil
		out.reports[i].Power = v.VotingPower
		n := len(out.reports[i].Arrivals)
		if lengths[n] += v.VotingPower; lengths[n] > lengths[length] {
			length = n
		}
	}
	if out.line, err = r.lineBefore(ctx, height, length); err != nil {
		return nil, err
	}
	if err := out.order(total, b.executed); err != nil {
		return nil, fmt.Errorf("block %d: %w", height, err)
	}
	r.rounds[height] = out
	return out, nil
}

// order adds the direct commands to the waiting list, and applies the rule.
func (r *round) order(total int64, executed [][]byte) error {
	var items []*fairmempool.Command
	waits := map[string]bool{}
	for _, w := range r.line {
		items, waits[string(w.Tx)] = append(items, w.item), true
	}
	length := len(items)
	for _, tx := range executed {
		if waits[string(tx)] {
			continue
		}
		c, err := authz.Parse(tx)
		if err != nil {
			return err
		}
		r.line = append(r.line, waiting{c, itemOf(c), 0})
		items = append(items, r.line[len(items)].item)
	}
	for i, report := range r.reports {
		// In a valid block, a report that lacks a direct command is over the chain's limits.
		on, named := report.On(items[length:])
		if r.reports[i] = on; r.abstained[i] || !named || report.Abstains(items[:length]) {
			r.reports[i] = fairmempool.Report{Power: report.Power}
		}
	}
	r.ordering = fairmempool.Order(total, items, r.reports)
	return nil
}

// lineBefore walks back until it has found all the commands that wait.
func (r *reader) lineBefore(ctx context.Context, height int64, length int) ([]waiting, error) {
	var line []waiting
	executed := map[string]bool{}
	for h := height - 1; len(line) < length; h-- {
		b, err := r.block(ctx, h)
		if err != nil {
			return nil, err
		}
		for _, tx := range slices.Backward(b.envelope.Published) {
			if executed[string(tx)] {
				continue
			}
			c, err := authz.Parse(tx)
			if err != nil {
				return nil, fmt.Errorf("block %d: %w", h, err)
			}
			line = append(line, waiting{c, itemOf(c), h})
		}
		for _, tx := range b.executed {
			executed[string(tx)] = true
		}
	}
	if len(line) != length {
		return nil, errors.New("the reports do not fit the waiting list")
	}
	slices.Reverse(line)
	return line, nil
}

func itemOf(c *authz.Command) *fairmempool.Command {
	item := &fairmempool.Command{ID: string(c.ID)}
	item.Exclusive, item.Shared = c.ConflictKeys()
	return item
}

func rivals(a, b *fairmempool.Command) bool {
	excludes := func(a, b *fairmempool.Command) bool {
		return slices.ContainsFunc(a.Exclusive, func(key string) bool {
			return slices.Contains(b.Exclusive, key) || slices.Contains(b.Shared, key)
		})
	}
	return a.ID != b.ID && (excludes(a, b) || excludes(b, a))
}

func (r *round) find(id []byte) int {
	return slices.IndexFunc(r.line, func(w waiting) bool { return bytes.Equal(w.ID, id) })
}

func (r *round) counts(report fairmempool.Report) bool {
	return report.Power > 0 && len(report.Arrivals) == len(r.line)
}

// held returns the power that holds a command, and the power that counts.
func (r *round) held(index int) (held, counted int64) {
	for _, report := range r.reports {
		if r.counts(report) {
			counted += report.Power
			if report.Held[index] {
				held += report.Power
			}
		}
	}
	return held, counted
}
