package llmapi

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	// MaxTokens bounds every count of tokens, so that sums cannot overflow.
	MaxTokens = 1 << 40
	// maxChoices bounds n and candidateCount, times the prompts of one call.
	maxChoices = 1 << 16
	// maxNameBytes bounds the name of a model or a service tier.
	maxNameBytes = 256

	// framingTokens covers the template that a server puts around a conversation.
	framingTokens = 64
	// toolTokens covers the instructions that it adds when there are tools.
	toolTokens = 1024
)

// A Demand is what a request asks of a model.
type Demand struct {
	Route Route
	Model string

	// Text bounds the input tokens of all but media: a token is at least a byte.
	Text uint64
	// Media is an allowance for the images, sound and documents in the request.
	Media uint64
	// Unseen says that the server adds input: a stored file or conversation, or
	// the results of a tool that it runs.
	Unseen bool
	// HourCache says that input may be written to the cache for an hour.
	HourCache bool

	// Output bounds the tokens of each choice. It is 0 if the request sets no bound.
	Output uint64
	// Choices is how many outputs there are, and 0 for embeddings.
	Choices uint64

	// Service is the service tier, as [Service] spells it.
	Service string
	// Speed and Geo are Anthropic's speed and inference_geo; see [Premiums].
	Speed, Geo string
	// Unpriced names a part of the request that runs a second model, whose
	// price the first one's rates do not cover.
	Unpriced string

	// OmitsUsage says that the answer is a stream that will report no usage.
	OmitsUsage bool
}

// Demand reads a request; path is as for [API.Route]. For a route that it does
// not know, the error matches [ErrUnknownRoute]. Any other error says why the
// request cannot be metered, in words for the agent. A request that two JSON
// parsers could read differently is such an error.
func (a *API) Demand(method, path string, body []byte) (Demand, error) {
	route, model := a.Route(method, path)
	switch route {
	case Unknown:
		return Demand{}, fmt.Errorf("%w: %.20s %.200q is no call of %s's API that reports its usage", ErrUnknownRoute, method, path, a.Name)
	case Free:
		return Demand{Route: Free}, nil
	}
	if err := checkBody(body); err != nil {
		return Demand{}, err
	}
	r := &request{Demand: Demand{Route: route, Text: uint64(len(body))}, snakeToo: a == Gemini}
	top := r.object(body)
	r.Model = cmp.Or(model, top.name("model"))
	if a == Gemini {
		r.gemini(top)
	} else {
		r.conversation(top)
	}
	if route.Generates() {
		r.Text += framingTokens
		r.Choices = max(r.Choices, 1)
	} else {
		r.Output, r.Choices = 0, 0
	}
	if r.Choices > maxChoices {
		r.fail("it asks for %d outputs, and the limit is %d", r.Choices, maxChoices)
	}
	if r.err != nil {
		return Demand{}, r.err
	}
	// These are all the ways to spell the string "1h".
	r.HourCache = slices.ContainsFunc([]string{`"1h"`, `"\u0031`, `"1\u0068"`}, func(s string) bool { return bytes.Contains(body, []byte(s)) })
	return r.Demand, nil
}

// Service returns one name for each service tier, and "" for the standard one.
func Service(tier string) string {
	switch tier = strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(tier), "service_tier_"), "on_demand_"); tier {
	case "auto", "default", "standard", "standard_only", "on_demand", "scale", "unspecified":
		return ""
	}
	return tier
}

// Premiums names the options, such as "fast" and "us", that multiply a price.
func Premiums(speed, geo string) []string {
	return slices.DeleteFunc([]string{strings.ToLower(speed), strings.ToLower(geo)}, func(name string) bool {
		return name == "" || name == "standard" || name == "global" || name == "not_available"
	})
}

// conversation reads a request to OpenAI or Anthropic. Compatible servers mix
// their fields, so each is looked for in both.
func (r *request) conversation(top object) {
	// A server may know only one of these, and ignore a lower one beside it.
	for _, name := range []string{"max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict"} {
		r.Output = max(r.Output, top.count(name))
	}
	if own := map[Route]string{Responses: "max_output_tokens", Messages: "max_tokens", Completions: "max_tokens"}[r.Route]; own != "" {
		if top.count(own) == 0 {
			r.Output = 0
		}
	} else if top.count("max_tokens")+top.count("max_completion_tokens") == 0 {
		r.Output = 0
	}
	if r.Output > 0 {
		r.Output += uint64(len(top.get("prediction"))) // its rejected tokens count as output
	}
	r.Choices = max(top.count("n"), top.count("best_of"), 1)
	if r.Route == Completions && r.Choices <= maxChoices {
		r.Choices *= prompts(top.get("prompt"))
	}
	if r.Route == Chat || r.Route == Completions {
		asked := r.object(top.get("stream_options")).flag("include_usage")
		r.OmitsUsage = top.flag("stream") && !asked
	}
	if top.flag("background") {
		r.fail(`with "background" the usage comes after the call has ended; leave it out, or stream the answer instead`)
	}
	r.Service = Service(top.name("service_tier"))
	r.Speed, r.Geo = top.name("speed"), top.name("inference_geo")
	for _, name := range []string{"models", "fallbacks"} {
		if top.has(name) {
			r.Unpriced = name
		}
	}
	r.Unseen = top.has("previous_response_id", "conversation", "container", "mcp_servers", "web_search_options") ||
		r.Route == Responses && top.has("prompt")
	if top.has("tools", "functions") {
		r.Text += toolTokens
	}
	for tool := range r.objects(top.get("tools")) {
		r.tool(tool.name("type"))
	}
	for _, name := range []string{"messages", "input", "system"} {
		r.parts(top.get(name), 0)
	}
}

// prompts counts those of a text completion. A list of numbers is one prompt.
func prompts(prompt []byte) (n uint64) {
	for element := range elements(prompt) {
		if element[0] == '"' || element[0] == '[' {
			n++
		}
	}
	return max(n, 1)
}

func (r *request) tool(kind string) {
	is := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(kind, prefix) })
	}
	if is("advisor", "image_generation") {
		r.Unpriced = kind
	}
	if is("advisor", "web_", "file_search", "code_", "mcp", "tool_search") {
		r.Unseen = true
	}
}

func (r *request) gemini(top object) {
	if named := strings.TrimPrefix(top.name("model"), "models/"); named != "" && named != r.Model && !strings.HasSuffix(named, "/"+r.Model) {
		r.fail("its path names the model %.80q, and its body %.80q", r.Model, named)
	}
	config := r.object(top.get("generationConfig"))
	r.Output, r.Choices = config.count("maxOutputTokens"), config.count("candidateCount")
	r.Service = Service(top.name("serviceTier"))
	r.Unseen = top.has("cachedContent")
	if top.has("tools") {
		r.Text += toolTokens
	}
	for tool := range r.objects(top.get("tools")) {
		// Any tool but the agent's own functions runs on the server.
		if len(tool.members) > 1 || !tool.has("functionDeclarations") {
			r.Unseen = true
		}
	}
	for _, name := range []string{"contents", "content", "systemInstruction"} {
		r.geminiParts(top.get(name))
	}
	for one := range r.objects(top.get("requests")) {
		r.geminiParts(one.get("content"))
	}
}
