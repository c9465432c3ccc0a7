package page

import (
	"maps"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/owner/usage"
)

const (
	sampleEvery = 10 * time.Second
	historyFor  = 24 * time.Hour
	// sampledAgents is how many of the largest users a sample tells apart.
	sampledAgents = 16
)

// A total is what a budget had used, and whose part that was.
type total struct {
	used   uint64
	agents map[string]usage.Agent
}

// A sample holds from its time until the next one's.
type sample struct {
	at time.Time
	total
}

// A history has a budget's latest sample, and others that are about a 240th of its
// span apart. That keeps it under 1,500.
type history struct {
	since time.Time

	mu      sync.Mutex
	budgets map[string][]sample
}

func (h *history) span(now time.Time) time.Duration { return min(now.Sub(h.since), historyFor) }

// add forgets the budgets that are not listed.
func (h *history) add(now time.Time, budgets []*policyfile.Resource, report *usage.Report) {
	h.mu.Lock()
	defer h.mu.Unlock()
	next := map[string][]sample{}
	for _, b := range budgets {
		r, samples := report.Resources[b.Name], h.budgets[b.Name]
		s := sample{now, total{r.Used, map[string]usage.Agent{}}}
		for _, name := range r.Largest()[:min(len(r.Agents), sampledAgents)] {
			s.agents[name] = r.Agents[name]
		}
		switch n := len(samples); {
		case n > 0 && (now.Before(samples[n-1].at) || samples[n-1].used == s.used && maps.Equal(samples[n-1].agents, s.agents)):
		case n > 1 && now.Sub(samples[n-2].at) < max(h.span(now)/240, sampleEvery):
			samples[n-1] = s
		default:
			samples = append(samples, s)
		}
		next[b.Name] = slices.Delete(samples, 0, max(after(samples, now.Add(-historyFor))-1, 0))
	}
	h.budgets = next
}

// at is zero before the first sample.
func (h *history) at(budget string, when time.Time) total {
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := after(h.budgets[budget], when); i > 0 {
		return h.budgets[budget][i-1].total
	}
	return total{}
}

func after(samples []sample, when time.Time) int {
	return sort.Search(len(samples), func(i int) bool { return samples[i].at.After(when) })
}
