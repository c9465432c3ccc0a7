// Package llmapi is what an agent and a gateway both know of the APIs of
// language models: their routes and headers, what a request demands, and the
// rates that turn a demand into the most that the call should cost. It does no
// I/O, so both sides reach the same maximum from the same request and rates.
package llmapi

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

// An API is one vendor's protocol, whoever serves it.
type API struct {
	Name string
	// CredentialHeader carries the key, after CredentialScheme if there is one.
	CredentialHeader, CredentialScheme string
	// VersionHeaders choose a version or features of the API, and must reach it.
	VersionHeaders []string
	// DefaultHeaders are the version headers that the API requires, with a
	// value for a request that has none.
	DefaultHeaders map[string]string

	routes []pattern
}

// The APIs that can be metered.
var (
	OpenAI = &API{
		Name: "openai", CredentialHeader: "Authorization", CredentialScheme: "Bearer",
		VersionHeaders: []string{"OpenAI-Beta"},
		routes:         openAIRoutes,
	}
	Anthropic = &API{
		Name: "anthropic", CredentialHeader: "X-Api-Key",
		VersionHeaders: []string{"Anthropic-Version", "Anthropic-Beta"},
		DefaultHeaders: map[string]string{"Anthropic-Version": "2023-06-01"},
		routes:         anthropicRoutes,
	}
	Gemini = &API{Name: "gemini", CredentialHeader: "X-Goog-Api-Key", routes: geminiRoutes}

	apis = []*API{OpenAI, Anthropic, Gemini}
)

// Names returns the name of each API.
func Names() (names []string) {
	for _, api := range apis {
		names = append(names, api.Name)
	}
	return names
}

// Named returns the API of that name, in any case.
func Named(name string) (*API, error) {
	if i := slices.Index(Names(), strings.ToLower(name)); i >= 0 {
		return apis[i], nil
	}
	return nil, fmt.Errorf("unknown API %.40q; %s", name, spelling.Suggest(name, Names(), "choose one of "+strings.Join(Names(), ", ")))
}

// Credential returns the value of CredentialHeader for a key. A value that
// has a scheme already stays as it is.
func (a *API) Credential(key string) string {
	if a.CredentialScheme == "" || key == "" || strings.Contains(key, " ") {
		return key
	}
	return a.CredentialScheme + " " + key
}
