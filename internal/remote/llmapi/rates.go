package llmapi

import (
	"errors"
	"fmt"
	"slices"
)

// A Kind is a sort of token that may have a rate of its own.
type Kind string

// Each token is of exactly one kind.
const (
	Input          Kind = "input"
	CacheRead      Kind = "cache_read"
	CacheWrite     Kind = "cache_write"
	CacheWriteHour Kind = "cache_write_1h"
	AudioInput     Kind = "audio_input"
	Output         Kind = "output"
	Reasoning      Kind = "reasoning"
	AudioOutput    Kind = "audio_output"
	ImageOutput    Kind = "image_output"
)

var (
	inputKinds  = []Kind{Input, CacheRead, CacheWrite, CacheWriteHour, AudioInput}
	outputKinds = []Kind{Output, Reasoning, AudioOutput, ImageOutput}
	// broader is the kind whose rate applies to one that has none.
	broader = map[Kind]Kind{
		CacheRead: Input, CacheWrite: Input, CacheWriteHour: CacheWrite, AudioInput: Input,
		Reasoning: Output, AudioOutput: Output, ImageOutput: Output,
	}
)

// Tokens counts those of one pass through a model.
type Tokens map[Kind]uint64

// In is all the input, cached or not.
func (t Tokens) In() uint64 { return t.sum(inputKinds) }

// Out is all the output, reasoning included.
func (t Tokens) Out() uint64 { return t.sum(outputKinds) }

func (t Tokens) sum(kinds []Kind) (n uint64) {
	for _, kind := range kinds {
		n += t[kind]
	}
	return n
}

// Usage is what an API reports of a call.
type Usage struct {
	// Passes has one element, unless the server ran the model several times, as
	// it does to compact a conversation. Each is priced by its own size.
	Passes   []Tokens
	Searches uint64
	// Service and Premiums are as [Service] and [Premiums] return them.
	Service  string
	Premiums []string
}

// Total adds up the passes.
func (u Usage) Total() Tokens {
	total := Tokens{}
	for _, pass := range u.Passes {
		for kind, n := range pass {
			total[kind] += n
		}
	}
	return total
}

// Rates are the prices and sizes of one model, in units of a budget. They may
// be shared, and must not be changed. The zero value prices nothing.
type Rates struct {
	// Dollars says that a unit is a millionth of a dollar. Otherwise it is a token.
	Dollars bool   `json:"dollars,omitempty"`
	Bands   []Band `json:"bands"`
	// Premiums multiply the price of tokens.
	Premiums  map[string]Decimal `json:"premiums,omitempty"`
	PerCall   Decimal            `json:"per_call,omitzero"`
	PerSearch Decimal            `json:"per_search,omitzero"`
	// MaxInput stands for input that a request does not show, and MaxOutput for
	// a bound that it does not set.
	MaxInput  uint64 `json:"max_input_tokens"`
	MaxOutput uint64 `json:"max_output_tokens"`
}

// A Band has the rates of a service tier for passes with more than Above tokens
// of input, or for all if that is 0. They apply to the whole pass.
type Band struct {
	Service  string           `json:"service,omitempty"`
	Above    uint64           `json:"above,omitempty"`
	PerToken map[Kind]Decimal `json:"per_token"`
}

// ErrNoPrice marks a call that the rates do not cover.
var ErrNoPrice = errors.New("no price")

// TokenRates make each token cost one unit.
func TokenRates(maxInput, maxOutput uint64) Rates {
	return Rates{Bands: []Band{{PerToken: map[Kind]Decimal{Input: Whole(1), Output: Whole(1)}}}, MaxInput: maxInput, MaxOutput: maxOutput}
}

// stated returns the rate in the highest band of a service that a pass of this size reaches.
func (r Rates) stated(kind Kind, service string, size uint64) (rate Decimal, above uint64, ok bool) {
	for _, b := range r.Bands {
		if own, has := b.PerToken[kind]; has && b.Service == service && (b.Above == 0 || b.Above < size) && b.Above >= above {
			rate, above, ok = own, b.Above, true
		}
	}
	return rate, above, ok
}

// rate fills the gaps that price lists have. Where two stated rates might apply, it takes the dearer.
func (r Rates) rate(kind Kind, service string, size uint64) (rate Decimal, above uint64, own bool) {
	rate, above, known := r.stated(kind, "", size)
	if service != "" {
		if special, from, ok := r.stated(kind, service, size); ok && from >= above {
			rate, above, own, known = special, from, true, true
		} else if ok {
			rate = rate.Max(special)
		}
	}
	if broader[kind] == "" || known && kind == CacheRead {
		return rate, above, own
	}
	// A long context or a service tier that raises the broader rate raises this one too.
	if general, from, special := r.rate(broader[kind], service, size); !known || from > above || special && !own {
		return rate.Max(general), max(from, above), special
	}
	return rate, above, own
}

// Cost prices a call exactly, and rounds up once. A service tier or premium
// that the rates lack counts as the standard one.
func (r Rates) Cost(u Usage) uint64 {
	var sum Decimal
	for _, pass := range u.Passes {
		size := pass.In()
		for kind, n := range pass {
			if n > 0 {
				rate, _, _ := r.rate(kind, u.Service, size)
				sum = sum.plus(n, rate)
			}
		}
	}
	for _, name := range u.Premiums {
		if factor, ok := r.Premiums[name]; ok {
			sum = sum.Times(factor)
		}
	}
	return sum.plus(u.Searches, r.PerSearch).plus(1, r.PerCall).Units()
}

// Bounds returns the most input and output tokens that a call should take.
func (r Rates) Bounds(d Demand) (input, output uint64) {
	// Text is not cut to MaxInput: a call may hold many prompts, or ask for a longer context.
	input = min(r.MaxInput, MaxTokens)
	if !d.Unseen {
		input = min(input, d.Text+d.Media)
	}
	if output = d.Output; output == 0 {
		output = min(r.MaxOutput, MaxTokens)
	}
	return max(input, d.Text), output * d.Choices
}

// Maximum returns the most that a call should cost: its bounds, at the dearest
// rates that could apply. It is 0 for a free route, whatever the rates. The
// error matches [ErrNoPrice] or [ErrUnknownRoute].
func (r Rates) Maximum(d Demand) (uint64, error) {
	if d.Route == Free {
		return 0, nil
	}
	if err := r.covers(d); err != nil {
		return 0, err
	}
	input, output := r.Bounds(d)
	var perInput, perOutput Decimal
	for _, b := range r.Bands {
		// The server may fall back to the standard tier.
		if b.Service != "" && b.Service != d.Service || b.Above >= input && b.Above > 0 {
			continue
		}
		for kind, rate := range b.PerToken {
			switch {
			case kind == CacheWriteHour && !d.HourCache, kind == AudioInput && d.Media == 0 && !d.Unseen:
			case slices.Contains(inputKinds, kind):
				perInput = perInput.Max(rate)
			default:
				perOutput = perOutput.Max(rate)
			}
		}
	}
	sum := Decimal{}.plus(input, perInput).plus(output, perOutput)
	for _, name := range Premiums(d.Speed, d.Geo) {
		sum = sum.Times(r.Premiums[name].Max(Whole(1)))
	}
	return sum.plus(1, r.PerCall).Units(), nil
}

func (r Rates) covers(d Demand) error {
	has := func(kind Kind, service string) bool {
		_, _, ok := r.stated(kind, service, 0)
		return ok
	}
	switch {
	case d.Route == Unknown:
		return ErrUnknownRoute
	case !has(Input, ""):
		return fmt.Errorf("%w for the model %.80q", ErrNoPrice, d.Model)
	case d.Route.Generates() && !has(Output, ""):
		return fmt.Errorf("%w for the output of the model %.80q", ErrNoPrice, d.Model)
	case !r.Dollars:
		return nil
	case d.Unpriced != "":
		return fmt.Errorf("%w for %.80q, which runs a second model; leave it out", ErrNoPrice, d.Unpriced)
	// Flex is never dearer than the standard tier.
	case d.Service != "flex" && (!has(Input, d.Service) || d.Route.Generates() && !has(Output, d.Service)):
		return fmt.Errorf("%w for the model %.80q in the service tier %.40q", ErrNoPrice, d.Model, d.Service)
	}
	for _, name := range Premiums(d.Speed, d.Geo) {
		if _, ok := r.Premiums[name]; !ok {
			return fmt.Errorf("%w for the model %.80q with the option %.40q", ErrNoPrice, d.Model, name)
		}
	}
	return nil
}
