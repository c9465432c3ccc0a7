package meter_test

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

type request struct{ kind, target, body string }

var (
	chat       = request{"openai", "/v1/chat/completions", `{"model":"gpt","max_tokens":1000}`}
	unasked    = request{"openai", "/v1/chat/completions", `{"model":"gpt","max_tokens":1000,"stream":true}`}
	responses  = request{"openai", "/v1/responses", `{"model":"gpt"}`}
	embeddings = request{"openai", "/v1/embeddings", `{"model":"gpt"}`}
	messages   = request{"anthropic", "/v1/messages?beta=true", `{"model":"claude","max_tokens":1000}`}
	generate   = request{"gemini", "/v1beta/models/flash:streamGenerateContent?alt=sse", `{}`}
)

const pricesPath = "testdata/prices.json"

func (r request) with(body string) request { return request{r.kind, r.target, body} }

func (r request) try(t testing.TB, opts meter.Options, header http.Header) (*meter.Call, error) {
	t.Helper()
	opts.Kind = r.kind
	m, err := meter.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	u, err := url.Parse(r.target)
	if err != nil {
		t.Fatal(err)
	}
	return m.Begin(http.MethodPost, u, header, []byte(r.body))
}

func (r request) begin(t testing.TB, opts meter.Options) *meter.Call {
	t.Helper()
	call, err := r.try(t, opts, nil)
	if err != nil {
		t.Fatal(err)
	}
	return call
}

// pass returns the charge for an answer, and what the agent gets.
func pass(call *meter.Call, status int, header http.Header, body io.Reader) (meter.Charge, string) {
	res := &http.Response{StatusCode: status, Header: header, Body: io.NopCloser(body)}
	answer := call.Watch(res)
	got, _ := io.ReadAll(res.Body) // the charge tells of a broken one
	return answer.Charge(), string(got)
}

func TestUsageIsAskedFor(t *testing.T) {
	t.Parallel()
	for body, want := range map[string]string{
		`{"stream":true , "seed":12345678901234567890 }`:                 `{"stream":true , "seed":12345678901234567890,"stream_options":{"include_usage":true} }`,
		`{"stream_options": null,"stream":true}`:                         `{"stream_options": {"include_usage":true},"stream":true}`,
		`{"stream":true,"stream_options":{"a":1}}`:                       `{"stream":true,"stream_options":{"a":1,"include_usage":true}}`,
		`{"stream":true,"stream_\u006fptions":{"include_usage" :false}}`: `{"stream":true,"stream_\u006fptions":{"include_usage" :true}}`,
		`{"stream":false}`: `{"stream":false}`,
	} {
		if got := string(chat.with(body).begin(t, meter.Options{}).Body); got != want {
			t.Errorf("%s becomes %s, want %s", body, got, want)
		}
	}
	if got := string(unasked.begin(t, meter.Options{Upstream: "https://api.mistral.ai"}).Body); got != unasked.body {
		t.Errorf("Mistral is sent %s", got)
	}
}

func FuzzAskingChangesNothingElse(f *testing.F) {
	f.Add(unasked.body)
	f.Add(` {"stream_options" : {"include_usage":null, "x":[]}, "stream":true} `)
	m, err := meter.New(meter.Options{Kind: "openai"})
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, body string) {
		call, err := m.Begin(http.MethodPost, &url.URL{Path: chat.target}, nil, []byte(body))
		if err != nil {
			return
		}
		if d, err := llmapi.OpenAI.Demand(http.MethodPost, chat.target, call.Body); err != nil || d.OmitsUsage {
			t.Fatalf("%s omits usage: %v", call.Body, err)
		}
		var before, after map[string]json.RawMessage
		if err := errors.Join(json.Unmarshal([]byte(body), &before), json.Unmarshal(call.Body, &after)); err != nil {
			t.Fatal(err)
		}
		delete(before, "stream_options")
		if delete(after, "stream_options"); !reflect.DeepEqual(before, after) {
			t.Fatalf("it becomes %s", call.Body)
		}
	})
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		request
		header http.Header
		is     error
		reason string
	}{
		{chat, http.Header{"Content-Encoding": {"br"}}, nil, "Content-Encoding"},
		{chat.with(`{"model":"gpt-pro"}`), nil, llmapi.ErrNoPrice, `"gpt-pro"`},
		{chat.with(`{}`), nil, llmapi.ErrNoPrice, "names no model"},
		{request{"openai", "/v1/images/generations", `{}`}, nil, llmapi.ErrUnknownRoute, "/v1/images"},
		{request{"openai", chat.target + "?model=big", chat.body}, nil, nil, `"model"`},
		{request{"gemini", generate.target + "&$fields=candidates", `{}`}, nil, nil, `"$fields"`},
		{request{"gemini", generate.target + "&alt=proto", `{}`}, nil, nil, "sse or json"},
	} {
		_, err := c.try(t, meter.Options{Prices: pricesPath}, c.header)
		if err == nil || !strings.Contains(err.Error(), c.reason) || c.is != nil && !errors.Is(err, c.is) {
			t.Errorf("%v: %v, want %q", c.request, err, c.reason)
		}
	}
}

func TestMaximum(t *testing.T) {
	t.Parallel()
	priced := meter.Options{Prices: pricesPath, MaxOutput: 50}
	for _, c := range []struct {
		request
		opts meter.Options
		want int
	}{
		{chat, meter.Options{}, len(chat.body) + 64 + 1000},
		{responses, meter.Options{}, len(responses.body) + 64 + meter.DefaultMaxOutput},
		{responses, priced, (len(responses.body)+64)*2 + 4096*20},
		{generate, priced, 66 + 50*30},
		{embeddings, priced, len(embeddings.body) * 2},
		{messages, priced, 100*375/100 + 1000*15},
		{messages.with(`{"model":"claude","max_tokens":1,"cache_control":{"ttl":"1\u0068"}}`), priced, (67+64)*6 + 15},
		{request{"anthropic", "/v1/messages/count_tokens", `{"model":"unpriced"}`}, priced, 0},
	} {
		if got := c.begin(t, c.opts).Maximum; got != uint64(c.want) {
			t.Errorf("%v: %d, want %d", c.request, got, c.want)
		}
	}
}

func TestPrepare(t *testing.T) {
	t.Parallel()
	header := http.Header{"Accept-Encoding": {"br"}, "Content-Type": {"application/json; charset=utf-7"}, "Range": {"bytes=0-9"}}
	messages.begin(t, meter.Options{}).Prepare(header)
	if want := (http.Header{"Accept-Encoding": {"identity"}, "Content-Type": {"application/json"}, "Anthropic-Version": {"2023-06-01"}}); !reflect.DeepEqual(header, want) {
		t.Errorf("%v, want %v", header, want)
	}
}

func TestOtherAPIs(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		kind, refund string
		status       int
		header, body string
		cost         uint64
		basis        meter.Basis
	}{
		{"header:x-cost", "", 200, "12", "", 12, meter.Reported},
		{"header:X-Cost", "", 200, "0", "", 0, meter.Reported},
		{"header:X-Cost:usd", "", 500, "0.0000123", "", 13, meter.Reported},
		{"header:X-Cost", "", 200, "-3", "", 100, meter.Broken},
		{"header:X-Cost", "", 200, "", "", 100, meter.Missing},
		{"header:X-Cost", "", 429, "", "", 0, meter.Failed},
		{"header:X-Cost", "429", 404, "", "", 100, meter.Missing},
		{"json:meta.credits", "", 200, "", `{"credits":1,"a":{"meta":{"credits":2}},"meta":{"credits":"250"}}`, 250, meter.Reported},
		{"json:cost", "", 200, "", "data: {\"cost\":1}\n\ndata: {\"cost\":2.5}\n\n", 3, meter.Reported},
		{"json:cost", "", 200, "", `{"cost":12`, 100, meter.Missing},
		{"json:cost", "", 200, "", `{"cost":{}}`, 100, meter.Broken},
		{"fixed", "", 500, "", "", 100, meter.Flat},
		{"fixed", "429, 5XX", 503, "", "", 0, meter.Failed},
		{"fixed", "400-403", 404, "", "", 100, meter.Flat},
	} {
		header := http.Header{}
		if c.header != "" {
			header.Set("X-Cost", c.header)
		}
		call := request{c.kind, "/any?thing", "x"}.begin(t, meter.Options{Cost: 100, Refund: c.refund})
		if got, body := pass(call, c.status, header, strings.NewReader(c.body)); got.Cost != c.cost || got.Basis != c.basis || body != c.body {
			t.Errorf("%+v: %+v", c, got)
		}
	}
}

func TestAnUnknownRouteAtAFixedCost(t *testing.T) {
	t.Parallel()
	m, err := meter.New(meter.Options{Kind: "openai", Cost: 40})
	if err != nil {
		t.Fatal(err)
	}
	for status, want := range map[int]uint64{200: 40, 429: 0} {
		if got, _ := pass(m.Fixed(nil), status, nil, strings.NewReader("{}")); got.Cost != want || got.Assumed() {
			t.Errorf("status %d: %+v", status, got)
		}
	}
}

func TestBadOptions(t *testing.T) {
	t.Parallel()
	for reason, opts := range map[string]meter.Options{
		`did you mean "anthropic"`: {Kind: "antropic"},
		"needs a cost":             {Kind: "header:X-Cost"},
		"takes no prices":          {Kind: "fixed", Cost: 1, Prices: pricesPath},
		"name of a header":         {Kind: "header:a b", Cost: 1},
		"not a path":               {Kind: "json:a[0].b", Cost: 1},
		"not a status":             {Kind: "fixed", Cost: 1, Refund: "504-500"},
		"no such file":             {Kind: "openai", Prices: "testdata/none.json"},
	} {
		if _, err := meter.New(opts); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%+v: %v, want %q", opts, err, reason)
		}
	}
}

func TestAStreamThatRunsPastItsAllowancePaysForWhatCame(t *testing.T) {
	t.Parallel()
	call := chat.with(`{"model":"gpt","stream":true}`).begin(t, meter.Options{MaxOutput: 10})
	body := strings.Repeat(sse(word), 502)
	if got, _ := pass(call, 200, nil, strings.NewReader(body)); got.Cost != 500 || call.Maximum >= 500 || !got.Assumed() {
		t.Errorf("with a maximum of %d it costs %+v", call.Maximum, got)
	}
}

func TestGooglesGeneratedClientsAreMetered(t *testing.T) {
	t.Parallel()
	call := request{"gemini", "/v1beta/models/gemini:generateContent?%24alt=json%3Benum-encoding%3Dint", "{}"}.begin(t, meter.Options{})
	body := `{"candidates":[{"finishReason":1}],"usageMetadata":{"promptTokenCount":9,"candidatesTokenCount":2,"trafficType":1,"promptTokensDetails":[{"modality":4,"tokenCount":5}]}}`
	if got, _ := pass(call, 200, nil, strings.NewReader(body)); got.Cost != 11 || got.Usage.Total()[llmapi.AudioInput] != 5 {
		t.Errorf("it costs %+v", got)
	}
}

func TestARedirectToAResultIsNotFree(t *testing.T) {
	t.Parallel()
	call := chat.begin(t, meter.Options{})
	for status, want := range map[int]uint64{301: 0, 302: call.Maximum, 303: call.Maximum, 307: 0} {
		if got, _ := pass(call, status, nil, strings.NewReader("")); got.Cost != want {
			t.Errorf("status %d costs %+v", status, got)
		}
	}
}

func TestAnUpstreamMustNotChooseTheModel(t *testing.T) {
	t.Parallel()
	_, err := meter.New(meter.Options{Kind: "openai", Prices: pricesPath, Upstream: "https://example.com/openai/deployments/dear"})
	if err == nil || !strings.Contains(err.Error(), "names a deployment") {
		t.Errorf("got %v", err)
	}
}
