package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

const (
	nullTag  = "!!null"
	mergeTag = "!!merge"
)

func errorAt(n *yaml.Node, format string, args ...any) error {
	return &userfile.LineError{Line: n.Line, Err: fmt.Errorf(format, args...)}
}

// quote is %q for text that may be as long as the file.
func quote(text string) string {
	if len(text) > MaxNameBytes {
		return fmt.Sprintf("%.40q...", text)
	}
	return fmt.Sprintf("%q", text)
}

// resolve follows an alias.
func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// wrongKind says that n, which errors call what, is not the expected thing.
func wrongKind(n *yaml.Node, what, expected string) error {
	found := "a mapping"
	switch v := resolve(n); {
	case v.Tag == nullTag:
		return errorAt(n, "%s has no value; expected %s", what, expected)
	case v.Kind == yaml.ScalarNode:
		found = quote(v.Value)
	case v.Kind == yaml.SequenceNode:
		found = "a list"
	}
	return errorAt(n, "%s is %s; expected %s", what, found, expected)
}

// word returns a key or list item as typed, whatever type YAML would give it.
func word(n *yaml.Node, what string) (string, error) {
	v := resolve(n)
	if v.Kind != yaml.ScalarNode {
		return "", wrongKind(n, what, "text")
	}
	text := Normalize(v.Value)
	if text == "" {
		return "", errorAt(n, "%s has no value", what)
	}
	return text, nil
}

// scalar is word for the value of a key, where "null" and "~" are how programs
// write that there is none.
func scalar(n *yaml.Node, what string) (string, error) {
	if v := resolve(n); v.Tag == nullTag && v.Value != "" {
		return "", errorAt(n, "%s has no value; put %s in quotes if you mean that text", what, v.Value)
	}
	return word(n, what)
}

// An entry is one key of a mapping.
type entry struct {
	name       string
	key, value *yaml.Node
}

// entries lists a mapping in the file's order, followed by what its merge key
// ("<<") adds. As in YAML, its own keys win, then those of earlier merges.
func entries(n *yaml.Node, what, expected string) ([]entry, error) {
	if resolve(n).Kind != yaml.MappingNode {
		return nil, wrongKind(n, what, expected)
	}
	return appendEntries(nil, map[string]bool{}, resolve(n))
}

func appendEntries(list []entry, listed map[string]bool, mapping *yaml.Node) ([]entry, error) {
	var merged []*yaml.Node
	lines := map[string]int{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], pair[1]
		name, err := word(key, "a key")
		if err != nil {
			return nil, err
		}
		if first, repeated := lines[name]; repeated {
			return nil, errorAt(key, "duplicate key %s, first on line %d", quote(name), first)
		}
		lines[name] = key.Line
		if key.Tag == mergeTag {
			merged = items(value)
		} else if !listed[name] {
			listed[name] = true
			list = append(list, entry{name, key, value})
		}
	}
	for _, m := range merged {
		if resolve(m).Kind != yaml.MappingNode {
			return nil, wrongKind(m, `"<<"`, "the alias of a mapping")
		}
		var err error
		if list, err = appendEntries(list, listed, resolve(m)); err != nil {
			return nil, err
		}
	}
	return list, nil
}

// items lists a sequence, or a single value written without brackets.
func items(n *yaml.Node) []*yaml.Node {
	if v := resolve(n); v.Kind == yaml.SequenceNode {
		return v.Content
	}
	return []*yaml.Node{n}
}

// fields reads a mapping that may have only the known keys.
func fields(n *yaml.Node, what string, known ...string) (map[string]*yaml.Node, error) {
	expected := "the keys " + strings.Join(known, ", ")
	list, err := entries(n, what, expected)
	if err != nil {
		return nil, err
	}
	values := map[string]*yaml.Node{}
	for _, e := range list {
		if !slices.Contains(known, e.name) {
			return nil, errorAt(e.key, "unknown key %s in %s; %s", quote(e.name), what, spelling.Suggest(e.name, known, "expected "+expected))
		}
		values[e.name] = e.value
	}
	return values, nil
}
