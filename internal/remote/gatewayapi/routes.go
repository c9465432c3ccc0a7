package gatewayapi

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/fairbind/fairbind/internal/remote/route"
)

const methods = `GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|QUERY`

var (
	knownMethod = regexp.MustCompile(`^(` + methods + `|PURGE|SEARCH|REPORT|COPY|MOVE|LINK|UNLINK|LOCK|UNLOCK|MKCOL|PROPFIND|PROPPATCH) `)
	// routeLike leaves out actions such as "deploy" and "read /etc/hosts", which no gateway is meant to see.
	routeLike     = regexp.MustCompile(`^(/|https?://|(` + methods + `)[\s\pZ]+\S*/|((?i:` + methods + `)|[A-Z*][A-Z*,| ]*)[\s\pZ:]*(/|https?://))`)
	encodedBraces = regexp.MustCompile(`^[^?]*/%7[Bb]\w+%7[Dd]`)
	// foreignParameter is a parameter in a form that counts as plain text: [id], $JOB_ID, a
	// pattern after :id, or the second of :name.:ext. OData's $batch is meant as text.
	foreignParameter = regexp.MustCompile(`^[^?]*/(\[+[\w.-]+\]|\$[A-Z_]{2}|:[A-Za-z_][^/?]*(\(|[-.]:[A-Za-z_]))`)
	// placeholder is a query's value that stands for any.
	placeholder = regexp.MustCompile(`=(\{+[\w.-]+\}+|<[\w.-]+>|:[A-Za-z_]\w*|\*)(&|$)`)
)

// CheckRoute says why no request can match a route, which is written as an action is.
func CheckRoute(text string) error {
	if strings.Contains(text, "${") {
		return errors.New("it has a variable that nothing has filled in")
	}
	sample := route.Fill(text, "x")
	method, target, _ := strings.Cut(sample, " ")
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return errors.New(`it is not a method, one space and a path, as "POST /v1/chat" is`)
	}
	path, _, _ := strings.Cut(target, "?")
	request, err := Describe(method, u, nil)
	switch {
	case err != nil:
		return err
	case strings.ContainsAny(path, "{}<>"):
		return errors.New("write a parameter as {name}, and the rest of a path as a last /*")
	case strings.Contains(strings.TrimSuffix(u.Path, "/*"), "*"):
		return errors.New("a * can only be the last segment of the path; write {name} for any one segment")
	case request != sample:
		return fmt.Errorf("a request would be spelled %.200q", request)
	}
	return nil
}

// DoubtRoute is CheckRoute for an action, which need not be a route at all. It
// also names a route that only a request which nobody means to send can match.
func DoubtRoute(text string) error {
	if !routeLike.MatchString(text) {
		return nil
	}
	_, query, _ := strings.Cut(text, "?")
	switch err := CheckRoute(text); {
	case err != nil:
		return err
	case !knownMethod.MatchString(text):
		return fmt.Errorf("%.40q is not an HTTP method; each method needs a route of its own", strings.Fields(text)[0])
	case encodedBraces.MatchString(text):
		return errors.New("its braces are encoded, so they mark no parameter")
	case foreignParameter.MatchString(text):
		return errors.New("write each parameter as {name}; the form that it has counts as plain text")
	case placeholder.MatchString(query):
		return errors.New("a query is compared exactly; leave it out to allow any")
	}
	return nil
}
