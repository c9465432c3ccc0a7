// Package route matches HTTP requests against the text of actions.
package route

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
)

// Of returns a request as text: "POST /v1/deploy?env=prod". It refuses a path
// that servers resolve in different ways, as that could leave an allowed prefix.
func Of(method string, u *url.URL) (string, error) {
	path := u.EscapedPath()
	if path == "" {
		path = "/"
	}
	lower := strings.ToLower(path)
	hides := func(text string) bool { return strings.Contains(lower, text) }
	segments := strings.Split(path, "/")
	switch {
	case u.Opaque != "" || path[0] != '/':
		return "", errors.New("the path does not start with a slash")
	case slices.Contains(segments, ".") || slices.Contains(segments, "..") ||
		slices.ContainsFunc([]string{"//", ";", `\`, "%2e", "%2f", "%5c", "%3b", "%25", "%00"}, hides):
		return "", fmt.Errorf("the path %.100q has a dot segment, a doubled slash, a semicolon, or an encoded dot, slash or percent sign", path)
	case needlessEscape(path) != "":
		escape := needlessEscape(path)
		return "", fmt.Errorf("the path %.100q has %s for a letter, a digit or one of -_~, which must be written plainly", path, escape)
	case u.RawQuery == "" && !u.ForceQuery:
		return method + " " + path, nil
	}
	return method + " " + path + "?" + u.RawQuery, nil
}

// needlessEscape returns the first escape of an unreserved character, which
// gives a path a second spelling that no action names.
func needlessEscape(path string) string {
	const unreserved = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~"
	for i := 0; i+3 <= len(path); i++ {
		if path[i] != '%' {
			continue
		}
		if plain, err := url.PathUnescape(path[i : i+3]); err == nil && strings.Contains(unreserved, plain) {
			return path[i : i+3]
		}
	}
	return ""
}

// Match reports whether an action allows a request, as Of gives it. The method
// and the path must be equal, except that a path ending in "/*" stands for all
// below it. An action with a query needs that very query; one without takes any.
func Match(action, request string) bool {
	allowed, query, exact := strings.Cut(action, "?")
	asked, given, _ := strings.Cut(request, "?")
	if exact && query != given {
		return false
	}
	if prefix, ok := strings.CutSuffix(allowed, "/*"); ok && strings.Contains(prefix, " ") {
		return strings.HasPrefix(asked, prefix+"/")
	}
	return allowed == asked
}

// Narrower orders two actions that match one request: the more exact first.
func Narrower(a, b string) int { return breadth(a) - breadth(b) }

func breadth(action string) int {
	path, _, exact := strings.Cut(action, "?")
	n := -2 * len(path)
	if strings.HasSuffix(path, "/*") {
		n += 4
	}
	if exact {
		n--
	}
	return n
}
