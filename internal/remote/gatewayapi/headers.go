package gatewayapi

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// IdempotencyKey is set by the gateway, to the tx of the use.
const IdempotencyKey = "Idempotency-Key"

// OwnHeader reports whether a header, in canonical form, belongs to one connection or to Fairbind.
func OwnHeader(name string) bool {
	return strings.HasPrefix(name, Prefix) || strings.HasPrefix(name, "Proxy-") || slices.Contains([]string{
		"Connection", "Content-Length", "Expect", "Host", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
	}, name)
}

// Dropped returns, sorted, the headers that the gateway would not forward and the
// upstream may miss. It does not miss a trace, or a credential that the gateway replaces.
func (t Terms) Dropped(h http.Header) (names []string) {
	harmless := []string{"accept-encoding", "traceparent", "tracestate", t.CredentialHeader}
	if t.Revision == 0 {
		harmless = append(harmless, "authorization")
	}
	for name := range h {
		if lower := strings.ToLower(name); HeaderValue(h, name) != "" && !OwnHeader(name) && !slices.Contains(harmless, lower) && !slices.Contains(t.Headers, lower) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

var (
	versionHeader = regexp.MustCompile(`(?i)^((.*-)?api-?version|[a-z]+-version|x-ms-version|.*-beta)$`)
	ownVersion    = regexp.MustCompile(`(?i)^(agent|app|application|build|cli|client|lib|library|mime|os|sdk)-version$`)
)

// SelectsAPI reports whether a header chooses what an API does, as Api-Version and
// OpenAI-Beta do. Client-Version only describes the sender.
func SelectsAPI(name string) bool {
	// Most names are ruled out without a regular expression.
	lower := strings.ToLower(name)
	return (strings.HasSuffix(lower, "version") || strings.HasSuffix(lower, "beta")) && versionHeader.MatchString(name) && !ownVersion.MatchString(name)
}
