package meter

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// maxBands bounds the sizes of context of one model, times its service tiers.
const maxBands = 64

var (
	rateKeys = map[string]llmapi.Kind{
		"input_cost_per_token":                      llmapi.Input,
		"cache_read_input_token_cost":               llmapi.CacheRead,
		"cache_creation_input_token_cost":           llmapi.CacheWrite,
		"cache_creation_input_token_cost_above_1hr": llmapi.CacheWriteHour,
		"input_cost_per_audio_token":                llmapi.AudioInput,
		"output_cost_per_token":                     llmapi.Output,
		"output_cost_per_reasoning_token":           llmapi.Reasoning,
		"output_cost_per_audio_token":               llmapi.AudioOutput,
		"output_cost_per_image_token":               llmapi.ImageOutput,
	}
	// rateEnding follows one of rateKeys. The service tier is found on either side of the size.
	rateEnding = regexp.MustCompile(`(?:_(priority|flex|ultrafast))?(?:_above_(\d{1,9})(k?)_tokens)?(?:_(priority|flex|ultrafast))?$`)
	knownKeys  = append(slices.Sorted(maps.Keys(rateKeys)), "max_input_tokens", "max_output_tokens", "max_tokens",
		"input_cost_per_request", "search_context_cost_per_query", "provider_specific_entry", "tiered_pricing")

	// In units: no price is over $1,000,000, and a cent for a token is doubtful.
	maxPrice, doubtfulRate = llmapi.Whole(1e12), llmapi.Whole(10_000)
)

// A field is a member of an object or an element of an array, in the price file.
type field struct {
	key   string
	value jsontext.Value
	// offset is where the value begins in the file.
	offset int
}

// fields returns those of a valid object or array, without the nulls.
func (f field) fields() (all []field) {
	kind := f.value.Kind()
	dec := jsontext.NewDecoder(bytes.NewBuffer(f.value), jsontext.AllowDuplicateNames(true))
	if _, err := dec.ReadToken(); err != nil || kind != '{' && kind != '[' {
		return nil
	}
	for next := dec.PeekKind(); next != '}' && next != ']'; next = dec.PeekKind() {
		key := f.key
		if kind == '{' {
			name, err := dec.ReadToken()
			if err != nil {
				break
			}
			key = name.String()
		}
		value, err := dec.ReadValue()
		if err != nil {
			break
		}
		if end := int(dec.InputOffset()); value.Kind() != 'n' {
			all = append(all, field{key, f.value[end-len(value) : end], f.offset + end - len(value)})
		}
	}
	return all
}

func hasKey(fields []field, key string) bool {
	return slices.ContainsFunc(fields, func(f field) bool { return f.key == key })
}

// number is the text of a number, in quotes or not.
func (f field) number() string { return strings.TrimSpace(strings.Trim(string(f.value), `"`)) }

// A priceFile is one that is being read.
type priceFile struct {
	text []byte
	prices
	// err is the first mistake.
	err error

	// The rest is about the current entry.
	model string
	entry llmapi.Rates
	// copied says that it comes from LiteLLM, whose file repeats keys, and has
	// entries and keys for much besides tokens. In an entry that a person wrote,
	// those are mistakes.
	copied bool
}

func (p *priceFile) at(offset int, err error) error {
	return &userfile.LineError{Line: 1 + bytes.Count(p.text[:offset], []byte("\n")), Err: err}
}

func (p *priceFile) fail(f field, format string, args ...any) {
	if p.err == nil {
		p.err = p.at(f.offset, fmt.Errorf("%.80q: %s", p.model, fmt.Sprintf(format, args...)))
	}
}

// parsePrices reads LiteLLM's model_prices_and_context_window.json, or a short
// file of that shape. Its errors are [userfile.LineError].
func parsePrices(text []byte) (*prices, error) {
	p := &priceFile{text: text, prices: prices{rates: map[string]llmapi.Rates{}}}
	file := field{value: text}
	if !file.value.IsValid(jsontext.AllowDuplicateNames(true)) {
		return nil, cmp.Or(userfile.CheckJSON(text), p.at(0, errors.New("invalid JSON: a string has half a surrogate pair")))
	}
	const example = `{"gpt-4o": {"input_cost_per_token": 2.5e-6, "output_cost_per_token": 1e-5}}`
	if file.value.Kind() != '{' {
		return nil, p.at(0, errors.New("expected an object with a key for each model, such as "+example))
	}
	entries := file.fields()
	whole := hasKey(entries, "sample_spec")
	for _, entry := range entries {
		// sample_spec describes the keys in words.
		if entry.key == "sample_spec" || entry.value.Kind() != '{' && (whole || strings.IndexAny(entry.key, "$_/#") == 0) {
			continue
		}
		if p.model = entry.key; entry.value.Kind() != '{' {
			p.fail(entry, "expected a model and its prices, as in %s", example)
		}
		fields := entry.fields()
		p.copied = whole || hasKey(fields, "litellm_provider")
		if p.readEntry(entry, fields); p.err != nil {
			return nil, p.err
		}
	}
	if len(p.rates) == 0 {
		return nil, p.at(0, errors.New("no model has a price for tokens, as in "+example))
	}
	return &p.prices, nil
}

func (p *priceFile) readEntry(entry field, fields []field) {
	p.entry = llmapi.Rates{Dollars: true}
	var legacy uint64
	seen := map[string]bool{}
	for _, f := range fields {
		if seen[f.key] && !p.copied {
			p.fail(f, "%.80q is given twice", f.key)
		}
		seen[f.key] = true
		switch f.key {
		case "max_input_tokens":
			p.entry.MaxInput = p.size(f)
		case "max_output_tokens":
			p.entry.MaxOutput = p.size(f)
		case "max_tokens":
			legacy = p.size(f)
		case "input_cost_per_request":
			p.entry.PerCall = p.price(f)
		case "search_context_cost_per_query":
			if f.value.Kind() != '{' {
				p.entry.PerSearch = p.price(f)
			}
			for _, size := range f.fields() {
				p.entry.PerSearch = p.entry.PerSearch.Max(p.price(size))
			}
		case "provider_specific_entry":
			p.readPremiums(f)
		case "tiered_pricing":
			p.readTiers(f)
		default:
			p.readRate(f, 0)
		}
	}
	p.entry.MaxOutput = cmp.Or(p.entry.MaxOutput, legacy)
	_, repeated := p.rates[p.model]
	_, priced := p.band(entry, "", 0)[llmapi.Input]
	switch {
	case p.copied:
	case repeated:
		p.fail(entry, "the model is listed twice")
	case !priced && !seen["mode"]:
		p.fail(entry, `it has no "input_cost_per_token"`)
	case p.model == "" || p.model != strings.TrimSpace(spelling.Retyped(p.model)):
		p.fail(entry, "no request would name this model: %+.80q is empty, or has a stray space or a typographic character", p.model)
	}
	if priced {
		slices.SortFunc(p.entry.Bands, func(a, b llmapi.Band) int {
			return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.Above, b.Above))
		})
		if p.rates[p.model] = p.entry; !repeated {
			p.names = append(p.names, p.model)
		}
	}
}

// readRate passes over a key that is not a rate, unless it looks like a misspelt one.
func (p *priceFile) readRate(f field, above uint64) {
	if p.copied && !strings.Contains(f.key, "_cost") {
		return
	}
	ending := rateEnding.FindStringSubmatch(f.key)
	stem := strings.TrimSuffix(f.key, ending[0])
	kind, ok := rateKeys[stem]
	if !ok {
		if !p.copied {
			p.checkSpelling(f, stem)
		}
		return
	}
	if ending[2] != "" {
		if above, _ = strconv.ParseUint(ending[2], 10, 64); ending[3] == "k" { // it has at most nine digits
			above *= 1000
		}
	}
	rate := p.price(f)
	if p.doubt == nil && !p.copied && !rate.Less(doubtfulRate) {
		p.doubt = p.at(f.offset, fmt.Errorf("%.80q: %s is $%s for one token; if that is the price of a million, divide it by 1,000,000", p.model, f.key, f.number()))
	}
	p.band(f, cmp.Or(ending[1], ending[4]), above)[kind] = rate
}

func (p *priceFile) checkSpelling(f field, stem string) {
	gist := spelling.Gist(stem)
	if hint := spelling.Suggest(stem, knownKeys, ""); hint != "" {
		p.fail(f, "unknown key %.80q; %s", f.key, hint)
	}
	for _, known := range knownKeys {
		switch rest, ok := strings.CutPrefix(gist, spelling.Gist(known)); {
		case ok && rest == "":
			p.fail(f, "unknown key %.80q; did you mean %q?", f.key, known)
		case ok && rateKeys[known] != "" && !strings.HasSuffix(rest, "batches") && rest != "cachehit":
			p.fail(f, "unknown key %.80q; a rate may end in _above_200k_tokens or another size, and in _priority or _flex", f.key)
		}
	}
}

func (p *priceFile) band(f field, service string, above uint64) map[llmapi.Kind]llmapi.Decimal {
	for _, b := range p.entry.Bands {
		if b.Service == service && b.Above == above {
			return b.PerToken
		}
	}
	b := llmapi.Band{Service: service, Above: above, PerToken: map[llmapi.Kind]llmapi.Decimal{}}
	if len(p.entry.Bands) == maxBands {
		p.fail(f, "it has more than the limit of %d tiers", maxBands)
	} else {
		p.entry.Bands = append(p.entry.Bands, b)
	}
	return b.PerToken
}

// readTiers reads rates that each have a range of input sizes.
func (p *priceFile) readTiers(list field) {
	for _, tier := range list.fields() {
		fields := tier.fields()
		var ends []field
		if i := slices.IndexFunc(fields, func(f field) bool { return f.key == "range" }); i >= 0 {
			ends = fields[i].fields()
		}
		if len(ends) != 2 {
			if !p.copied {
				p.fail(tier, `each tier needs a "range" of input tokens, such as [0, 32000]`)
			}
			continue
		}
		above := p.size(ends[0])
		for _, f := range fields {
			p.readRate(f, above)
		}
	}
}

func (p *priceFile) readPremiums(object field) {
	p.entry.Premiums = map[string]llmapi.Decimal{}
	for _, f := range object.fields() {
		if factor, err := llmapi.ParseDecimal(f.number()); err == nil {
			p.entry.Premiums[strings.ToLower(f.key)] = factor
		} else if !p.copied {
			p.fail(f, "%.80s: %v", f.key, err)
		}
	}
}

// price turns dollars into units.
func (p *priceFile) price(f field) llmapi.Decimal {
	dollars, err := llmapi.ParseDecimal(f.number())
	if units := dollars.Times(unitsPerDollar); err == nil && !maxPrice.Less(units) {
		return units
	}
	p.fail(f, "%.80s is %.40q; write dollars as a number from 0 to 1000000, such as 0.0000025 or 2.5e-6", f.key, f.number())
	return llmapi.Decimal{}
}

// size returns 0 for a size that LiteLLM does not give as a number.
func (p *priceFile) size(f field) uint64 {
	n, ok := spelling.Whole(f.number())
	if ok && n >= 0 && n <= llmapi.MaxTokens {
		return uint64(n)
	}
	if !p.copied && f.number() != "0.0" {
		p.fail(f, "%.80s is %.40q; write a whole number of tokens, such as 16384", f.key, f.number())
	}
	return 0
}
