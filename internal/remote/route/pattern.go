package route

import (
	"regexp"
	"strings"
)

const encodedSlash = "%2F"

var (
	// parameter matches {id} from OpenAPI, {{id}} from Postman, <id> and <int:id>
	// from Flask, and :id or :job-id, which must start a segment.
	parameter = regexp.MustCompile(`\{\{[\w-]+\}\}|\{[\w-]+(?:\.[\w-]+)*\}|<(?:(?:int|str|string|slug|uuid):)?[\w.-]+>|/:[A-Za-z_]\w*(?:-\w+)*`)
	escape    = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
)

func upperEscapes(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	return escape.ReplaceAllStringFunc(path, strings.ToUpper)
}

// Fill puts a value in place of each parameter in a route's path.
func Fill(route, value string) string {
	path, query, asks := strings.Cut(route, "?")
	if method, _, ok := strings.Cut(path, " /"); ok && strings.ContainsAny(path, "{<:") {
		path = method + parameter.ReplaceAllStringFunc(path[len(method):], func(name string) string {
			if name[0] == '/' {
				return "/" + value
			}
			return value
		})
	}
	if asks {
		return path + "?" + query
	}
	return path
}

// Shape is the same for routes that differ only in the names of parameters and
// the case of escapes. It matches what the route does.
func Shape(route string) string {
	path, _, _ := strings.Cut(route, "?")
	return upperEscapes(Fill(path, "{_}")) + route[len(path):]
}

// A pattern is a method and a path, split at the slashes.
type pattern struct {
	segments []segment
	// wild says that anything may follow, after a slash.
	wild bool
}

// A segment is the texts around its parameters: one text if it has none.
type segment []string

func parse(path string) (p pattern) {
	if prefix, ok := strings.CutSuffix(path, "/*"); ok && strings.Contains(prefix, " ") {
		path, p.wild = prefix, true
	}
	const hole = "\x00" // no action has a control character
	for text := range strings.SplitSeq(upperEscapes(Fill(path, hole)), "/") {
		p.segments = append(p.segments, strings.Split(text, hole))
	}
	return p
}

func (p pattern) matches(asked []string) bool {
	if len(asked) < len(p.segments) || p.wild != (len(asked) > len(p.segments)) {
		return false
	}
	for i, s := range p.segments {
		if !s.matches(asked[i]) {
			return false
		}
	}
	return !strings.Contains(strings.Join(asked[len(p.segments):], "/"), encodedSlash)
}

// matches gives each parameter at least one character.
func (s segment) matches(text string) bool {
	if len(s) == 1 {
		return s[0] == text
	}
	// Each encoded slash must be one that the segment spells out.
	if strings.Count(text, encodedSlash) != strings.Count(strings.Join(s, " "), encodedSlash) {
		return false
	}
	text, starts := strings.CutPrefix(text, s[0])
	text, ends := strings.CutSuffix(text, s[len(s)-1])
	for _, between := range s[1 : len(s)-1] {
		if text == "" {
			return false
		}
		_, text, _ = strings.Cut(text[1:], between)
	}
	return starts && ends && text != ""
}

// The breadth of a segment that is only a parameter, and of a wildcard.
const (
	anySegment = 1 << 20
	anyPath    = anySegment + 1
)

func (s segment) breadth() int {
	if len(s) == 1 {
		return 0
	}
	return anySegment - len(strings.Join(s, "")) - (len(s) - 2)
}
