// Package meter tells a gateway what a call may cost, and then what it did
// cost. It serves no HTTP, and reads no file but the prices.
//
//	call, err := m.Begin(method, url, header, body) // refuse on an error
//	// ... set call.Maximum aside, and build the upstream request from call.Body ...
//	call.Prepare(out.Header)
//	// ... send it; with no answer, the cost is call.Maximum ...
//	answer := call.Watch(res) // replaces res.Body, and may change res.Header
//	// ... copy res.Body to its end, even if the agent has hung up, and close it ...
//	charge := answer.Charge()
package meter

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// The bounds for a model of which neither the prices nor the Options give any.
const (
	DefaultMaxInput  = 128_000
	DefaultMaxOutput = 16_384
)

// Options describe a meter.
type Options struct {
	// Kind is one of:
	//
	//	openai, anthropic, gemini   the usage that the API reports
	//	header:NAME                 a number in a header of the answer
	//	json:PATH                   a number in its JSON or events, such as json:usage.credits
	//	fixed                       Cost
	//
	// A number is in units, or in dollars if ":usd" follows.
	Kind string
	// Prices is the path of a price file. Without one, a unit is a token.
	Prices string
	// Flat, if set, prices every model alike, in place of a file.
	Flat *llmapi.Rates
	// Upstream is the API's URL. Its host tells which provider's prices come first.
	Upstream string
	// MaxInput and MaxOutput replace DefaultMaxInput and DefaultMaxOutput.
	MaxInput, MaxOutput uint64
	// Cost is the maximum of a header or json meter, and the cost of a [Meter.Fixed] call.
	Cost uint64
	// Refund lists the statuses on which a call without usage costs nothing, such
	// as "429,500-504" or "4xx,5xx". If it is empty, those are all from 300 up but
	// 302 and 303, which may point to a result,
	// or none for the fixed meter.
	Refund string
	// Log hears of changes to the price file. It may be nil.
	Log *slog.Logger
}

// A Meter is safe for concurrent use.
type Meter struct {
	opts   Options
	refund statuses
	// At most one of api and reported is set.
	api      *llmapi.API
	reported *reported
	provider string
	prices   *userfile.Followed[*prices]
}

// New checks the options, and reads the price file.
func New(opts Options) (*Meter, error) {
	m := &Meter{opts: opts}
	var err error
	if strings.Contains(opts.Kind, ":") {
		m.reported, err = parseReported(opts.Kind)
	} else if opts.Kind != "fixed" {
		if m.api, err = llmapi.Named(opts.Kind); err != nil {
			err = fmt.Errorf("%w (for any other API, the meter is header:NAME, json:PATH or fixed)", err)
		}
	}
	switch {
	case err != nil:
		return nil, err
	case m.api == nil && opts.Prices != "":
		return nil, fmt.Errorf("the meter %.80q counts no tokens, so it takes no prices", opts.Kind)
	case m.api == nil && opts.Cost == 0:
		return nil, fmt.Errorf("the meter %.80q needs a cost: the most that one call should take", opts.Kind)
	case opts.Prices != "" && strings.Contains(opts.Upstream, "/deployments/"):
		// The meter would price the body's model, which such a server ignores.
		return nil, errors.New("the upstream's URL names a deployment: end it before /deployments/, and let each request name that")
	case opts.Cost > authz.MaxAmount:
		return nil, fmt.Errorf("the cost is over the limit of %d", uint64(authz.MaxAmount))
	case max(opts.MaxInput, opts.MaxOutput) > llmapi.MaxTokens:
		return nil, fmt.Errorf("a bound on tokens is over the limit of %d", uint64(llmapi.MaxTokens))
	}
	if opts.Refund == "" && opts.Kind != "fixed" {
		opts.Refund = "300,301,304-599"
	}
	if m.refund, err = parseStatuses(opts.Refund); err != nil {
		return nil, err
	}
	if m.api != nil {
		m.provider = providerAt(opts.Upstream, m.api)
	}
	if opts.Prices != "" {
		if m.prices, err = followPrices(opts.Prices, cmp.Or(opts.Log, slog.New(slog.DiscardHandler))); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// API returns nil for a header, json or fixed meter.
func (m *Meter) API() *llmapi.API { return m.api }

// Dollars reports whether a unit is a millionth of a dollar.
func (m *Meter) Dollars() bool {
	return m.prices != nil || m.opts.Flat != nil && m.opts.Flat.Dollars || m.reported != nil && m.reported.dollars
}

// Rates returns those of a model as the price file stands now, with both
// bounds filled in. The error matches [llmapi.ErrNoPrice], and may be shown to an agent.
func (m *Meter) Rates(model string) (rates llmapi.Rates, err error) {
	if m.opts.Flat != nil {
		rates = *m.opts.Flat
	} else if m.prices == nil {
		rates = llmapi.TokenRates(0, 0)
	} else if rates, err = m.prices.Get().find(m.provider, model); err != nil {
		return rates, err
	}
	rates.MaxInput = cmp.Or(rates.MaxInput, m.opts.MaxInput, DefaultMaxInput)
	rates.MaxOutput = cmp.Or(rates.MaxOutput, m.opts.MaxOutput, DefaultMaxOutput)
	return rates, nil
}

// A Call is one request under a meter. It keeps the prices with which it began.
type Call struct {
	// Maximum is the most that the call should cost. It is 0 for a free route or model.
	Maximum uint64
	// Body goes upstream in place of the agent's.
	Body []byte
	// Demand and Rates gave the maximum. They are zero unless the meter counts tokens.
	Demand llmapi.Demand
	Rates  llmapi.Rates

	meter *Meter
	fixed bool
	// hide says that the meter asked for usage, and the agent did not.
	hide bool
}

// Begin works out the maximum of the agent's request. An error is a reason to
// refuse it, in words for the agent. It matches [llmapi.ErrUnknownRoute], for
// which the gateway may turn to [Meter.Fixed], or [llmapi.ErrNoPrice], or else
// the request is at fault.
func (m *Meter) Begin(method string, u *url.URL, header http.Header, body []byte) (*Call, error) {
	if m.api == nil {
		return &Call{Maximum: m.opts.Cost, Body: body, meter: m, fixed: m.reported == nil}, nil
	}
	demand, err := m.api.Demand(method, u.Path, body)
	if errors.Is(err, llmapi.ErrUnknownRoute) {
		return nil, err
	}
	if len(codings(header)) > 0 {
		return nil, errors.New("the request cannot be metered: it has a Content-Encoding; send its body plain")
	}
	if err = cmp.Or(err, checkQuery(u.RawQuery)); err != nil {
		return nil, err
	}
	c := &Call{Body: body, Demand: demand, meter: m}
	if demand.Route == llmapi.Free {
		return c, nil
	}
	if c.Rates, err = m.Rates(demand.Model); err != nil {
		return nil, err
	}
	if c.Maximum, err = c.Rates.Maximum(demand); err != nil {
		return nil, err
	}
	// Mistral reports usage unasked, and refuses fields that it does not know.
	if c.hide = demand.OmitsUsage && m.provider != "mistral"; c.hide {
		if c.Body, err = askForUsage(body); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Fixed returns a call that costs Options.Cost, unless its status is refunded.
func (m *Meter) Fixed(body []byte) *Call {
	return &Call{Maximum: m.opts.Cost, Body: body, meter: m, fixed: true}
}

// Prepare sets headers of the upstream request, so that the API reads the body
// as the meter did, and the meter can read the answer.
func (c *Call) Prepare(header http.Header) {
	if api := c.meter.api; api != nil {
		for name, value := range api.DefaultHeaders {
			if header.Get(name) == "" {
				header.Set(name, value)
			}
		}
	}
	if !c.readsBody() {
		return
	}
	if c.meter.api != nil {
		header.Set("Content-Type", "application/json")
	}
	// Compression holds a stream back, and a range could leave out the usage.
	header.Set("Accept-Encoding", "identity")
	header.Del("Range")
}

func (c *Call) readsBody() bool {
	if c.meter.reported != nil {
		return !c.fixed && c.meter.reported.path != nil
	}
	return !c.fixed && c.Demand.Route != llmapi.Free
}
