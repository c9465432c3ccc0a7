package llmapi

import (
	"errors"
	"net/http"
	"regexp"
)

// A Route is a kind of call. It decides how a request and its answer are read.
type Route int

// The zero Route is unknown, so that no call is free by accident.
const (
	Unknown     Route = iota
	Free              // listing models, counting tokens
	Chat              // OpenAI's chat completions
	Completions       // OpenAI's older text completions
	Responses         // OpenAI
	Embeddings        // OpenAI
	Messages          // Anthropic
	Generate          // Gemini's generateContent and streamGenerateContent
	Embed             // Gemini's embedContent and batchEmbedContents
)

// ErrUnknownRoute marks a call whose cost cannot be told from its request.
var ErrUnknownRoute = errors.New("the meter does not know this route")

// Generates reports whether the answer has output tokens.
func (r Route) Generates() bool {
	return r == Chat || r == Completions || r == Responses || r == Messages || r == Generate
}

type pattern struct {
	method string
	// The first group of path, if it matches, is the model.
	path  *regexp.Regexp
	route Route
}

const (
	segment = `/[\w@-][\w.@-]*`
	// Compatible servers put the routes under prefixes of their own.
	prefix = `^(?:` + segment + `)*?`
	// Azure and others name the model in the prefix, and ignore the body's.
	modelPrefix = prefix + `(?:/(?:deployments|engines|models)/([^/]+(?:/[^/]+)??)(?:/v1)?)?`
	modelCall   = prefix + `/(?:models|tunedModels)/([\w.@-]+):`
	// A free route follows the root of an API directly, and so is never a part of some other route.
	freePrefix = `^(?:(?:` + segment + `)*/(?:v\d\w*|api|openai|anthropic|publishers/\w+))?`
)

// paid matches the spellings that a lenient server takes for the same route.
// Otherwise they would get the fixed cost of an unknown one.
func paid(path string, route Route) pattern {
	return pattern{http.MethodPost, regexp.MustCompile(`(?i)` + path + `/*$`), route}
}

func free(method, path string) pattern {
	return pattern{method, regexp.MustCompile(freePrefix + path + `$`), Free}
}

var (
	openAIRoutes = []pattern{
		paid(modelPrefix+`/chat/completions`, Chat),
		paid(modelPrefix+`/completions`, Completions),
		paid(modelPrefix+`/responses(?:/compact)?`, Responses),
		paid(modelPrefix+`/embeddings`, Embeddings),
		free(http.MethodGet, `/models(?:/\w[\w.:@-]*){0,2}`),
		free(http.MethodPost, `/responses/input_tokens`),
	}
	anthropicRoutes = []pattern{
		paid(prefix+`/messages`, Messages),
		paid(modelCall+`(?:stream)?rawPredict`, Messages),
		free(http.MethodGet, `/models(?:`+segment+`)?`),
		free(http.MethodPost, `/messages/count_tokens`),
	}
	geminiRoutes = []pattern{
		paid(modelCall+`(?:stream)?generateContent`, Generate),
		paid(modelCall+`(?:embedContent|batchEmbedContents)`, Embed),
		free(http.MethodGet, `/models(?:`+segment+`)?`),
		free(http.MethodPost, `/models`+segment+`:countTokens`),
	}
)

// maxPathBytes bounds the path of a known route.
const maxPathBytes = 1024

// Route tells what a call is, and which model its path names, if any. The path
// is decoded and has no query, as url.URL.Path.
func (a *API) Route(method, path string) (route Route, model string) {
	if len(path) > maxPathBytes {
		return Unknown, ""
	}
	for _, p := range a.routes {
		if p.method != method {
			continue
		}
		if match := p.path.FindStringSubmatch(path); len(match) > 1 {
			return p.route, match[1]
		} else if match != nil {
			return p.route, ""
		}
	}
	return Unknown, ""
}
