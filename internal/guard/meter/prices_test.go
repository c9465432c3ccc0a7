package meter

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// oddFile has the oddities of LiteLLM's, with made-up prices. Each model's input rate tells it apart.
const oddFile = `{
"sample_spec": {"input_cost_per_token": 0.0, "max_tokens": "in words"},
"painter": {"mode": "image_generation", "output_cost_per_image": 0.04},
"gpt": {"input_cost_per_token": 9e-06},
"gpt": {"input_cost_per_token": 1e-06, "input_cost_per_token_batches": 5e-07, "max_tokens": 4096.0, "max_input_tokens": "many", "output_cost_per_token": null},
"GPT": {"input_cost_per_token": 2e-06, "provider_specific_entry": {"note": "words"}},
"gpt-2024-05-13": {"input_cost_per_token": 3e-06},
"azure/gpt": {"input_cost_per_token": 4e-06},
"ft:gpt": {"input_cost_per_token": 5e-06},
"openrouter/maker/gpt": {"input_cost_per_token": 6.0000000000000004e-06},
"ranged": {"tiered_pricing": [{"range": [0.0, 32000.0], "input_cost_per_token": 7e-06}, {"range": [32000.0, 1e6], "input_cost_per_token": 8e-06}]}
}`

func TestFindingAModel(t *testing.T) {
	t.Parallel()
	p, err := parsePrices([]byte(oddFile))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		upstream, model string
		size, cost      uint64
	}{
		{"", "gpt", 1, 1},
		{"", "GPT", 1, 2},
		{"", "gpt-2024-05-13", 1, 3},
		{"", "gpt-2024-08-06", 1, 1},
		{"", "gpt-20240806", 1, 1},
		{"", "gpt@20240806", 1, 1},
		{"", "gpt-0613", 1, 1},
		{"", "models/gpt-001", 1, 1},
		{"https://us.openai.azure.com/openai", "gpt", 1, 4},
		{"", "ft:gpt-2024-08-06:org::id", 1, 5},
		{"https://openrouter.ai/api", "maker/gpt", 1, 7},
		{"", "ranged", 32000, 32000 * 7},
		{"", "ranged", 32001, 32001 * 8},
		{"", "maker/gpt", 1, 0},
		{"", "gpt-pro", 1, 0},
		{"", "gpt-pro-2024-08-06", 1, 0},
		{"", "gpt-9999", 1, 0},
		{"", "gpt:online", 1, 0},
		{"", "painter", 1, 0},
		{"", "sample_spec", 1, 0},
	} {
		rates, err := p.find(providerAt(c.upstream, llmapi.OpenAI), c.model)
		if cost := rates.Cost(llmapi.Usage{Passes: []llmapi.Tokens{{llmapi.Input: c.size}}}); cost != c.cost || errors.Is(err, llmapi.ErrNoPrice) != (c.cost == 0) {
			t.Errorf("%+v: %d, %v", c, cost, err)
		}
	}
	if _, err := p.rates["gpt"].Maximum(llmapi.Demand{Route: llmapi.Chat}); !errors.Is(err, llmapi.ErrNoPrice) || p.rates["gpt"].MaxOutput != 4096 {
		t.Errorf("a chat with %+v: %v", p.rates["gpt"], err)
	}
}

// Each mistake is on line 2.
var mistakes = map[string]string{
	`"m": {"input_cost_per_token": 1e-6,}`:                                  "remove the comma",
	`"m": {"input_cost_per_token": -1e-6, "litellm_provider": "openai"}`:    "from 0 to",
	`"m": {"input_cost_per_token": "$2.50"}`:                                "write dollars as a number",
	`"m": {"input_cost_per_token": 1e999999999}`:                            "write dollars as a number",
	`"m": {"input_cost_per_token": 1e-6, "input_cost_per_token": 2e-6}`:     "given twice",
	`"m": {"input_cost_per_token": 1e-6, "output_cost_per_tokn": 2e-6}`:     `did you mean "output_cost_per_token"`,
	`"m": {"inputCostPerToken": 1e-6}`:                                      `did you mean "input_cost_per_token"`,
	`"m": {"input_cost_per_token": 0, "input_cost_per_token_above_9K": 1}`:  "a rate may end in",
	`"m": {"input_cost_per_token": 1e-6, "max_output_tokens": "16k"}`:       "whole number",
	`"m": {"input_cost_per_token": 1e-6, "tiered_pricing": [{"range": 5}]}`: `needs a "range"`,
	`"m": {"input": 2.5}`:                     `no "input_cost_per_token"`,
	`"m ": {"input_cost_per_token": 1e-6}`:    "stray space",
	`"m": 2.5`:                                "expected a model",
	`"first": {"input_cost_per_token": 1e-6}`: "listed twice",
}

const firstLine = `{"first": {"input_cost_per_token": 1e-6},` + "\n"

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	t.Parallel()
	for line, reason := range mistakes {
		if _, err := parsePrices([]byte(firstLine + line + "\n}")); err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: %v, want %q", line, err, reason)
		}
	}
}

func TestPricesFollowTheirFile(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "prices.json")
	write := func(price string) {
		if err := os.WriteFile(path, []byte("\ufeff{\r\n\"m\": {\"input_cost_per_token\": "+price+"}}"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("1e-6")
	var log bytes.Buffer
	m, err := New(Options{Kind: "openai", Prices: path, Log: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	for _, step := range [][2]string{{"1e-6", "1"}, {"2e-6", "2"}, {"oops", "2"}, {"oops", "2"}, {`"3e-6"`, "3"}, {"2.5", "2500000"}} {
		write(step[0])
		if rates, err := m.Rates("m"); err != nil || rates.Bands[0].PerToken[llmapi.Input].String() != step[1] {
			t.Errorf("after %s: %+v, %v", step[0], rates, err)
		}
	}
	if text := log.String(); strings.Count(text, "prices.json:2: invalid JSON") != 1 || strings.Count(text, "price of a million") != 1 {
		t.Errorf("the log has:\n%s", text)
	}
}

// A file gives an error with its line, or rates that reach an agent unchanged.
func FuzzPrices(f *testing.F) {
	f.Add(oddFile)
	for line := range mistakes {
		f.Add(firstLine + line + "}")
	}
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parsePrices([]byte(text))
		if err != nil {
			if _, ok := errors.AsType[*userfile.LineError](err); !ok {
				t.Fatalf("no line in %v", err)
			}
			return
		}
		for _, rates := range p.rates {
			var sent llmapi.Rates
			data, err := json.Marshal(rates)
			if err = errors.Join(err, json.Unmarshal(data, &sent)); err != nil {
				t.Fatal(err)
			}
			d := llmapi.Demand{Route: llmapi.Embeddings, Text: 300_000}
			want, _ := rates.Maximum(d)
			got, err := sent.Maximum(d)
			if cost := rates.Cost(llmapi.Usage{Passes: []llmapi.Tokens{{llmapi.Input: d.Text}}}); err != nil || got != want || cost > want {
				t.Fatalf("%s: maximum %d, want %d, and cost %d: %v", data, got, want, cost, err)
			}
		}
	})
}
