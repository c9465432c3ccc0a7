package policyfile

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"

	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// startsAsJSON matches an object with a quoted key or a C-style comment. Such
// a file is held to JSON's rules: YAML would read a comment as part of a name.
var startsAsJSON = regexp.MustCompile(`^\s*(\{\s*["/]|/[/*])`)

// jsonTree parses JSON into YAML's nodes. The YAML parser cannot: it refuses
// surrogate pairs and some placements of tabs and line breaks.
func jsonTree(text []byte) (*yaml.Node, error) {
	// CheckJSON only explains syntax errors here. It would also refuse names
	// that differ in case, which a policy may have.
	if !json.Valid(text) {
		return nil, userfile.CheckJSON(text)
	}
	r := jsonReader{text: text, dec: json.NewDecoder(bytes.NewReader(text)), line: 1}
	r.dec.UseNumber()
	return r.node()
}

type jsonReader struct {
	text   []byte
	dec    *json.Decoder
	offset int64 // the end of the last token
	line   int   // the line at offset
}

func (r *jsonReader) node() (*yaml.Node, error) {
	token, err := r.dec.Token()
	if err != nil {
		return nil, err
	}
	end := r.dec.InputOffset()
	r.line += bytes.Count(r.text[r.offset:end], []byte("\n"))
	r.offset = end

	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Line: r.line}
	switch token {
	case json.Delim('{'):
		n.Kind, n.Tag = yaml.MappingNode, "!!map"
	case json.Delim('['):
		n.Kind, n.Tag = yaml.SequenceNode, "!!seq"
	case nil:
		n.Tag = nullTag
		return n, nil
	default:
		n.Value = fmt.Sprint(token)
		switch token.(type) {
		case bool:
			n.Tag = "!!bool"
		case json.Number:
			n.Tag = "!!int"
		default:
			n.Style = yaml.DoubleQuotedStyle
		}
		return n, nil
	}
	for r.dec.More() {
		child, err := r.node()
		if err != nil {
			return nil, err
		}
		n.Content = append(n.Content, child)
	}
	_, err = r.dec.Token()
	return n, err
}
