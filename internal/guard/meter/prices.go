package meter

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const (
	maxPriceFileBytes = 32 << 20
	// A file older than settleTime cannot be written again and keep its time.
	settleTime = 2 * time.Second
)

// prices are the models of one file that have a price for tokens.
type prices struct {
	rates map[string]llmapi.Rates
	// names is in the order of the file.
	names []string
	// doubt is about the first price that looks like a mistake.
	doubt error
}

func followPrices(path string, log *slog.Logger) (*userfile.Followed[*prices], error) {
	// LiteLLM's file is too long to parse for each call, while it is new or bad.
	var (
		digest  [sha256.Size]byte
		settled os.FileInfo
		parsed  *prices
		fault   error
	)
	return userfile.Follow(func() (*prices, error) {
		info, _ := os.Stat(path) // Read names the cause
		if userfile.Unchanged(info, settled) {
			return parsed, fault
		}
		text, err := userfile.Read(path, maxPriceFileBytes)
		if err != nil {
			return nil, err
		}
		if settled = nil; info != nil && time.Since(info.ModTime()) > settleTime {
			settled = info
		}
		sum := sha256.Sum256(text)
		if sum == digest {
			return parsed, fault
		}
		digest = sum
		if parsed, fault = parsePrices(text); fault != nil {
			fault = userfile.InFile(path, fault)
			return nil, fault
		}
		log.Info("read the prices", "file", path, "models", len(parsed.names))
		if parsed.doubt != nil {
			log.Warn(userfile.InFile(path, parsed.doubt).Error())
		}
		return parsed, nil
	}, func(err error) { log.Error("keeping the old prices", "reason", err.Error()) }, path)
}

// providers gives LiteLLM's prefix for the models at a domain.
var providers = map[string]string{
	"openrouter.ai": "openrouter", "groq.com": "groq", "mistral.ai": "mistral", "deepseek.com": "deepseek", "x.ai": "xai",
	"together.xyz": "together_ai", "together.ai": "together_ai", "fireworks.ai": "fireworks_ai", "cerebras.ai": "cerebras",
	"deepinfra.com": "deepinfra", "perplexity.ai": "perplexity", "moonshot.ai": "moonshot", "sambanova.ai": "sambanova",
	"openai.azure.com": "azure", "cognitiveservices.azure.com": "azure", "services.ai.azure.com": "azure_ai",
	"generativelanguage.googleapis.com": "gemini",
}

func providerAt(upstream string, api *llmapi.API) string {
	if u, err := url.Parse(upstream); err == nil {
		host := strings.ToLower(u.Hostname())
		if strings.HasSuffix(host, "aiplatform.googleapis.com") {
			return "vertex_ai"
		}
		for more := true; more; _, host, more = strings.Cut(host, ".") {
			if provider, ok := providers[host]; ok {
				return provider
			}
		}
	}
	return api.Name
}

var (
	// dated matches only a date or a revision. Any other ending, such as -pro, may be a dearer model.
	dated = regexp.MustCompile(`[-@]((20\d\d-?)?(0[1-9]|1[0-2])-?(0[1-9]|[12]\d|3[01])|00\d)$`)
	// tuned matches OpenAI's name for a fine-tuned model, which is priced by its base.
	tuned = regexp.MustCompile(`^(ft:[^:]+):.*`)
)

func (p *prices) find(provider, model string) (llmapi.Rates, error) {
	if model == "" {
		return llmapi.Rates{}, fmt.Errorf("%w: the request names no model", llmapi.ErrNoPrice)
	}
	lookUp := func(name string) (llmapi.Rates, bool) {
		if rates, ok := p.rates[provider+"/"+name]; ok {
			return rates, true
		}
		rates, ok := p.rates[name]
		return rates, ok
	}
	if rates, ok := lookUp(model); ok {
		return rates, nil
	}
	base := tuned.ReplaceAllString(strings.TrimPrefix(model, "models/"), "$1")
	for _, name := range []string{base, dated.ReplaceAllString(base, "")} {
		if rates, ok := lookUp(name); ok {
			return rates, nil
		}
	}
	return llmapi.Rates{}, fmt.Errorf("%w for the model %.80q; %s", llmapi.ErrNoPrice, model,
		spelling.Suggest(model, p.names, "choose another, or ask the gateway's operator to add it to the price file"))
}
