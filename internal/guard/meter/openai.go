package meter

import (
	"cmp"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

var (
	openAIUsageShape = &shape{take: func(t *tally, value []byte) { t.report(readOpenAI(value, t.call.Demand.Route)) }}

	// chatShape also fits text completions and embeddings.
	chatShape = &shape{keys: keys{
		"usage":        openAIUsageShape,
		"x_groq":       {keys: keys{"usage": openAIUsageShape}},
		"service_tier": serviceShape,
		"error":        errorShape,
		"data":         outputShape,
		"choices":      {each: &shape{seen: (*tally).sawOutput, keys: keys{"finish_reason": finishShape}}},
	}}

	responseOutputShape = &shape{
		seen: func(t *tally) { t.searches = 0 },
		each: &shape{seen: (*tally).sawOutput, keys: keys{"type": {take: func(t *tally, value []byte) {
			if text(value) == "web_search_call" {
				t.searches++
			}
		}}}},
	}
	// A response is the whole answer, or a member of some of its events.
	responsesShape = &shape{keys: keys{
		"usage": openAIUsageShape, "service_tier": serviceShape, "error": errorShape, "output": responseOutputShape,
		"response": {keys: keys{"usage": openAIUsageShape, "service_tier": serviceShape, "error": errorShape, "output": responseOutputShape}},
		"delta":    outputShape,
		"item":     outputShape,
		"type": {take: func(t *tally, value []byte) {
			switch text(value) {
			case "error":
				t.sawError()
			case "response.failed":
				t.sawError()
				t.done = true
			case "response.completed", "response.incomplete", "response.done":
				t.done = true
			}
		}},
	}}
)

// openAIUsage has the names of chat completions, and then those of Responses.
type openAIUsage struct {
	Prompt            count         `json:"prompt_tokens"`
	PromptDetails     openAIDetails `json:"prompt_tokens_details"`
	Completion        count         `json:"completion_tokens"`
	CompletionDetails openAIDetails `json:"completion_tokens_details"`

	Input         count         `json:"input_tokens"`
	InputDetails  openAIDetails `json:"input_tokens_details"`
	Output        count         `json:"output_tokens"`
	OutputDetails openAIDetails `json:"output_tokens_details"`

	Total count `json:"total_tokens"`
	// CacheHits is DeepSeek's name for cached tokens.
	CacheHits count `json:"prompt_cache_hit_tokens"`
}

type openAIDetails struct {
	Cached    count `json:"cached_tokens"`
	Written   count `json:"cache_write_tokens"`
	Audio     count `json:"audio_tokens"`
	Image     count `json:"image_tokens"`
	Reasoning count `json:"reasoning_tokens"`
}

func readOpenAI(value []byte, route llmapi.Route) (llmapi.Usage, error) {
	var u openAIUsage
	if err := decode(value, &u); err != nil || u == (openAIUsage{}) {
		return llmapi.Usage{}, err
	}
	input, in := cmp.Or(u.Prompt, u.Input), cmp.Or(u.PromptDetails, u.InputDetails)
	output, out := cmp.Or(u.Completion, u.Output), cmp.Or(u.CompletionDetails, u.OutputDetails)
	if !route.Generates() {
		input, output.set = cmp.Or(input, u.Total), true
	} else if !output.set && u.Total.set && u.Total.n >= input.n {
		output = count{u.Total.n - input.n, true}
	}
	cached := cmp.Or(in.Cached.n, u.CacheHits.n)
	switch {
	case !input.set || !output.set:
		return llmapi.Usage{}, errNoCount
	case cached > input.n:
		return llmapi.Usage{}, errCached
	// xAI counts reasoning beside the output, and not as a part of it.
	case u.Total.n == input.n+output.n+out.Reasoning.n:
		output.n += out.Reasoning.n
	}
	tokens := llmapi.Tokens{llmapi.Input: input.n, llmapi.Output: output.n}
	carve(tokens, llmapi.Input, llmapi.CacheRead, cached)
	carve(tokens, llmapi.Input, llmapi.CacheWrite, in.Written.n)
	carve(tokens, llmapi.Input, llmapi.AudioInput, in.Audio.n)
	carve(tokens, llmapi.Output, llmapi.AudioOutput, out.Audio.n)
	carve(tokens, llmapi.Output, llmapi.ImageOutput, out.Image.n)
	carve(tokens, llmapi.Output, llmapi.Reasoning, out.Reasoning.n)
	return llmapi.Usage{Passes: []llmapi.Tokens{tokens}}, nil
}
