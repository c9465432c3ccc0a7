package proxy

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	// healthTime bounds a check of the gateway and the authority, whose result serves for healthAge.
	healthTime = 2 * time.Second
	healthAge  = time.Second
	hungUp     = "hung_up"
)

// nobody is a key for questions that spend nothing.
var nobody = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// Terms asks the gateway for its terms afresh. If it has been asked, the error is a *tabs.Error.
func (o Options) Terms(ctx context.Context) (gatewayapi.Terms, error) {
	asker, err := o.spender(nobody)
	if err != nil {
		return gatewayapi.Terms{}, err
	}
	defer asker.Close(ctx)
	return asker.Terms(ctx)
}

type health struct {
	mu      sync.Mutex
	checked time.Time
	err     error
}

func (p *Proxy) checkHealth() (string, error) {
	h := &p.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.checked) > healthAge {
		if h.err = p.probe(); h.err != nil {
			h.err = errors.New(address.Scrub(h.err.Error()))
		}
		h.checked = time.Now()
	}
	return "the gateway and the authority are ready", h.err
}

func (p *Proxy) probe() error {
	ctx, cancel := context.WithTimeout(context.Background(), healthTime)
	defer cancel()
	switch terms, err := p.opts.Terms(ctx); {
	case err != nil:
		return err
	case terms.Unavailable != "":
		return fmt.Errorf("the gateway is not ready: %.200q", terms.Unavailable)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(p.opts.Authority, "/")+"/healthz", nil)
	if err != nil {
		return err
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return fmt.Errorf("the authority cannot be reached: %w", address.Cause(err))
	}
	defer res.Body.Close()
	// A reverse proxy in front may keep that path to itself.
	if res.StatusCode >= http.StatusInternalServerError {
		return fmt.Errorf("the authority is not ready: its /healthz has status %d", res.StatusCode)
	}
	return nil
}

type counts struct {
	// outcomes has all its keys from the start.
	outcomes map[string]*atomic.Uint64
	broken   *atomic.Uint64
}

func newCounts() counts {
	c := counts{map[string]*atomic.Uint64{gatewayapi.Answered: {}, gatewayapi.Replayed: {}, hungUp: {}}, new(atomic.Uint64)}
	for _, cause := range causes {
		c.outcomes[cause.code] = new(atomic.Uint64)
	}
	return c
}

func (c counts) answered(res *http.Response) {
	if res.Header.Get(gatewayapi.OutcomeHeader) == gatewayapi.Replayed {
		c.outcomes[gatewayapi.Replayed].Add(1)
	} else {
		c.outcomes[gatewayapi.Answered].Add(1)
	}
}

func (p *Proxy) metrics() []httpserve.Metric {
	outcomes := map[string]uint64{}
	for outcome, count := range p.counts.outcomes {
		outcomes[outcome] = count.Load()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	opened, open, inFlight := p.formerTabs, 0, int64(0)
	for _, a := range p.agents {
		n := a.spender.Counts()
		opened, open, inFlight = opened+n.Tabs, open+n.OpenTabs, inFlight+a.inFlight.Load()
	}
	return []httpserve.Metric{
		{Name: "fairbind_proxy_requests_total", Help: "Requests, by how they ended.", Label: "outcome", By: outcomes},
		{Name: "fairbind_proxy_broken_answers_total", Help: "Answers that broke off after their start was passed on.", Value: float64(p.counts.broken.Load())},
		{Name: "fairbind_proxy_in_flight", Help: "Calls under way, or waiting for room.", Value: float64(inFlight)},
		{Name: "fairbind_proxy_tabs_total", Help: "Tabs opened.", Value: float64(opened)},
		{Name: "fairbind_proxy_open_tabs", Help: "Tabs that are open.", Value: float64(open)},
		{Name: "fairbind_proxy_agents", Help: "Agents served.", Value: float64(len(p.agents))},
	}
}
