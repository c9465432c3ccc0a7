package policyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// yamlTree parses the one document in text. Following its aliases is safe.
func yamlTree(text []byte) (*yaml.Node, error) {
	docs, err := documents(text)
	switch {
	case err != nil:
		return nil, syntaxError(text, err)
	case len(docs) == 0:
		return nil, &userfile.LineError{Line: 1, Err: errors.New(`the file is empty; a policy needs "policy", "agents" and "resources"`)}
	case len(docs) > 1:
		return nil, errorAt(docs[1], "a second YAML document starts here; a file holds one policy")
	}
	root := docs[0].Content[0]
	if _, err := checkTree(root, map[*yaml.Node]int{}); err != nil {
		return nil, err
	}
	return root, nil
}

// documents returns up to two documents, leaving out the empty ones that a
// stray "---" makes.
func documents(text []byte) ([]*yaml.Node, error) {
	var docs []*yaml.Node
	for dec := yaml.NewDecoder(bytes.NewReader(text)); len(docs) < 2; {
		doc := new(yaml.Node)
		if err := dec.Decode(doc); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if len(doc.Content) == 1 && doc.Content[0].Tag != nullTag {
			docs = append(docs, doc)
		}
	}
	return docs, nil
}

// plainTags are the explicit tags that do not change what a value means.
var plainTags = []string{"!!str", "!!int", "!!map", "!!seq", mergeTag}

// checkTree returns about how many bytes n would take with its aliases written
// out. It refuses too many, cycles, and tags whose meaning would be dropped.
// It takes linear time, as sizes remembers the anchors that have ended.
func checkTree(n *yaml.Node, sizes map[*yaml.Node]int) (int, error) {
	if n.Kind == yaml.AliasNode {
		size, ended := sizes[n.Alias]
		if !ended {
			return 0, errorAt(n, "alias %s refers to a value that contains it", quote("*"+n.Value))
		}
		return size, nil
	}
	if n.Style&yaml.TaggedStyle != 0 && !slices.Contains(plainTags, n.Tag) {
		return 0, errorAt(n, `YAML tag %s is not supported; put text that starts with "!" in quotes`, quote(n.Tag))
	}
	const punctuation = 16
	size := punctuation + len(n.Value)
	for _, child := range n.Content {
		more, err := checkTree(child, sizes)
		if err != nil {
			return 0, err
		}
		if size += more; size > MaxExpandedBytes {
			return 0, errorAt(child, "aliases expand the file past the limit of %s", userfile.Size(MaxExpandedBytes))
		}
	}
	if n.Anchor != "" {
		sizes[n] = size
	}
	return size, nil
}

// maxSearchBytes bounds the files that syntaxError parses many times over.
const maxSearchBytes = 1 << 20

var parserPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

// syntaxError finds the line of a parser error. The parser gives the line where
// the enclosing block starts, or the one before it, or none. The mistake is
// on the last line of the shortest prefix that fails in the same way.
func syntaxError(text []byte, parserErr error) error {
	if len(text) > maxSearchBytes {
		return fmt.Errorf("invalid YAML: %s", strings.Replace(strings.TrimPrefix(parserErr.Error(), "yaml: "), "line ", "at or after line ", 1))
	}
	starts := []int{0}
	for line := range bytes.Lines(text) {
		starts = append(starts, starts[len(starts)-1]+len(line))
	}
	i := sort.Search(len(starts)-2, func(i int) bool {
		_, err := documents(text[:starts[i+1]])
		return err != nil && err.Error() == parserErr.Error()
	})
	previous, line := string(text[starts[max(i-1, 0)]:starts[i]]), string(text[starts[i]:starts[i+1]])
	if strings.Contains(previous, ":"+string(noBreakSpace)) {
		// That line was no key, so it ran on into this one.
		i, line = i-1, previous
	}
	problem := parserPrefix.ReplaceAllString(parserErr.Error(), "")
	return &userfile.LineError{Line: i + 1, Err: fmt.Errorf("invalid YAML: %s; %s", problem, syntaxHint(line))}
}

func syntaxHint(line string) string {
	switch {
	case strings.HasPrefix(strings.TrimLeft(line, " -"), "\t"):
		return "indent with spaces, not tabs"
	case strings.HasPrefix(line, "```"):
		return "remove the Markdown code fence"
	case strings.Contains(line, "/{"):
		return "inside brackets or braces, put an action with a {parameter} in quotes"
	case strings.ContainsRune(line, noBreakSpace):
		return "the line has a no-break space, type a plain one"
	}
	return `check the indentation and brackets, and quote text that has ": " or starts with a symbol`
}
