package meter

import (
	"cmp"
	"strings"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

var geminiShape = &shape{keys: keys{
	"usageMetadata":  {take: func(t *tally, value []byte) { t.report(t.readGemini(value)) }},
	"error":          errorShape,
	"candidates":     {each: &shape{seen: (*tally).sawOutput, keys: keys{"finishReason": finishShape}}},
	"promptFeedback": {keys: keys{"blockReason": {seen: func(t *tally) { t.done = true }}}},
}}

// geminiUsage is cumulative, and leaves out zeros.
type geminiUsage struct {
	Prompt     count `json:"promptTokenCount"`
	Cached     count `json:"cachedContentTokenCount"`
	Tools      count `json:"toolUsePromptTokenCount"`
	Candidates count `json:"candidatesTokenCount"`
	Thoughts   count `json:"thoughtsTokenCount"`

	PromptDetails     modalities `json:"promptTokensDetails"`
	CachedDetails     modalities `json:"cacheTokensDetails"`
	CandidatesDetails modalities `json:"candidatesTokensDetails"`

	Service enum `json:"serviceTier"`
	// Traffic is Vertex AI's name for the service tier.
	Traffic enum `json:"trafficType"`
}

// An enum is a name, or a number for the clients that Google generates.
type enum string

func (e *enum) UnmarshalJSON(value []byte) error {
	if string(value) != "null" {
		*e = enum(text(value))
	}
	return nil
}

// name is empty for a number.
func (e enum) name() string { return strings.Trim(string(e), "0123456789") }

var modalityNumbers = map[string]enum{"IMAGE": "2", "AUDIO": "4"}

type modalities []struct {
	Modality enum  `json:"modality"`
	Count    count `json:"tokenCount"`
}

func (all modalities) of(name string) (n uint64) {
	for _, m := range all {
		if m.Modality.name() == name || m.Modality == modalityNumbers[name] {
			n += m.Count.n
		}
	}
	return n
}

func (t *tally) readGemini(value []byte) (llmapi.Usage, error) {
	var u geminiUsage
	switch err := decode(value, &u); {
	case err != nil:
		return llmapi.Usage{}, err
	case u.Cached.n > u.Prompt.n:
		return llmapi.Usage{}, errCached
	case u.Prompt.n == 0 && u.Candidates.n+u.Thoughts.n > 0:
		return llmapi.Usage{}, errNoCount
	}
	t.service = cmp.Or(u.Service.name(), u.Traffic.name(), t.service)
	if !u.Prompt.set {
		return llmapi.Usage{}, nil // Vertex AI counts only in the last event
	}
	tokens := llmapi.Tokens{llmapi.Input: u.Prompt.n + u.Tools.n, llmapi.Output: u.Candidates.n, llmapi.Reasoning: u.Thoughts.n}
	audio := u.PromptDetails.of("AUDIO")
	carve(tokens, llmapi.Input, llmapi.CacheRead, u.Cached.n)
	carve(tokens, llmapi.Input, llmapi.AudioInput, audio-min(audio, u.CachedDetails.of("AUDIO")))
	carve(tokens, llmapi.Output, llmapi.AudioOutput, u.CandidatesDetails.of("AUDIO"))
	carve(tokens, llmapi.Output, llmapi.ImageOutput, u.CandidatesDetails.of("IMAGE"))
	return llmapi.Usage{Passes: []llmapi.Tokens{tokens}}, nil
}
