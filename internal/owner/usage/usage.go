// Package usage tells an owner what each resource and agent of a policy has used, by
// the names that only the policy file has.
package usage

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// MaxEarlier is how many periods back a report can go.
	MaxEarlier = 1000
	// atOnce is how many resources the nodes are asked about at a time.
	atOnce = 16
)

// A Report has every resource of a policy. Its totals rest on the nodes' agreement.
type Report struct {
	Policy    string              `json:"policy"`
	Epoch     uint64              `json:"epoch"`
	UTCOffset string              `json:"utc_offset,omitzero"`
	Resources map[string]Resource `json:"resources"`
}

// A Resource has the totals of its current period, which include those of the
// resources within it.
type Resource struct {
	Capacity uint64 `json:"capacity"`
	Period
	// Left is what a reserve could still take, here and in each budget above.
	Left uint64 `json:"left"`
	// Dollars says that the file counts in dollars, of 1,000,000 units each.
	Dollars bool   `json:"dollars"`
	Per     string `json:"per,omitzero"`
	Within  string `json:"within,omitzero"`
	// Earlier has the periods in which something was taken, latest first.
	Earlier []Period `json:"earlier,omitzero"`
}

// A Period has no times if its resource never resets.
type Period struct {
	Used uint64 `json:"used"`
	Held uint64 `json:"held"`
	// Overage and Uncharged are parts of Used, as in client.Level.
	Overage   uint64    `json:"overage"`
	Uncharged uint64    `json:"uncharged"`
	Start     time.Time `json:"start,omitzero"`
	Resets    time.Time `json:"resets,omitzero"`
	// Agents is by name, or by key in hex for an agent that has left the file.
	Agents map[string]Agent `json:"agents"`
}

// Largest lists the period's agents, from the one that has used most.
func (p Period) Largest() []string {
	return slices.SortedFunc(maps.Keys(p.Agents), func(a, b string) int {
		return cmp.Or(cmp.Compare(p.Agents[b].Used, p.Agents[a].Used), cmp.Compare(a, b))
	})
}

// An Agent is one agent's part of a period.
type Agent struct {
	Used    uint64 `json:"used"`
	Overage uint64 `json:"overage"`
	Uses    uint64 `json:"uses"`
}

// Gather reports on the current periods, and on so many before each.
func Gather(ctx context.Context, chain *client.Client, p *issuer.Policy, earlier int) (*Report, error) {
	all := make([]*policyfile.Resource, len(p.File.Resources))
	for i := range all {
		all[i] = &p.File.Resources[i]
	}
	return Of(ctx, chain, p, all, earlier)
}

// Of is Gather for some resources, among which is every budget that they lie within.
func Of(ctx context.Context, chain *client.Client, p *issuer.Policy, resources []*policyfile.Resource, earlier int) (*Report, error) {
	if earlier < 0 || earlier > MaxEarlier {
		return nil, fmt.Errorf("%d earlier periods are not between 0 and %d", earlier, MaxEarlier)
	}
	file := p.File
	g := gatherer{chain, p, earlier}
	found := make([]Resource, len(resources))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for i := range found {
		if ctx.Err() != nil {
			group.Go(ctx.Err)
			break
		}
		group.Go(func() (err error) {
			found[i], err = g.resource(ctx, resources[i])
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	report := &Report{file.Name, p.Number(), calendar.OffsetText(file.UTCOffset), map[string]Resource{}}
	for i, r := range resources {
		report.Resources[r.Name] = found[i]
	}
	for i, r := range found {
		for _, l := range file.Levels(resources[i]) {
			r.Left = min(r.Left, report.Resources[l.Name].Left)
		}
		report.Resources[resources[i].Name] = r
	}
	return report, nil
}

type gatherer struct {
	chain   *client.Client
	policy  *issuer.Policy
	earlier int
}

func (g gatherer) resource(ctx context.Context, r *policyfile.Resource) (Resource, error) {
	file, id := g.policy.File, g.policy.ResourceID(r.Name)
	u, _, err := g.chain.Usage(ctx, pb.UsageQuery{Policy: file.Name, Resource: id[:], FromMs: g.from(r, time.Now().UnixMilli()), Agents: true})
	if err != nil {
		return Resource{}, fmt.Errorf("asking for the usage of %q: %w", r.Name, err)
	}
	now := calendar.Now(u)
	current := calendar.TallyAt(u, r.Per, file.UTCOffset, now)
	out := Resource{
		Capacity: r.Capacity, Period: g.period(current), Left: r.Capacity - min(current.Held+current.Used, r.Capacity),
		Dollars: r.Dollars, Per: calendar.PerText(r.Per), Within: r.Within,
	}
	from := g.from(r, now)
	for _, t := range slices.Backward(u.Periods) {
		if g.earlier > 0 && t != current && t.Period.GetEndMs() > from {
			out.Earlier = append(out.Earlier, g.period(t))
		}
	}
	return out, nil
}

// from returns the start of the earliest period to report.
func (g gatherer) from(r *policyfile.Resource, ms int64) int64 {
	if r.Per == pb.Per_PER_EVER {
		return ms
	}
	ms++
	for range g.earlier + 1 {
		ms = authz.PeriodAt(r.Per, g.policy.File.UTCOffset, ms-1).StartMs
	}
	return ms
}

func (g gatherer) period(t *pb.Tally) Period {
	p := Period{Used: t.Used, Held: t.Held, Overage: t.Overage, Uncharged: t.Uncharged, Agents: map[string]Agent{}}
	if t.Period != nil {
		p.Start, p.Resets = time.UnixMilli(t.Period.StartMs).UTC(), time.UnixMilli(t.Period.EndMs).UTC()
	}
	for _, a := range t.Agents {
		p.Agents[cmp.Or(g.policy.AgentName(a.Agent), hex.EncodeToString(a.Agent))] = Agent{a.Used, a.Overage, a.Uses}
	}
	return p
}
