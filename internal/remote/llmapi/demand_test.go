package llmapi_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

type endpoint struct {
	api  *llmapi.API
	path string
}

var (
	chat        = endpoint{llmapi.OpenAI, "/v1/chat/completions"}
	completions = endpoint{llmapi.OpenAI, "/v1/completions"}
	responses   = endpoint{llmapi.OpenAI, "/v1/responses"}
	embeddings  = endpoint{llmapi.OpenAI, "/v1/embeddings"}
	messages    = endpoint{llmapi.Anthropic, "/v1/messages"}
	generate    = endpoint{llmapi.Gemini, "/v1beta/models/g:generateContent"}
	endpoints   = []endpoint{chat, completions, responses, embeddings, messages, generate}
)

func (e endpoint) demand(body string) (llmapi.Demand, error) {
	return e.api.Demand(http.MethodPost, e.path, []byte(body))
}

func TestRoutes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		call  string
		route llmapi.Route
		model string
	}{
		{"openai POST /chat/completions", llmapi.Chat, ""},
		{"openai POST /api/paas/v4/chat/completions", llmapi.Chat, ""},
		{"openai POST /V1/Chat/Completions/", llmapi.Chat, ""},
		{"openai POST /models/chat/completions", llmapi.Chat, ""},
		{"openai POST /openai/deployments/big/chat/completions", llmapi.Chat, "big"},
		{"openai POST /models/org/big/v1/chat/completions", llmapi.Chat, "org/big"},
		{"openai POST /v1/engines/big/completions", llmapi.Completions, "big"},
		{"openai POST /v1/responses/compact", llmapi.Responses, ""},
		{"openai POST /v1/embeddings", llmapi.Embeddings, ""},
		{"openai GET /v1/models", llmapi.Free, ""},
		{"openai GET /openai/v1/models/org/big", llmapi.Free, ""},
		{"openai POST /v1/responses/input_tokens", llmapi.Free, ""},
		{"openai DELETE /v1/models/big", llmapi.Unknown, ""},
		{"openai GET /v1/responses/models", llmapi.Unknown, ""},
		{"openai GET /v1/models/../files", llmapi.Unknown, ""},
		{"openai POST /v1/images/generations", llmapi.Unknown, ""},
		{"openai POST /v1/batches", llmapi.Unknown, ""},
		{"anthropic POST /v1/messages", llmapi.Messages, ""},
		{"anthropic POST /v1/projects/p/locations/l/publishers/anthropic/models/c@20250101:streamRawPredict", llmapi.Messages, "c@20250101"},
		{"anthropic POST /v1/messages/count_tokens", llmapi.Free, ""},
		{"anthropic POST /v1/messages;/v1/messages/count_tokens", llmapi.Unknown, ""},
		{"anthropic POST /v1/messages/batches", llmapi.Unknown, ""},
		{"gemini POST /v1beta/models/g-2.5:streamGenerateContent", llmapi.Generate, "g-2.5"},
		{"gemini POST /v1beta/models/e:batchEmbedContents", llmapi.Embed, "e"},
		{"gemini POST /v1beta/models/g:countTokens", llmapi.Free, ""},
		{"gemini POST /v1beta/models/g:generateContent:countTokens", llmapi.Unknown, ""},
		{"gemini GET /v1beta/models/g:generateContent", llmapi.Unknown, ""},
		{"gemini POST /v1beta/cachedContents", llmapi.Unknown, ""},
	} {
		words := strings.Fields(c.call)
		api, err := llmapi.Named(words[0])
		if err != nil {
			t.Fatal(err)
		}
		if route, model := api.Route(words[1], words[2]); route != c.route || model != c.model {
			t.Errorf("%s: route %d of %q, want %d of %q", c.call, route, model, c.route, c.model)
		}
		if _, err := api.Demand(words[1], words[2], []byte("{}")); errors.Is(err, llmapi.ErrUnknownRoute) != (c.route == llmapi.Unknown) {
			t.Errorf("%s: %v", c.call, err)
		}
	}
}

func TestTheModelIsTheOneThatTheServerRuns(t *testing.T) {
	t.Parallel()
	for e, body := range map[endpoint]string{
		chat: `{"messages":[{"model":"small"}],"m\u006fdel":"b\u0069g"}`,
		{llmapi.OpenAI, "/openai/deployments/big/chat/completions"}: `{"model":"small"}`,
		{llmapi.Gemini, "/v1/models/big:generateContent"}:           `{"model":"models/big"}`,
	} {
		if d, err := e.demand(body); err != nil || d.Model != "big" {
			t.Errorf("%s %s: %q, %v", e.path, body, d.Model, err)
		}
	}
}

func TestOutputBounds(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		endpoint
		body string
		want uint64
	}{
		{chat, `{}`, 1000},
		{chat, `{"max_tokens":null,"n":2}`, 2000},
		{chat, `{"max_tokens":-1}`, 1000},
		{chat, `{"max_completion_tokens":1e1,"n":3}`, 30},
		{chat, `{"max_completion_tokens":1,"max_tokens":5000}`, 5000},
		{chat, `{"max_output_tokens":1}`, 1000},
		{completions, `{"max_tokens":10,"n":2,"best_of":3,"prompt":["a","b"]}`, 60},
		{completions, `{"max_tokens":10,"prompt":[1,2,3]}`, 10},
		{responses, `{"max_output_tokens":20}`, 20},
		{responses, `{"max_tokens":20}`, 1000},
		{embeddings, `{"input":["a","b"],"max_tokens":5}`, 0},
		{messages, `{"max_tokens":7}`, 7},
		{generate, `{"generationConfig":{"maxOutputTokens":10,"candidateCount":4}}`, 40},
		{generate, `{"generation_config":{"max_output_tokens":"10","candidate_count":2}}`, 20},
	} {
		d, err := c.demand(c.body)
		if _, output := llmapi.TokenRates(1, 1000).Bounds(d); err != nil || output != c.want {
			t.Errorf("%s %s: %d, %v; want %d", c.path, c.body, output, err, c.want)
		}
	}
}

func TestInputBounds(t *testing.T) {
	t.Parallel()
	const window, blob = 200_000, 300_000
	for _, c := range []struct {
		endpoint
		body  string
		least uint64
	}{
		{chat, `{"messages":[{"role":"user","content":"hello \ud83d"}]}`, 64},
		{chat, `{"messages":[{"role":"user","content":"BLOB"}]}`, blob},
		{chat, `{"messages":[{"content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,BLOB"}}]}]}`, 5000},
		{chat, `{"model":"gpt-4o-mini","messages":[{"content":[{"type":"image_url","image_url":{"url":"https://a"}}]}]}`, 50_000},
		{chat, `{"messages":[{"content":[{"type":"file","file":{"file_id":"f"}}]}]}`, window},
		{chat, `{"messages":[{"content":[{"type":"input_audio","input_audio":{"data":"BLOB"}}]}]}`, window},
		{chat, `{"tools":[{"type":"function"}]}`, 1024},
		{responses, `{"input":"hi","previous_response_id":"r"}`, window},
		{responses, `{"input":"hi","previous_response_id":null}`, 64},
		{responses, `{"input":[{"id":"msg_1"}]}`, window},
		{responses, `{"tools":[{"type":"web_search"}]}`, window},
		{responses, `{"input":[{"type":"computer_call_output","output":{"type":"computer_screenshot","image_url":"BLOB"}}]}`, 5000},
		{messages, `{"messages":[{"content":[{"type":"tool_result","content":[{"type":"image","source":{"data":"BLOB"}}]}]}]}`, 5000},
		{messages, `{"messages":[{"content":[{"type":"tool_use","input":{"type":"image","source":{"data":"BLOB"}}}]}]}`, blob},
		{messages, `{"messages":[{"content":[{"type":"document","source":{"type":"text","data":"BLOB"}}]}]}`, blob},
		{messages, `{"messages":[{"content":[{"type":"document","source":{"type":"url","url":"https://a"}}]}]}`, window},
		{generate, `{"contents":{"parts":{"inline_data":{"mime_type":"image/png","data":"BLOB"}}}}`, 5000},
		{generate, `{"contents":[{"parts":[{"fileData":{"fileUri":"u"}}]}]}`, window},
		{generate, `{"cachedContent":"c"}`, window},
		{generate, `{"tools":[{"functionDeclarations":[{}]}]}`, 1024},
		{generate, `{"tools":[{"googleSearch":{}}]}`, window},
	} {
		d, err := c.demand(strings.ReplaceAll(c.body, "BLOB", strings.Repeat("A", blob)))
		if input, _ := llmapi.TokenRates(window, 1).Bounds(d); err != nil || input < c.least || input > c.least+250 {
			t.Errorf("%s %s: %d, %v; want a little over %d", c.path, c.body, input, err, c.least)
		}
	}
}

var refused = []struct {
	endpoint
	body, reason string
}{
	{chat, `{"model":"big","model":"small"}`, "duplicate"},
	{chat, `{"model":"big","\u006dodel":"small"}`, "duplicate"},
	{chat, `{"model":"small","Model":"big"}`, `write the key "Model" as "model"`},
	{chat, `{"model":"small","model\u0000":"big"}`, "plain ASCII"},
	{chat, `{"model":"small","model\ud800":"big"}`, "plain ASCII"},
	{chat, `{"ſtream":true}`, "plain ASCII"},
	{chat, `{"max_tokens":1,"maxTokens":9999}`, `as "max_tokens"`},
	{chat, `{"stream":true,"stream_options":{"include_usage":true,"Include_Usage":false}}`, `as "include_usage"`},
	{chat, `{"stream":"true"}`, "true or false"},
	{chat, `{"model":["big"]}`, "must be a string"},
	{chat, `{"n":1.5}`, "whole number"},
	{chat, `{"n":"NaN"}`, "whole number"},
	{chat, `{"max_tokens":1e300}`, "whole number"},
	{chat, `{"n":100000}`, "the limit is 65536"},
	{chat, `{"model":"small"}{"model":"big"}`, "goes on"},
	{chat, `{"model":"small"`, "not valid JSON"},
	{chat, ``, "not a JSON object"},
	{chat, "\x1f\x8b\x08", "compressed"},
	{chat, "{\"model\":\"\xff\"}", "not UTF-8"},
	{responses, `{"background":true}`, "background"},
	{generate, `{"model":"models/other"}`, "its path names"},
	{generate, `{"generationConfig":null,"generation_config":{}}`, "both"},
}

func TestARequestWithTwoReadingsIsRefused(t *testing.T) {
	t.Parallel()
	for _, c := range refused {
		if _, err := c.demand(c.body); err == nil || !strings.Contains(err.Error(), c.reason) {
			t.Errorf("%q: %v, want %q", c.body, err, c.reason)
		}
	}
}

// A server that reads JSON as Go does, ignoring case and keeping the last key, agrees with any demand.
func FuzzDemand(f *testing.F) {
	for _, c := range refused {
		f.Add(c.body)
	}
	f.Add(`{"model":"m","max_tokens":9,"n":2,"stream":true,"messages":[{"content":[{"type":"image","source":{}},{"type":"document","source":{"data":""}}]}]}`)
	f.Add(`{"contents":[{"parts":[{"inlineData":{"mimeType":"image/png","data":"AA"}}]}],"tools":[{}],"prompt":["a",[1]]}`)
	f.Fuzz(func(t *testing.T, body string) {
		for _, e := range endpoints {
			d, err := e.demand(body)
			if err != nil {
				continue
			}
			if most, err := llmapi.TokenRates(9, 9).Maximum(d); err != nil || most == 0 || d.Text > uint64(len(body))+2000 {
				t.Fatalf("%s: maximum %d of %+v: %v", e.path, most, d, err)
			}
			var seen struct {
				Model string
				Max   float64 `json:"max_tokens"`
				N     float64
			}
			if e == chat && json.Unmarshal([]byte(body), &seen) == nil && (seen.Model != d.Model || seen.Max > float64(d.Output) || seen.N > float64(d.Choices)) {
				t.Fatalf("a server sees %+v in %+v", seen, d)
			}
		}
	})
}
