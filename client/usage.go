package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A node's answer may have this many bytes, or the second if it lists agents.
	maxUsageBytes, maxAgentUsageBytes = 16 << 10, 2 << 20
	// maxUsagePages bounds the answers that one call of Usage joins.
	maxUsagePages = 1024
)

// A Level is how one budget of a grant stands, in its current period.
type Level struct {
	Resource string `json:"resource"`
	// Per is as in a Grant, and Resets is when the next period starts, in RFC 3339.
	Per    string `json:"per,omitzero"`
	Resets string `json:"resets,omitzero"`
	Held   uint64 `json:"held"`
	Used   uint64 `json:"used"`
	// Overage is the part of Used that was charged above what had been reserved.
	// Uncharged is the part that awaits its charge, and so may yet come back.
	Overage   uint64 `json:"overage"`
	Uncharged uint64 `json:"uncharged"`
	// Ceiling is the grant's. A hidden capacity may be higher.
	Ceiling uint64 `json:"ceiling"`
}

type usage struct {
	*pb.Usage
	height int64
}

func (u usage) taken() uint64 {
	total := u.Lifetime.GetHeld() + u.Lifetime.GetUsed()
	for _, t := range u.Periods {
		total += t.Held + t.Used
	}
	return total
}

// Usage returns a resource's totals, period by period, and the height that they are
// from. They rest on the nodes' agreement. Whatever the query's FromMs, they include
// the period of the chain's latest block.
func (c *Client) Usage(ctx context.Context, q pb.UsageQuery) (*pb.Usage, int64, error) {
	all, err := c.usagePage(ctx, &q)
	if err == nil && all.TimeMs < q.FromMs {
		q.FromMs = all.TimeMs
		all, err = c.usagePage(ctx, &q)
	}
	for pages := 1; err == nil && all.More && len(all.Periods) > 0; pages++ {
		if pages == maxUsagePages {
			return nil, 0, fmt.Errorf("the periods fill more than the limit of %d answers: ask for fewer", maxUsagePages)
		}
		var next usage
		q.FromMs = all.Periods[len(all.Periods)-1].Period.GetEndMs()
		if next, err = c.usagePage(ctx, &q); err == nil {
			all.Periods, all.More = append(all.Periods, next.Periods...), next.More
		}
	}
	if err != nil {
		return nil, 0, err
	}
	return all.Usage, all.height, nil
}

func (c *Client) usagePage(ctx context.Context, q *pb.UsageQuery) (usage, error) {
	limit, data := maxUsageBytes, wire.Encode(q)
	if q.Agents {
		limit = maxAgentUsageBytes
	}
	all, err := ask(ctx, c, false, func(ctx context.Context, n node) (usage, error) {
		answer, err := n.Query(ctx, rpc.Query{Path: rpc.PathUsage, Data: data})
		if err != nil {
			return usage{}, err
		}
		u := usage{new(pb.Usage), answer.Height}
		if len(answer.Value) > limit || u.Unmarshal(answer.Value) != nil {
			return usage{}, errors.New("the node's answer is not a usage")
		}
		return u, nil
	})
	if err != nil {
		return usage{}, err
	}
	// The time picks the period, so no node alone may move it forward.
	slices.SortStableFunc(all, func(a, b usage) int { return cmp.Compare(b.TimeMs, a.TimeMs) })
	vouched := all[min(c.enough, len(all))-1].TimeMs
	for _, u := range all {
		u.TimeMs = vouched
	}
	slices.SortStableFunc(all, func(a, b usage) int { return cmp.Compare(b.height, a.height) })
	return credible(all, c.enough), nil
}

// Recent is Usage for the current period, and any that has only just ended.
func (c *Client) Recent(ctx context.Context, policy string, resource ID) (*pb.Usage, int64, error) {
	return c.Usage(ctx, pb.UsageQuery{Policy: policy, Resource: resource[:], FromMs: time.Now().Add(-time.Hour).UnixMilli()})
}

// Levels returns how a grant's resource stands, then each budget that it lies within,
// and the least height that those totals are from.
func (c *Client) Levels(ctx context.Context, g *Grant) (levels []Level, height int64, err error) {
	if err := c.check(g); err != nil {
		return nil, 0, err
	}
	offset, _ := calendar.ParseOffset(g.UTCOffset) // check has read these texts
	for i, l := range g.Levels() {
		u, at, err := c.Recent(ctx, g.Policy, l.ResourceID())
		if g.plain() && rpc.Says(err, "unknown query path") {
			// A node from before periods knows only a resource's account.
			var account *pb.Account
			account, at, err = c.Account(ctx, g.Policy, l.ResourceID())
			u = &pb.Usage{Lifetime: &pb.Tally{Held: account.GetHeld(), Used: account.GetUsed()}}
		}
		if err != nil {
			return nil, 0, err
		}
		per, _ := calendar.ParsePer(l.Per)
		t := calendar.TallyAt(u, per, offset, calendar.Now(u))
		if levels = append(levels, Level{l.Resource, l.Per, calendar.Resets(t.Period), t.Held, t.Used, t.Overage, t.Uncharged, l.Ceiling}); i == 0 || at < height {
			height = at
		}
	}
	return levels, height, nil
}

func (c *Client) addLevels(ctx context.Context, g *Grant, s *Status) error {
	if g.OneShot() {
		return nil
	}
	levels, _, err := c.Levels(ctx, g)
	if err == nil && (!g.plain() || levels[0].Overage+levels[0].Uncharged > 0) {
		s.Levels, s.Held, s.Used = levels, levels[0].Held, levels[0].Used
	}
	return err
}
