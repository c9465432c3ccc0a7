package meter

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// plainParameters leave the model, the method and the fields of the answer as
// they are. Google's $fields could take the usage out, for one.
var plainParameters = []string{
	"alt", "$alt", "api-version", "beta", "key", "prettyPrint",
	"after", "after_id", "before_id", "limit", "order", "pageSize", "pageToken", "page_size", "page_token",
}

func checkQuery(query string) error {
	values, err := url.ParseQuery(query)
	if err != nil {
		return fmt.Errorf("the request cannot be metered: its query is malformed: %w", err)
	}
	for name := range values {
		if !slices.Contains(plainParameters, name) {
			return fmt.Errorf("the request cannot be metered: the meter does not know the query parameter %.80q; leave it out", name)
		}
	}
	for _, form := range slices.Concat(values["alt"], values["$alt"]) {
		if form != "sse" && form != "json" && form != "json;enum-encoding=int" {
			return fmt.Errorf("the request cannot be metered: alt must be sse or json, not %.40q", form)
		}
	}
	return nil
}

// askForUsage sets stream_options.include_usage, and keeps every other byte.
func askForUsage(body []byte) ([]byte, error) {
	return setMember(body, "stream_options", func(options []byte) ([]byte, error) {
		if jsontext.Value(options).Kind() != '{' {
			options = []byte("{}")
		}
		return setMember(options, "include_usage", func([]byte) ([]byte, error) { return []byte("true"), nil })
	})
}

// setMember returns a copy of a JSON object in which key has a new value. The old one is nil if there was none.
func setMember(object []byte, key string, change func(old []byte) ([]byte, error)) ([]byte, error) {
	dec := jsontext.NewDecoder(bytes.NewBuffer(object), jsontext.AllowInvalidUTF8(true))
	if _, err := dec.ReadToken(); err != nil {
		return nil, err
	}
	comma := ""
	for ; dec.PeekKind() != '}'; comma = "," {
		name, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		found := name.String() == key
		old, err := dec.ReadValue()
		if err != nil {
			return nil, err
		}
		if end := int(dec.InputOffset()); found {
			value, err := change(old)
			return slices.Concat(object[:end-len(old)], value, object[end:]), err
		}
	}
	value, err := change(nil)
	end := dec.InputOffset()
	return slices.Concat(object[:end], []byte(comma+`"`+key+`":`), value, object[end:]), err
}
