package web

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

const (
	// The overview looks back over at most this many blocks, about a day of
	// heartbeats, and this many commands.
	scanBlocks, scanCommands = 20_000, 4096
	// Rivals race when they execute within this many blocks, as in explain.
	nearbyBlocks = 3

	shownRaces, shownRunners, shownCommands = 8, 4, 12
)

// An entry is an executed command.
type entry struct {
	Tx           client.ID
	Kind, Policy string
	Signer       []byte
	Height       int64
	Time         time.Time
	// Outcome is looked up only for the entries that are shown.
	Outcome authz.Outcome

	exclusive, shared []string
}

func (e entry) settles() bool { return e.Kind == "use" || e.Kind == "release" || e.Kind == "charge" }

// near leaves out a use after its reserve, which races nobody.
func (e entry) near(later entry) bool {
	return later.Height == e.Height || (later.Height-e.Height <= nearbyBlocks && e.settles() == later.settles())
}

// A contest is a run of rivals, by the first few to execute.
type contest struct {
	Runners []entry
	Size    int
	last    entry
	// order is the place of the last among all entries.
	order int
}

// First is the command that executed before its rivals.
func (c contest) First() entry { return c.Runners[0] }

// More counts the rivals that Runners leaves out.
func (c contest) More() int { return c.Size - len(c.Runners) }

func (c *contest) add(e entry, order int) {
	if c.Size++; len(c.Runners) < shownRunners {
		c.Runners = append(c.Runners, e)
	}
	c.last, c.order = e, order
}

// An overview lists the newest first.
type overview struct {
	Races    []contest
	Commands []entry
}

// recent remembers the last commands, so that each block is read once.
type recent struct {
	// entries are those up to height, newest first.
	entries []entry
	height  int64
}

func (r *recent) overview(ctx context.Context, chain *reader) (*overview, error) {
	if err := r.update(ctx, chain); err != nil {
		return nil, err
	}
	o := &overview{Races: contests(r.entries), Commands: slices.Clone(r.entries[:min(len(r.entries), shownCommands)])}
	shown := [][]entry{o.Commands}
	for _, c := range o.Races {
		shown = append(shown, c.Runners)
	}
	for _, entries := range shown {
		for i, e := range entries {
			verdict, err := chain.fact(ctx, authz.VerdictKey(e.Tx[:]))
			if err != nil {
				return nil, err
			}
			entries[i].Outcome = authz.Outcome(verdict.GetVerdict().GetOutcome())
		}
	}
	return o, nil
}

func (r *recent) update(ctx context.Context, chain *reader) error {
	// A slow disk shortens the list. Failing would only start the scan again.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTime/2)
	defer cancel()
	var fresh []entry
	height := chain.height
	for ; height > max(r.height, chain.height-scanBlocks) && len(fresh) < scanCommands; height-- {
		entries, err := executedIn(ctx, chain, height, scanCommands-len(fresh))
		if errors.Is(err, rpc.ErrPruned) || errors.Is(err, errTooLarge) || errors.Is(err, context.DeadlineExceeded) {
			break
		}
		if err != nil {
			return err
		}
		fresh = append(fresh, entries...)
	}
	if height <= r.height {
		fresh = append(fresh, r.entries[:min(len(r.entries), scanCommands-len(fresh))]...)
	}
	r.entries, r.height = fresh, max(r.height, chain.height)
	return nil
}

// executedIn returns a block's last commands, newest first.
func executedIn(ctx context.Context, chain *reader, height int64, limit int) ([]entry, error) {
	meta, err := chain.meta(ctx, height)
	if err != nil || meta.NumTxs < 2 {
		return nil, err
	}
	block, err := chain.load(meta)
	if err != nil {
		return nil, err
	}
	var entries []entry
	for _, tx := range slices.Backward(block.Txs[max(1, len(block.Txs)-limit):]) {
		e, err := entryOf(block, tx)
		if err != nil {
			return nil, fmt.Errorf("block %d: %w", height, err)
		}
		entries = append(entries, e)
	}
	return entries, nil
}

func entryOf(block *cmttypes.Block, tx []byte) (entry, error) {
	c, err := authz.Parse(tx)
	if err != nil {
		return entry{}, err
	}
	e := entry{
		Tx: client.ID(c.ID), Kind: c.Kind(), Policy: cmp.Or(c.Holder().GetPolicy(), c.Body.GetPublish().GetPolicy()),
		Signer: c.Signer(), Height: block.Height, Time: block.Time,
	}
	e.exclusive, e.shared = c.ConflictKeys()
	return e, nil
}

// contests groups entries, which are newest first, by the key they contend for.
func contests(entries []entry) []contest {
	var all []*contest
	// A key's open contest ends with its last exclusive holder so far, or with
	// the sharers near that. sharers are those that came since, and met no rival.
	open, sharers := map[string]*contest{}, map[string][]entry{}
	owners := map[string]entry{}
	for i, e := range slices.Backward(entries) {
		order := len(entries) - i
		for _, key := range e.shared {
			if c := open[key]; c != nil && owners[key].near(e) {
				c.add(e, order)
			} else {
				sharers[key] = append(sharers[key], e)
			}
		}
		for _, key := range e.exclusive {
			c := open[key]
			if c == nil || !c.last.near(e) {
				c = new(contest)
				all, open[key] = append(all, c), c
			}
			for _, sharer := range sharers[key] {
				if sharer.near(e) {
					c.add(sharer, order)
				}
			}
			delete(sharers, key)
			c.add(e, order)
			owners[key] = e
		}
	}
	all = slices.DeleteFunc(all, func(c *contest) bool { return c.Size < 2 })
	slices.SortStableFunc(all, func(a, b *contest) int { return cmp.Compare(b.order, a.order) })
	var shown []contest
	for _, c := range all[:min(len(all), shownRaces)] {
		shown = append(shown, *c)
	}
	return shown
}
