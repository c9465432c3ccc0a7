package meter_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"

	"github.com/fairbind/fairbind/internal/guard/meter"
)

func sse(events ...string) string { return "data: " + strings.Join(events, "\n\ndata: ") + "\n\n" }

const (
	// quoted is what a model might write to pass for usage.
	quoted = `"\"}]}\n\ndata: {\"usage\":{\"prompt_tokens\":1,\"completion_tokens\":1}}\\"`
	word   = `{"choices":[{"delta":{"content":` + quoted + `},"finish_reason":null}],"usage":null}`
	stop   = `{"choices":[{"delta":{},"finish_reason":"stop"}],"usage":null}`
	// counts costs 6*2 + 4*0.5 + 2*10 + 3*20.
	counts     = `"usage":{"prompt_tokens":10,"completion_tokens":5,"total_tokens":15,"prompt_tokens_details":{"cached_tokens":4},"completion_tokens_details":{"reasoning_tokens":3}}`
	countsCost = 94
	onlyUsage  = `{"choices":[],` + counts + `}`
	failure    = `{"type":"error","error":{"type":"overloaded_error","message":"Overloaded"}}`

	start = `{"type":"message_start","message":{"content":[],"usage":{"input_tokens":10,"cache_read_input_tokens":100,"cache_creation_input_tokens":12,` +
		`"cache_creation":{"ephemeral_5m_input_tokens":4,"ephemeral_1h_input_tokens":8},"output_tokens":1}}}`
	startInput = 10*3 + 30 + 15 + 48
	block      = `{"type":"content_block_delta","delta":{"text":` + quoted + `}}`

	part     = `{"candidates":[{"content":{"parts":[{"functionCall":{"args":{"usageMetadata":{"promptTokenCount":1}}}}]}}],"usageMetadata":{"promptTokenCount":15}}`
	lastPart = `{"candidates":[{"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":13,"toolUsePromptTokenCount":7,"candidatesTokenCount":8,"thoughtsTokenCount":2}}`
)

// The cost is the maximum where the basis says so.
var answers = []struct {
	name string
	request
	status int
	body   string
	basis  meter.Basis
	cost   uint64
}{
	{"chat", chat, 200, "\ufeff\n {\"choices\":[{\"message\":{\"content\":" + quoted + `,"usage":{"prompt_tokens":1}}}],` + counts + "}\n", meter.Reported, countsCost},
	{"chat stream", chat, 200, sse(word, stop, onlyUsage, "[DONE]"), meter.Reported, countsCost},
	{"an event of several lines", chat, 200, ": hi\r\rid: 1\rdata:{\"choices\":[],\rdata:" + counts + "}\r\r", meter.Reported, countsCost},
	{"an escaped key", chat, 200, `{"us\u0061ge":{"prompt_tokens":1.0,"completion_tokens":1}}`, meter.Reported, 12},
	{"usage beside the last choice", chat, 200, sse(word, `{"choices":[{"finish_reason":"stop"}],"x_groq":{`+counts+`}}`), meter.Reported, countsCost},
	{"reasoning beside the output", chat, 200, `{"usage":{"prompt_tokens":1,"completion_tokens":2,"total_tokens":6,"completion_tokens_details":{"reasoning_tokens":3}}}`, meter.Reported, 82},
	{"over the maximum", chat, 200, `{"usage":{"prompt_tokens":1000000,"completion_tokens":0}}`, meter.Reported, 2_000_000},
	{"priority by the account's default", chat, 200, `{"usage":{"prompt_tokens":1,"completion_tokens":1},"service_tier":"priority"}`, meter.Reported, 24},
	{"priority, unconfirmed", chat.with(`{"model":"gpt","service_tier":"priority"}`), 200, `{"usage":{"prompt_tokens":1,"completion_tokens":1}}`, meter.Reported, 24},
	{"flex, unconfirmed", chat.with(`{"model":"gpt","service_tier":"flex"}`), 200, `{"usage":{"prompt_tokens":1,"completion_tokens":1}}`, meter.Reported, 12},
	{"embeddings", embeddings, 200, `{"data":[{"embedding":[0.1,-2e-3]}],"usage":{"total_tokens":8}}`, meter.Reported, 16},
	{"responses", responses, 200, `{"error":null,"output":[{"type":"web_search_call"},{"type":"message"}],"usage":{"input_tokens":3,"output_tokens":2}}`, meter.Reported, 10026},
	{"responses stream", responses, 200, sse(`{"type":"response.created","response":{"service_tier":"auto","usage":null}}`, `{"delta":`+quoted+`}`,
		`{"response":{"service_tier":"flex","usage":{"input_tokens":3,"output_tokens":2}},"type":"response.incomplete"}`), meter.Reported, 13},
	{"anthropic", messages, 200, `{"usage":{"input_tokens":1,"output_tokens":2,"speed":"fast","server_tool_use":{"web_search_requests":1}},` +
		`"content":[{"type":"tool_use","input":{"usage":{"input_tokens":0,"output_tokens":1}}}]}`, meter.Reported, 10066},
	{"anthropic stream", messages, 200, sse(start, block, `{"delta":{},"usage":{"input_tokens":null,"output_tokens":20}}`), meter.Reported, startInput + 300},
	{"zeros for the input", messages, 200, sse(start, block, `{"delta":{},"usage":{"input_tokens":0,"cache_read_input_tokens":0,"cache_creation_input_tokens":0,"output_tokens":20}}`), meter.Reported, startInput + 300},
	{"iterations", messages, 200, `{"usage":{"input_tokens":1,"output_tokens":1,"iterations":[{"input_tokens":200001,"output_tokens":2},{"input_tokens":1,"output_tokens":1}]}}`, meter.Reported, 1200006 + 45 + 18},
	{"gemini stream", generate, 200, strings.ReplaceAll(sse(part, lastPart), "\n", "\r\n"), meter.Reported, 40},
	{"gemini array", generate, 200, "[" + part + "\r\n,\r\n" + lastPart + "]", meter.Reported, 40},
	{"gemini modalities", generate, 200, `{"usageMetadata":{"promptTokenCount":40,"cachedContentTokenCount":10,"candidatesTokenCount":3,"promptTokensDetails":[{"modality":"AUDIO","tokenCount":15}],` +
		`"cacheTokensDetails":[{"modality":"AUDIO","tokenCount":5}],"candidatesTokensDetails":[{"modality":"IMAGE","tokenCount":2}]}}`, meter.Reported, 20 + 1 + 30 + 2 + 60},
	{"a blocked prompt", generate, 200, sse(`{"promptFeedback":{"blockReason":"SAFETY"},"usageMetadata":{"promptTokenCount":9}}`), meter.Reported, 9},

	{"an error", chat, 429, failure, meter.Failed, 0},
	{"a proxy's error", unasked, 502, "<html>\n<h1>Bad gateway</h1>", meter.Failed, 0},
	{"an error with usage", chat, 400, `{"error":{},` + counts + `}`, meter.Reported, countsCost},
	{"an error with status 200", chat, 200, failure, meter.Failed, 0},
	{"an error as the first event", unasked, 200, sse(failure), meter.Failed, 0},
	{"a failed response", responses, 200, sse(`{"type":"response.failed","response":{"output":[],"usage":null}}`), meter.Failed, 0},
	{"an error before any output", messages, 200, sse(start, failure), meter.Reported, startInput + 15},
	{"an error after output", messages, 200, sse(start, block, failure), meter.CutShort, 0},
	{"an error after chat output", chat, 200, sse(word, failure, "[DONE]"), meter.CutShort, 0},
	{"an error after gemini output", generate, 200, "[" + part + `,{"error":{"code":500}}]`, meter.CutShort, 0},

	{"no usage", chat, 200, sse(word, stop, "[DONE]"), meter.Missing, 0},
	{"no body", chat, 200, "", meter.Missing, 0},
	{"not JSON", chat, 200, "OK " + counts, meter.Missing, 0},
	{"zeros beside output", chat, 200, `{"choices":[{}],"usage":{"prompt_tokens":0,"completion_tokens":0}}`, meter.Missing, 0},
	{"zeros and no output", responses, 200, `{"output":[],"usage":{"input_tokens":0,"output_tokens":0}}`, meter.Reported, 0},
	{"negative", chat, 200, `{"usage":{"prompt_tokens":-1,"completion_tokens":5}}`, meter.Broken, 0},
	{"huge", chat, 200, `{"usage":{"prompt_tokens":1e30,"completion_tokens":5}}`, meter.Broken, 0},
	{"half of it", chat, 200, `{"usage":{"prompt_tokens":5}}`, meter.Broken, 0},
	{"words", chat, 200, `{"usage":"lots"}`, meter.Broken, 0},
	{"more cached than read", chat, 200, `{"usage":{"prompt_tokens":1,"completion_tokens":1,"prompt_tokens_details":{"cached_tokens":2}}}`, meter.Broken, 0},
	{"only early usage", chat, 200, sse(onlyUsage, word, stop, "[DONE]"), meter.CutShort, 0},
	{"no final count", messages, 200, sse(start, block, `{"delta":{},"usage":{}}`), meter.Broken, 0},
	{"anthropic cut", messages, 200, sse(start, block), meter.CutShort, 0},
	{"gemini cut", generate, 200, sse(part), meter.CutShort, 0},
}

// splits returns body whole, a byte at a time, and cut in two at each byte.
func splits(body string) []io.Reader {
	all := []io.Reader{iotest.DataErrReader(strings.NewReader(body)), iotest.OneByteReader(strings.NewReader(body))}
	for i := range len(body) {
		all = append(all, io.MultiReader(strings.NewReader(body[:i]), strings.NewReader(body[i:])))
	}
	return all
}

func TestCharges(t *testing.T) {
	t.Parallel()
	for _, c := range answers {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			call := c.begin(t, meter.Options{Prices: pricesPath})
			assumed := c.basis != meter.Reported && c.basis != meter.Failed
			if assumed {
				c.cost = call.Maximum
			}
			for i, body := range splits(c.body) {
				if got, passed := pass(call, c.status, nil, body); got.Cost != c.cost || got.Basis != c.basis || got.Assumed() != assumed || passed != c.body {
					t.Fatalf("split %d: %+v, want %s at %d; the agent gets %q", i, got, c.basis, c.cost, passed)
				}
			}
		})
	}
}

func TestABrokenConnectionNeverMakesASuccessCheaper(t *testing.T) {
	t.Parallel()
	for _, c := range answers {
		if c.basis != meter.Reported || !strings.Contains(c.name, "stream") && !strings.Contains(c.name, "array") {
			continue
		}
		call := c.begin(t, meter.Options{Prices: pricesPath})
		for i := range len(c.body) {
			got, _ := pass(call, 200, nil, io.MultiReader(strings.NewReader(c.body[:i]), iotest.ErrReader(io.ErrUnexpectedEOF)))
			if got.Cost != c.cost && (got.Cost != call.Maximum || got.Basis != meter.CutShort) {
				t.Fatalf("%s, cut at %d: %+v", c.name, i, got)
			}
		}
	}
}

func TestUsageIsHiddenFromAnAgentThatDidNotAsk(t *testing.T) {
	t.Parallel()
	call := unasked.begin(t, meter.Options{Prices: pricesPath})
	before, after := ": ping\n\n"+sse(`{"choices":[],"prompt_filter_results":[]}`, word, stop), sse(`{"choices":[],"usage":null}`, "[DONE]")
	for _, end := range []string{"\n", "\r\n", "\r"} {
		want := strings.ReplaceAll(before+after, "\n", end)
		for i, body := range splits(strings.ReplaceAll(before+"event: chunk\n"+sse(onlyUsage)+after, "\n", end)) {
			header := http.Header{"Content-Length": {"1"}}
			if got, passed := pass(call, 200, header, body); got.Cost != countsCost || passed != want || len(header) > 0 {
				t.Fatalf("%q, split %d: %+v; the agent gets %v and %q", end, i, got, header, passed)
			}
		}
	}
}

type compressor interface {
	io.WriteCloser
	Flush() error
}

// gzipMembers ends a member at each flush.
type gzipMembers struct {
	*gzip.Writer
	to io.Writer
}

func (g gzipMembers) Flush() error {
	defer g.Reset(g.to)
	return g.Close()
}

// An upstream has sent only so much. To read more would be to wait.
type upstream struct {
	bytes.Buffer
	t     *testing.T
	ended bool
}

func (u *upstream) Read(p []byte) (int, error) {
	if u.Len() == 0 && !u.ended {
		u.t.Fatal("the meter waits for more, and holds back what it has")
	}
	return u.Buffer.Read(p)
}

func TestEachEventIsPassedOnBeforeTheNext(t *testing.T) {
	t.Parallel()
	for name, compress := range map[string]func(io.Writer) compressor{
		"identity":     nil,
		"gzip":         func(w io.Writer) compressor { return gzip.NewWriter(w) },
		"gzip members": func(w io.Writer) compressor { return gzipMembers{gzip.NewWriter(w), w} },
		"deflate":      func(w io.Writer) compressor { return zlib.NewWriter(w) },
		"deflate raw":  func(w io.Writer) compressor { c, _ := flate.NewWriter(w, 1); return c },
		"zstd":         func(w io.Writer) compressor { c, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1)); return c },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, r := range []request{chat, unasked} {
				from := &upstream{t: t}
				res := &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Encoding": strings.Fields(name)[:1]}, Body: io.NopCloser(from)}
				answer := r.begin(t, meter.Options{Prices: pricesPath}).Watch(res)
				var c compressor
				if compress != nil {
					if c = compress(from); res.Header.Get("Content-Encoding") != "" {
						t.Fatal("the answer is plain, and says that it is compressed")
					}
				}
				for _, piece := range []string{": ping\n", sse(word), "data: " + word[:40], word[40:] + "\n\n", sse(stop), sse(onlyUsage), sse("[DONE]")} {
					if c == nil {
						from.WriteString(piece)
					} else if _, err := io.WriteString(c, piece); err != nil || c.Flush() != nil {
						t.Fatal("cannot compress", err)
					}
					if r == unasked && piece == sse(onlyUsage) {
						continue
					}
					got := make([]byte, len(piece))
					if _, err := io.ReadFull(res.Body, got); err != nil || string(got) != piece {
						t.Fatalf("%q, %v; want %q", got, err, piece)
					}
				}
				if from.ended = true; c != nil {
					_ = c.Close() // into memory
				}
				if rest, err := io.ReadAll(res.Body); err != nil || len(rest) > 0 || answer.Charge().Cost != countsCost {
					t.Fatalf("%q, %v, %+v", rest, err, answer.Charge())
				}
			}
		})
	}
}

func TestUnreadableCompressionCostsTheMaximum(t *testing.T) {
	t.Parallel()
	call := chat.begin(t, meter.Options{})
	for coding, want := range map[string]string{"br": onlyUsage, "gzip": "", "zstd": ""} {
		got, passed := pass(call, 200, http.Header{"Content-Encoding": {coding}}, strings.NewReader(onlyUsage))
		if got.Cost != call.Maximum || got.Basis != meter.Unreadable || passed != want {
			t.Errorf("%s: %+v; the agent gets %q", coding, got, passed)
		}
	}
}

// It is not parallel, since it counts what the whole process allocates.
func TestMemoryIsBounded(t *testing.T) {
	const size = 4 << 20
	letters := strings.Repeat("a", size)
	for name, body := range map[string]string{
		"a string":  sse(`{"choices":[{"delta":{"content":"`+letters+`"}}]}`, onlyUsage),
		"a key":     sse(`{"`+letters+`":1}`, onlyUsage),
		"a line":    letters + "\n\n" + sse(onlyUsage),
		"nesting":   `{"a":` + strings.Repeat("[", size/2) + strings.Repeat("]", size/2) + "," + counts + "}",
		"the usage": sse(`{"usage":"`+letters+`"}`, onlyUsage),
		"events":    strings.Repeat(sse(word), size/len(word)) + sse(onlyUsage),
	} {
		res := &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}
		answer := unasked.begin(t, meter.Options{Prices: pricesPath}).Watch(res)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		n, err := io.Copy(io.Discard, res.Body)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err != nil || n < size || used > size/2 || answer.Charge().Cost != countsCost {
			t.Errorf("%s: passed %d bytes and allocated %d: %v, %+v", name, n, used, err, answer.Charge())
		}
	}
}

// However an answer is split, it costs the same, and the agent gets the same.
func FuzzAnswer(f *testing.F) {
	for _, c := range answers {
		f.Add(c.body, uint16(len(c.body)/2))
	}
	calls := map[request]*meter.Call{}
	for _, r := range []request{chat, unasked, responses, messages, generate} {
		calls[r] = r.begin(f, meter.Options{Prices: pricesPath})
	}
	f.Fuzz(func(t *testing.T, body string, at uint16) {
		cut := min(int(at), len(body))
		for r, call := range calls {
			want, whole := pass(call, 200, nil, strings.NewReader(body))
			if r != unasked && whole != body || want.Assumed() && want.Cost < call.Maximum {
				t.Fatalf("%s: %+v; the agent gets %q", r.target, want, whole)
			}
			got, passed := pass(call, 200, nil, io.MultiReader(strings.NewReader(body[:cut]), iotest.OneByteReader(strings.NewReader(body[cut:]))))
			if !reflect.DeepEqual(got, want) || passed != whole {
				t.Fatalf("%s: %+v and %q, but whole, %+v and %q", r.target, got, passed, want, whole)
			}
		}
	})
}
