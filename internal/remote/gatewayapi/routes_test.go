package gatewayapi

import (
	"strings"
	"testing"
)

func TestRoutesThatNoRequestMatchesAreNamed(t *testing.T) {
	for _, text := range []string{
		"deploy", "read /etc/hosts", "DELETE the cache", "POST /v1/chat?model=a:b", "GET /*", "POST /jobs/{id}/run", "GET /a/:id.json", "GET /a/<int:id>",
		"POST /v1beta/models/{model}:generateContent", "GET /models/meta%2fllama", "GET /a%20b", "POST /odata/$batch", "POST /jobs/:job-id:cancel", "GET /a?ids=/[x]",
	} {
		if err := DoubtRoute(text); err != nil {
			t.Errorf("%q: %v", text, err)
		}
	}
	for text, want := range map[string]string{
		"/v1/chat": "not a method", "POST  /v1/chat": "one space", "POST v1/chat": "one space", "POST/v1/chat": "one space", "POST\u202f/v1/chat": "one space",
		"GET, POST /v1/chat": "one space", "https://api.test/v1": "one space", "post /v1/chat": "capital letters", "* /v1/chat": "capital letters",
		"GET|POST /a": "capital letters", "POST: /a": "capital letters", "ANY /v1/chat": "not an HTTP method", "PSOT /v1/chat": "not an HTTP method",
		"POST https://api.test/v1/chat": `"POST /v1/chat"`, "GET /files/café": `"GET /files/caf%C3%A9"`, "POST /v1/chat HTTP/1.1": "spelled",
		"POST /jobs/*/run": "write {name}", "GET /files/**": "last segment", "GET /files/*.pdf": "last segment",
		"GET /files/{path...}": "last /*", "GET /files/<path:name>": "last /*", "GET /a/{id:[0-9]+}": "last /*", "GET /${VERSION}/a": "variable",
		"POST /jobs/[id]/run": "{name}", "POST /jobs/$JOB_ID/run": "{name}", "GET /a/:name.:ext": "{name}", "GET /a/:from-:to": "{name}", "GET /a/:id([0-9]+)": "{name}",
		"GET /search?q={query}": "compared exactly", "GET /search?q=*&n=1": "compared exactly", "GET /v1//chat": "doubled slash", "GET /a/%7Bid%7D": "no parameter", "TRACE /": "does not forward",
	} {
		if err := DoubtRoute(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
