// Package mockllm stands in for the APIs of OpenAI, Anthropic and Gemini. No model is
// behind it: it answers with filler, and keeps its own count of the tokens that it
// reports. It shares no code with the meter, so that each can check the other.
//
// Words in a prompt steer the answer:
//
//	mock:output=N  N tokens of text, within the request's bound
//	mock:cached=N  N of the input's tokens were cached
//	mock:extra=N   N more tokens of input, as from a server-side tool
//	mock:status=N  an error with that status, which uses no tokens
//	mock:silent=1  a success that reports no usage
//	mock:break=1   the connection breaks before the usage
//
// A request that offers tools gets a call of the first, unless it holds a tool's result.
package mockllm

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
)

const (
	maxBodyBytes = 16 << 20
	// maxSteered bounds each number in a prompt.
	maxSteered    = 1 << 20
	bytesPerToken = 4
)

// filler has a token in each word.
var filler = strings.Fields("This is a stand-in API, and no model wrote this.")

// An API is an http.Handler. Its zero value takes any key.
type API struct {
	// Key, if set, must come in the header where each vendor wants it.
	Key string
	// AnyRoute answers a route of no vendor's with a success that repeats it.
	AnyRoute bool
	// Midway, if set, runs in each success before its usage is sent: in a stream,
	// after the text.
	Midway func(*http.Request)

	calls, tokens atomic.Uint64
}

// Calls counts the requests that have come, whatever their answers.
func (a *API) Calls() uint64 { return a.calls.Load() }

// Tokens sums the input and output of all successes, including those that broke off.
func (a *API) Tokens() uint64 { return a.tokens.Load() }

// A request has the fields of all three APIs.
type request struct {
	Model         string `json:"model"`
	Stream        bool   `json:"stream"`
	StreamOptions struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
	MaxTokens           int `json:"max_tokens"`
	MaxCompletionTokens int `json:"max_completion_tokens"`
	MaxOutputTokens     int `json:"max_output_tokens"`
	GenerationConfig    struct {
		MaxOutputTokens int `json:"maxOutputTokens"`
	} `json:"generationConfig"`
	Messages json.RawMessage `json:"messages"`
	Input    json.RawMessage `json:"input"`
	Contents json.RawMessage `json:"contents"`
	Tools    []struct {
		named
		Function     named   `json:"function"`
		Declarations []named `json:"functionDeclarations"`
	} `json:"tools"`
}

type named struct {
	Name string `json:"name"`
}

// An exchange is one request, and what the answer is to say.
type exchange struct {
	request
	api *API
	w   http.ResponseWriter
	r   *http.Request
	id  uint64

	steered map[string]int
	// input includes cached, and not extra.
	input, cached, extra, output int
	// words are the text, unless the answer calls a tool. cut says that the bound ended them.
	words []string
	cut   bool
	tool  string
}

// A vendor is what differs between the APIs, but for a success.
type vendor struct {
	keyHeader, scheme string
	problem           func(status int, message string) string
}

var (
	steering   = regexp.MustCompile(`mock:([a-z]+)=(\d{1,9})`)
	toolResult = regexp.MustCompile(`"(tool_call_id|function_call_output|tool_result|functionResponse)"`)
	geminiPath = regexp.MustCompile(`^/v1(?:beta)?/models/([^/:]+):(generateContent|streamGenerateContent)$`)
)

func (x *exchange) route() (v vendor, answer func()) {
	switch x.r.Method + " " + x.r.URL.Path {
	case "POST /v1/chat/completions":
		return openAI, x.chat
	case "POST /v1/responses":
		return openAI, x.responses
	case "POST /v1/embeddings":
		return openAI, x.embeddings
	case "POST /v1/messages":
		return anthropic, x.messages
	}
	if match := geminiPath.FindStringSubmatch(x.r.URL.Path); match != nil && x.r.Method == http.MethodPost {
		x.Model, x.Stream = match[1], match[2] != "generateContent"
		return gemini, x.generate
	}
	return openAI, nil
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{api: a, w: w, r: r, id: a.calls.Add(1)}
	v, answer := x.route()
	status, message := http.StatusNotFound, "the stand-in API has no such route"
	if answer != nil {
		status, message = x.read(v)
	}
	w.Header().Set("Content-Type", "application/json")
	if answer == nil && a.AnyRoute {
		x.write(`{"stand_in":true,"received":` + quote(r.Method+" "+r.URL.Path) + "}\n")
		return
	}
	if status != http.StatusOK {
		w.WriteHeader(status)
		x.write(v.problem(status, message))
		return
	}
	a.tokens.Add(uint64(x.input + x.extra + x.output))
	answer()
}

func (x *exchange) read(v vendor) (status int, message string) {
	if x.api.Key != "" && x.r.Header.Get(v.keyHeader) != v.scheme+x.api.Key {
		return http.StatusUnauthorized, "the header " + v.keyHeader + " does not hold the key"
	}
	body, err := io.ReadAll(http.MaxBytesReader(x.w, x.r.Body, maxBodyBytes))
	if err == nil {
		err = json.Unmarshal(body, &x.request)
	}
	prompt := string(x.Messages) + string(x.Input) + string(x.Contents)
	switch {
	case err != nil:
		return http.StatusBadRequest, "the body is not a request: " + err.Error()
	case x.Model == "" || prompt == "":
		return http.StatusBadRequest, "the request has no model, or no prompt"
	case x.r.URL.Path == "/v1/messages" && (x.r.Header.Get("Anthropic-Version") == "" || x.MaxTokens < 1):
		return http.StatusBadRequest, "the header anthropic-version and the field max_tokens are required"
	}
	x.steered = map[string]int{}
	for _, match := range steering.FindAllStringSubmatch(prompt, -1) {
		n, _ := strconv.Atoi(match[2]) // the pattern has seen to that
		x.steered[match[1]] = min(n, maxSteered)
	}
	if status := x.steered["status"]; status >= 400 && status < 600 {
		return status, "the prompt asked for this error"
	}
	x.compose(prompt)
	return http.StatusOK, ""
}

func (x *exchange) compose(prompt string) {
	x.input = (len(prompt) + bytesPerToken - 1) / bytesPerToken
	x.cached, x.extra = min(x.steered["cached"], x.input), x.steered["extra"]
	if x.r.URL.Path == "/v1/embeddings" {
		return
	}
	x.output = cmp.Or(x.steered["output"], len(filler))
	if bound := cmp.Or(x.MaxCompletionTokens, x.MaxTokens, x.MaxOutputTokens, x.GenerationConfig.MaxOutputTokens); bound > 0 && bound < x.output {
		x.output, x.cut = bound, true
	}
	if len(x.Tools) > 0 && !toolResult.MatchString(prompt) {
		tool := x.Tools[0]
		if x.tool = cmp.Or(tool.Function.Name, tool.Name); len(tool.Declarations) > 0 {
			x.tool = tool.Declarations[0].Name
		}
	}
	for i := 0; i < x.output && x.tool == ""; i++ {
		x.words = append(x.words, strings.Repeat(" ", min(i, 1))+filler[i%len(filler)])
	}
}

func (x *exchange) text() string { return quote(strings.Join(x.words, "")) }

// ending picks a vendor's word for why the answer ends.
func (x *exchange) ending(whole, cut, tool string) string {
	switch {
	case x.tool != "":
		return tool
	case x.cut:
		return cut
	}
	return whole
}

// usage returns a further member of an object, unless the prompt wants none.
func (x *exchange) usage(member string) string {
	if x.steered["silent"] > 0 {
		return ""
	}
	return "," + member
}

func (x *exchange) midway() {
	if x.api.Midway != nil {
		x.api.Midway(x.r)
	}
	if x.steered["break"] > 0 {
		panic(http.ErrAbortHandler)
	}
}

func (x *exchange) write(text string) {
	_, _ = io.WriteString(x.w, text) // the peer may be gone
}

func (x *exchange) flush(text string) {
	x.write(text)
	_ = http.NewResponseController(x.w).Flush() // the peer may be gone
}

// whole sends an answer that is no stream.
func (x *exchange) whole(body string) {
	x.midway()
	x.write(body)
}

func (x *exchange) send(event string) {
	x.w.Header().Set("Content-Type", "text/event-stream")
	x.flush(event)
}

// event sends an object whose type is also the event's name.
func (x *exchange) event(kind, members string) {
	x.send(fmt.Sprintf("event: %s\ndata: {\"type\":%q%s}\n\n", kind, kind, members))
}

func quote(text string) string {
	quoted, _ := json.Marshal(text) // any string encodes
	return string(quoted)
}
