package proxy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// Access is what an agent's SDK needs.
type Access struct {
	BaseURL string `json:"base_url"`
	APIKey  string `json:"api_key"`
}

// variables are those from which each API's SDKs take a base URL and a key.
var variables = map[*llmapi.API][2]string{
	llmapi.OpenAI:    {"OPENAI_BASE_URL", "OPENAI_API_KEY"},
	llmapi.Anthropic: {"ANTHROPIC_BASE_URL", "ANTHROPIC_API_KEY"},
	llmapi.Gemini:    {"GOOGLE_GEMINI_BASE_URL", "GEMINI_API_KEY"},
	nil:              {"BASE_URL", "API_KEY"},
}

// access knows that only OpenAI's SDKs leave the API's version to the base URL.
func (p *Proxy) access(a *agent) Access {
	if p.opts.API == llmapi.OpenAI {
		return Access{p.opts.URL + "/v1", a.apiKey.Get()}
	}
	return Access{p.opts.URL, a.apiKey.Get()}
}

// Agents returns each agent's access, by its name.
func (p *Proxy) Agents() map[string]Access {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := make(map[string]Access, len(p.agents))
	for name, a := range p.agents {
		all[name] = p.access(a)
	}
	return all
}

// Text gives the access of the named agents, or of all, ready to paste into a shell.
func (p *Proxy) Text(names ...string) string {
	all, variable := p.Agents(), variables[p.opts.API]
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if len(names) == 0 || slices.Contains(names, name) {
			fmt.Fprintf(&text, "# %s\nexport %s='%s' %s=%s\n", name, variable[0], all[name].BaseURL, variable[1], all[name].APIKey)
		}
	}
	if p.opts.API == nil && text.Len() > 0 {
		text.WriteString("# For OpenAI's SDKs, add /v1 to the base URL.\n")
	}
	return text.String()
}
