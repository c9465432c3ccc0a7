package llmapi

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// maxMembers bounds the keys of an object that the API itself defines.
const maxMembers = 256

// Half a surrogate pair is let through: programs that cut a string leave them.
var halfPairs = jsontext.AllowInvalidUTF8(true)

// checkBody accepts one JSON object with no repeated key.
func checkBody(body []byte) error {
	if bytes.HasPrefix(body, []byte("\x1f\x8b")) || bytes.HasPrefix(body, []byte("\x28\xb5\x2f\xfd")) {
		return errors.New("the request cannot be metered: its body is compressed; send it plain")
	}
	if !utf8.Valid(body) {
		return errors.New("the request cannot be metered: its body is not UTF-8")
	}
	dec := jsontext.NewDecoder(bytes.NewBuffer(body), halfPairs)
	if dec.PeekKind() != '{' {
		return errors.New("the request cannot be metered: its body is not a JSON object")
	}
	if _, err := dec.ReadValue(); err != nil {
		return fmt.Errorf("the request cannot be metered: its body is not valid JSON: %.200s", strings.TrimPrefix(err.Error(), "jsontext: "))
	}
	if _, err := dec.ReadToken(); !errors.Is(err, io.EOF) {
		return errors.New("the request cannot be metered: its body goes on after the JSON object")
	}
	return nil
}

// A request is a body that checkBody has accepted, as it is read.
type request struct {
	Demand
	// snakeToo is for Gemini, which takes max_output_tokens for maxOutputTokens.
	snakeToo bool
	// err is the first reason to refuse the request.
	err error
}

func (r *request) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("the request cannot be metered: "+format, args...)
	}
}

// children yields the elements of a valid array, or the keys and values of an
// object in turn, as parts of it.
func children(container []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		dec := jsontext.NewDecoder(bytes.NewBuffer(container), halfPairs, jsontext.AllowDuplicateNames(true))
		if _, err := dec.ReadToken(); err != nil {
			return
		}
		for kind := dec.PeekKind(); kind != '}' && kind != ']'; kind = dec.PeekKind() {
			value, err := dec.ReadValue()
			if end := int(dec.InputOffset()); err != nil || !yield(container[end-len(value):end]) {
				return
			}
		}
	}
}

// elements yields those of an array. Any other value stands for a list of itself.
func elements(value []byte) iter.Seq[[]byte] {
	if jsontext.Value(value).Kind() == '[' {
		return children(value)
	}
	return func(yield func([]byte) bool) { _ = value != nil && yield(value) }
}

func unquote(quoted []byte) string {
	text, _ := jsontext.AppendUnquote(nil, quoted) // half a pair becomes U+FFFD
	return string(text)
}

// An object is one whose keys the API defines. Its methods refuse the request
// if a key that they look for is there in a spelling that only some servers
// would take, or with a value of the wrong type.
type object struct {
	r       *request
	members []member
}

type member struct {
	key, folded string
	value       []byte
}

func fold(key string) string {
	return strings.Map(func(c rune) rune {
		if c == '_' || c == '-' || c == ' ' {
			return -1
		}
		return unicode.ToLower(c)
	}, key)
}

func snake(camel string) string {
	var b strings.Builder
	for _, c := range camel {
		if unicode.IsUpper(c) {
			b.WriteByte('_')
		}
		b.WriteRune(unicode.ToLower(c))
	}
	return b.String()
}

// object has no members if value is anything else.
func (r *request) object(value []byte) object {
	o := object{r: r}
	if jsontext.Value(value).Kind() != '{' {
		return o
	}
	var key []byte
	for child := range children(value) {
		if key == nil {
			key = child
			continue
		}
		name := unquote(key)
		// Some parsers drop such characters, stop at them, or fold them to ASCII.
		if strings.ContainsFunc(name, func(c rune) bool { return c < ' ' || c > '~' }) {
			r.fail("the key %+.80q is not plain ASCII", name)
		}
		if len(o.members) == maxMembers {
			r.fail("an object has more than the limit of %d keys", maxMembers)
			break
		}
		o.members, key = append(o.members, member{name, fold(name), child}), nil
	}
	return o
}

func (r *request) objects(list []byte) iter.Seq[object] {
	return func(yield func(object) bool) {
		for element := range elements(list) {
			if r.err != nil || element[0] == '{' && !yield(r.object(element)) {
				return
			}
		}
	}
}

// get returns nil for a member that is missing or null.
func (o object) get(key string) (value []byte) {
	folded := fold(key)
	for _, m := range o.members {
		switch {
		case m.folded != folded:
			continue
		case m.key != key && (!o.r.snakeToo || m.key != snake(key)):
			o.r.fail("write the key %.80q as %q", m.key, key)
		case value != nil:
			o.r.fail("it has both %q and %q", key, snake(key))
		}
		value = m.value
	}
	if string(value) == "null" {
		return nil
	}
	return value
}

// has reports whether any of the keys has a value other than an empty list or string.
func (o object) has(keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool {
		value := o.get(key)
		return value != nil && string(value) != "[]" && string(value) != `""`
	})
}

func (o object) name(key string) string {
	value := o.get(key)
	if value == nil {
		return ""
	}
	if value[0] == '"' {
		if name := unquote(value); len(name) <= maxNameBytes {
			return name
		}
	}
	o.r.fail("%q must be a string of at most %d bytes", key, maxNameBytes)
	return ""
}

func (o object) flag(key string) bool {
	value := string(o.get(key))
	if value != "" && value != "true" && value != "false" {
		o.r.fail("%q must be true or false", key)
	}
	return value == "true"
}

// count returns 0 for a negative number too, which some servers take for no limit.
func (o object) count(key string) uint64 {
	value := o.get(key)
	if value == nil {
		return 0
	}
	n, err := strconv.ParseFloat(strings.Trim(string(value), `"`), 64)
	if err != nil || n != math.Trunc(n) || n > MaxTokens {
		o.r.fail("%q must be a whole number, at most %d", key, uint64(MaxTokens))
		return 0
	}
	return uint64(max(n, 0))
}
