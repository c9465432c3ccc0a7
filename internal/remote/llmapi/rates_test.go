package llmapi_test

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const ratesJSON = `{"dollars":true,"bands":[` +
	`{"per_token":{"cache_read":"0.3","cache_write":"3.75","cache_write_1h":"6","input":"3","output":"15"}},` +
	`{"above":1000,"per_token":{"cache_write":"7.5","input":"6","output":"22.5"}},` +
	`{"service":"priority","per_token":{"input":"5","output":"30"}},` +
	`{"service":"flex","per_token":{"input":"1.5","output":"7.5"}}],` +
	`"premiums":{"us":"1.1"},"per_search":"10000","max_input_tokens":5000,"max_output_tokens":100}`

func sampleRates(t *testing.T) (rates llmapi.Rates) {
	t.Helper()
	if err := json.Unmarshal([]byte(ratesJSON), &rates); err != nil {
		t.Fatal(err)
	}
	return rates
}

func TestRatesKeepEveryDigitInJSON(t *testing.T) {
	t.Parallel()
	if again, err := json.Marshal(sampleRates(t)); err != nil || string(again) != ratesJSON {
		t.Errorf("%s, %v", again, err)
	}
	for _, bad := range []string{"-1", "1e999999999", "1/3", "0x10", "", "1e-99"} {
		if d, err := llmapi.ParseDecimal(bad); err == nil {
			t.Errorf("%q is read as %s", bad, d)
		}
	}
}

func TestCost(t *testing.T) {
	t.Parallel()
	type passes = []llmapi.Tokens
	for name, c := range map[string]struct {
		usage llmapi.Usage
		want  uint64
	}{
		"exact":                 {llmapi.Usage{Passes: passes{{llmapi.CacheRead: 10}}}, 3},
		"rounded up once":       {llmapi.Usage{Passes: passes{{llmapi.CacheRead: 1}, {llmapi.CacheRead: 1}, {llmapi.CacheRead: 1}}}, 1},
		"each kind":             {llmapi.Usage{Passes: passes{{llmapi.Input: 1, llmapi.CacheWrite: 4, llmapi.CacheWriteHour: 2, llmapi.Reasoning: 2, llmapi.Output: 1}}}, 3 + 15 + 12 + 45},
		"at the tier's edge":    {llmapi.Usage{Passes: passes{{llmapi.Input: 1000, llmapi.Output: 2}}}, 3030},
		"cached input tips it":  {llmapi.Usage{Passes: passes{{llmapi.Input: 991, llmapi.CacheRead: 10, llmapi.Output: 2}}}, 5946 + 3 + 45},
		"each pass by its size": {llmapi.Usage{Passes: passes{{llmapi.Input: 600}, {llmapi.Input: 600}}}, 3600},
		"a gap in the tier":     {llmapi.Usage{Passes: passes{{llmapi.CacheWriteHour: 2000}}}, 15000},
		"priority":              {llmapi.Usage{Passes: passes{{llmapi.Input: 1, llmapi.Reasoning: 1}}, Service: "priority"}, 35},
		"priority and long":     {llmapi.Usage{Passes: passes{{llmapi.Input: 2000, llmapi.Output: 1}}, Service: "priority"}, 12030},
		"flex":                  {llmapi.Usage{Passes: passes{{llmapi.Input: 2, llmapi.Reasoning: 2}}, Service: "flex"}, 18},
		"premium and searches":  {llmapi.Usage{Passes: passes{{llmapi.Input: 10}}, Premiums: []string{"us"}, Searches: 2}, 20033},
		"saturates":             {llmapi.Usage{Searches: 1 << 63}, authz.MaxAmount},
	} {
		if got := sampleRates(t).Cost(c.usage); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}

func TestWhatHasNoPriceIsRefused(t *testing.T) {
	t.Parallel()
	for body, reason := range map[string]string{
		`{"service_tier":"priority","inference_geo":"us"}`: "",
		`{"service_tier":"auto","speed":"standard"}`:       "",
		`{"service_tier":"Ultrafast"}`:                     `service tier "ultrafast"`,
		`{"speed":"fast"}`:                                 `option "fast"`,
		`{"models":["big"]}`:                               "second model",
		`{"tools":[{"type":"advisor_1","model":"big"}]}`:   "second model",
	} {
		d, err := messages.demand(body)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := sampleRates(t).Maximum(d); errors.Is(err, llmapi.ErrNoPrice) != (reason != "") || err != nil && !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: %v, want %q", body, err, reason)
		}
		if _, err := llmapi.TokenRates(1, 1).Maximum(d); err != nil {
			t.Errorf("%s, in tokens: %v", body, err)
		}
		if _, err := (llmapi.Rates{}).Maximum(d); !errors.Is(err, llmapi.ErrNoPrice) {
			t.Errorf("%s, without rates: %v", body, err)
		}
	}
}

func TestUsageWithinTheBoundsCostsNoMoreThanTheMaximum(t *testing.T) {
	t.Parallel()
	rates, random := sampleRates(t), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		d := llmapi.Demand{
			Route: llmapi.Messages, Text: random.Uint64N(2000), Output: random.Uint64N(200), Choices: 1, HourCache: true,
			Service: []string{"", "priority", "flex"}[random.IntN(3)], Geo: []string{"", "us"}[random.IntN(2)],
		}
		in, out := rates.Bounds(d)
		tokens := llmapi.Tokens{
			[]llmapi.Kind{llmapi.Input, llmapi.CacheRead, llmapi.CacheWrite, llmapi.CacheWriteHour}[random.IntN(4)]: in,
			[]llmapi.Kind{llmapi.Output, llmapi.Reasoning}[random.IntN(2)]:                                          out,
		}
		usage := llmapi.Usage{Passes: []llmapi.Tokens{tokens}, Service: []string{"", d.Service}[random.IntN(2)], Premiums: llmapi.Premiums("", d.Geo)}
		if most, err := rates.Maximum(d); err != nil || rates.Cost(usage) > most {
			t.Fatalf("%+v costs %d, over the maximum %d of %+v: %v", usage, rates.Cost(usage), most, d, err)
		}
	}
}
