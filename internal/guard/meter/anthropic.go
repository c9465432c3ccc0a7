package meter

import (
	"cmp"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

var anthropicShape = &shape{keys: keys{
	// In message_start.
	"message": {keys: keys{"usage": {take: func(t *tally, value []byte) { t.report(t.readAnthropic(value)) }}}},
	// In message_delta, or in a whole answer.
	"usage": {take: func(t *tally, value []byte) {
		t.anthropic.Output.set = false // this one must count the output itself
		t.report(t.readAnthropic(value))
		t.closing = true
	}},
	"error":         errorShape,
	"content":       {each: outputShape},
	"content_block": outputShape,
	"delta":         outputShape,
}}

type anthropicCounts struct {
	Input    count `json:"input_tokens"`
	Written  count `json:"cache_creation_input_tokens"`
	Cached   count `json:"cache_read_input_tokens"`
	Lifetime struct {
		Short count `json:"ephemeral_5m_input_tokens"`
		Hour  count `json:"ephemeral_1h_input_tokens"`
	} `json:"cache_creation"`
	Output  count `json:"output_tokens"`
	Details struct {
		Thinking count `json:"thinking_tokens"`
	} `json:"output_tokens_details"`
}

type anthropicUsage struct {
	anthropicCounts
	Iterations []anthropicCounts `json:"iterations"`
	Tools      struct {
		Searches count `json:"web_search_requests"`
	} `json:"server_tool_use"`
	Service string `json:"service_tier"`
	Speed   string `json:"speed"`
	Geo     string `json:"inference_geo"`
}

// readAnthropic lays a report over the one before. Counts are cumulative, but
// a later report may leave some out.
func (t *tally) readAnthropic(value []byte) (llmapi.Usage, error) {
	before, u := t.anthropic, t.anthropic
	u.Iterations = nil
	if err := decode(value, &u); err != nil {
		return llmapi.Usage{}, err
	}
	// Compatible servers write zeros for the input that they reported at the start.
	if u.Input.n+u.Written.n+u.Cached.n == 0 && before.Input.set {
		u.Input, u.Written, u.Cached, u.Lifetime = before.Input, before.Written, before.Cached, before.Lifetime
	}
	t.anthropic, t.service = u, cmp.Or(u.Service, t.service)
	if !u.Input.set || !u.Output.set {
		return llmapi.Usage{}, errNoCount
	}
	usage := llmapi.Usage{Searches: u.Tools.Searches.n}
	for _, pass := range u.Iterations {
		usage.Passes = append(usage.Passes, pass.tokens())
	}
	// The iterations include what the top level counts, if they are sound.
	if top, total := u.tokens(), usage.Total(); total.In()+total.Out() < u.Input.n+u.Output.n || len(usage.Passes) == 0 {
		usage.Passes = []llmapi.Tokens{top}
	}
	return usage, nil
}

func (c anthropicCounts) tokens() llmapi.Tokens {
	tokens := llmapi.Tokens{
		llmapi.Input: c.Input.n, llmapi.CacheRead: c.Cached.n, llmapi.Output: c.Output.n,
		llmapi.CacheWrite: c.Written.n,
	}
	if !c.Written.set {
		tokens[llmapi.CacheWrite] = c.Lifetime.Short.n + c.Lifetime.Hour.n
	}
	carve(tokens, llmapi.CacheWrite, llmapi.CacheWriteHour, c.Lifetime.Hour.n)
	carve(tokens, llmapi.Output, llmapi.Reasoning, c.Details.Thinking.n)
	return tokens
}
