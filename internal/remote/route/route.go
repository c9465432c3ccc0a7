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
	// An encoded slash must be harmless also to a server that decodes it.
	decoded := strings.ReplaceAll(strings.ToLower(path), "%2f", "/")
	hides := func(text string) bool { return strings.Contains(decoded, text) }
	segments := strings.Split(decoded, "/")
	switch {
	case u.Opaque != "" || path[0] != '/':
		return "", errors.New("the path does not start with a slash")
	case slices.Contains(segments, ".") || slices.Contains(segments, "..") ||
		slices.ContainsFunc([]string{"//", ";", `\`, "%2e", "%5c", "%3b", "%25", "%00"}, hides):
		return "", fmt.Errorf("the path %.100q has a dot segment, a doubled slash, a semicolon, a backslash, or an encoded dot or percent sign", path)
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
// and the path must be equal, except that a parameter stands for part of one
// segment, and a last "/*" for all below it. Neither stands for an encoded slash.
// An action with a query needs that very query; one without takes any.
func Match(action, request string) bool {
	allowed, query, exact := strings.Cut(action, "?")
	asked, given, _ := strings.Cut(request, "?")
	if exact && query != given {
		return false
	}
	// The method and the first slash rule most actions out, and cost no parsing.
	if method, _, _ := strings.Cut(allowed, "/"); !strings.HasPrefix(asked, method) {
		return false
	}
	return parse(allowed).matches(strings.Split(upperEscapes(asked), "/"))
}

// Literal reports whether an action matches a request letter for letter, or by its
// wildcard, with no encoded slash. A gateway of revision 0 knows no other match.
func Literal(action, request string) bool {
	allowed, _, _ := strings.Cut(action, "?")
	asked, _, _ := strings.Cut(request, "?")
	prefix, wild := strings.CutSuffix(allowed, "/*")
	return !strings.Contains(upperEscapes(asked), encodedSlash) && (allowed == asked || (wild && strings.HasPrefix(asked, prefix+"/")))
}

// Unfilled returns a parameter of an action that a request repeats, where it
// should have a value.
func Unfilled(action, request string) string {
	allowed, _, _ := strings.Cut(action, "?")
	asked, _, _ := strings.Cut(request, "?")
	asked, _ = url.PathUnescape(asked) // Of has checked the escapes
	for _, name := range parameter.FindAllString(allowed, -1) {
		if slices.Contains(parameter.FindAllString(asked, -1), name) {
			return strings.TrimPrefix(name, "/")
		}
	}
	return ""
}

// Narrower orders two actions that match one request: the more exact first. As
// in most routers, the first segment in which they differ decides.
func Narrower(a, b string) int { return slices.Compare(breadth(a), breadth(b)) }

func breadth(action string) (ranks []int) {
	path, _, exact := strings.Cut(action, "?")
	p := parse(path)
	for _, s := range p.segments {
		ranks = append(ranks, s.breadth())
	}
	if p.wild {
		ranks = append(ranks, anyPath)
	}
	if exact {
		return append(ranks, 0)
	}
	return append(ranks, 1)
}
