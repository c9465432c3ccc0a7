package gateway

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/fairbind/fairbind/internal/base/httpserve"
)

// healthTime is how long a check waits for the upstream. Metrics matter most in an
// outage, when a trial connection can take longer than a scrape may.
const healthTime = 2 * time.Second

func (g *Gateway) monitor() httpserve.Monitor {
	return httpserve.Monitor{Health: g.health, Metrics: g.metrics, Public: g.opts.PublicMetrics}
}

func (g *Gateway) health() (string, error) {
	if _, err := g.store.Pruned(); err != nil {
		return "", errors.New("the gateway cannot read its records")
	}
	ctx, cancel := context.WithTimeout(context.Background(), healthTime)
	defer cancel()
	if !g.upstream.reachable(ctx, g.opts.Log) {
		return "", errors.New(unreachable)
	}
	return cmp.Or(g.slots.full(""), "ready"), nil
}

func (g *Gateway) metrics() []httpserve.Metric {
	g.counter.mu.Lock()
	n, outcomes := g.counter.counts, maps.Clone(g.counter.outcomes)
	g.counter.mu.Unlock()
	metric := func(name, help string, value uint64) httpserve.Metric {
		return httpserve.Metric{Name: "fairbind_gateway_" + name, Help: help, Value: float64(value)}
	}
	all := []httpserve.Metric{
		{Name: "fairbind_gateway_requests_total", Help: "Requests, by the outcome that the agent was told.", Label: "outcome", By: outcomes},
		metric("in_flight", "Dispatches under way.", uint64(g.slots.taken())),
		metric("upstream_connections_total", "Connections that were made for dispatches.", g.upstream.dials.Load()),
	}
	if g.self == nil {
		return all
	}
	return append(all,
		metric("calls_total", "Metered calls that were dispatched.", n.Calls),
		metric("unreported_calls_total", "Calls that cost their maximum, as their answer had no usage.", n.Unreported),
		metric("unknown_calls_total", "Calls that cost their maximum, as they had no answer.", n.Unknown),
		metric("abandoned_uses_total", "Uses that grew too old without a call.", n.Abandoned),
		metric("charges_total", "Charges that are on chain.", n.Charges),
		metric("refused_charges_total", "Charges that the chain refused.", n.RefusedCharges),
		metric("cost_total", "Units that were charged.", n.Cost),
		metric("overage_total", "Units that were charged above their uses' amounts.", n.Overage),
		metric("closing_uses", "Uses that are closed, and await their charge's verdict.", uint64(n.Closing)),
		metric("tabs_total", "Tabs that were opened.", n.Tabs),
		metric("open_tabs", "Tabs that take calls.", uint64(n.OpenTabs)),
		metric("open_tab_units", "The sum of their amounts.", n.TabAmount),
	)
}
